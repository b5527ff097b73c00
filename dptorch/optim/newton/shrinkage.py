"""How much of a private fit is signal, judged by its known noise. All of this is post-processing.

In the eigenbasis of the whitened Gram matrix, direction j holds the share D_j of a row's variance, and the loss has
about the curvature H_j = h·D_j. The mean released gradient ḡ at the mean point v̄ then gives an estimate of the
optimum,

    z_j = v̄_j − ḡ_j/H_j,    with the noise variance    V_j = s²/H_j²

where all points are measured from the start, which is a constant predictor. The prior is θ_j ~ N(0, τ²), so that τ is
the spread of the true margins, and log τ is uniform over a range. The posterior mean keeps the share τ²/(τ² + V_j) of
z_j.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

_SPREADS_TRIED = 16


@dataclass(frozen=True)
class Evidence:
    """What the released gradients say of the optimum. The tensors broadcast to (rows, outputs, width).

    Attributes:
        estimates: The estimates z.
        variances: Their noise variances V.
        shares: The shares D.
        spreads: The least and the greatest τ.
    """

    estimates: Tensor
    variances: Tensor
    shares: Tensor
    spreads: tuple[float, float]

    @cached_property
    def _posterior(self) -> tuple[Tensor, Tensor]:
        """The values of τ on a grid, and their probabilities, which broadcast to (values, rows, outputs, width)."""
        least, most = map(math.log, self.spreads)
        spreads = torch.linspace(least, most, _SPREADS_TRIED).exp().to(self.estimates).view(-1, 1, 1, 1)
        totals = spreads.square() + self.variances
        log_likelihoods = -(self.estimates.square() / totals + totals.log()).sum((2, 3), keepdim=True) / 2
        return spreads, log_likelihoods.softmax(0)

    @property
    def spread(self) -> Tensor:
        """The geometric posterior mean of τ, (rows, 1)."""
        spreads, probabilities = self._posterior
        return (probabilities * spreads.log()).sum(0).exp()[:, 0]

    @cached_property
    def _kept(self) -> Tensor:
        spreads, probabilities = self._posterior
        return (probabilities * spreads.square() / (spreads.square() + self.variances)).sum(0)

    @property
    def signal_share(self) -> Tensor:
        """The share of the true margins' variance that can be told from the noise, (rows, 1)."""
        return (self._kept * self.shares).sum(2) / self.shares.sum(2)

    def factor(self, offsets: Tensor) -> Tensor:
        """Return the factor in [0, 1] for a model's ``offsets`` that has the least posterior loss, (rows, 1).

        Only the noise may lower it, and an error in h may not. So it tends to 1 as the noise vanishes.
        """

        def inner(values: Tensor) -> Tensor:
            return (offsets * self.shares * values).sum((1, 2))[:, None]

        own = inner(offsets)
        supported = torch.maximum(inner(self.estimates), own) - inner(self.estimates * (1 - self._kept))
        return (supported / own).nan_to_num(1.0).clamp(0, 1)
