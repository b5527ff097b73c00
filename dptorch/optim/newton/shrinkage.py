"""This module shrinks a private fit by Bayes' rule, using the known variance of its noise. It is post-processing.

Everything is in the eigenbasis of the whitened Gram matrix.
Points are measured from the start, which is a constant predictor.
Direction j holds the share D_j of the whitened features' variance.
With h the loss's typical second derivative, the curvature along that direction is about H_j = h·D_j.

Let ḡ be the mean of the released gradients, s the standard deviation of its noise, and v̄ the mean of their points.
One Newton step then estimates the optimum θ by

    z_j = v̄_j − ḡ_j/H_j,    with the noise variance    V_j = s²/H_j²

The prior is θ_j ~ N(0, τ²), with log τ uniform over a range.
So τ is the standard deviation of the true linear predictor, which the code calls the spread of the margins.
Given τ, the posterior mean of θ_j is z_j·τ²/(τ² + V_j).
"""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

_GRID_SIZE = 16


@dataclass(frozen=True)
class Evidence:
    """This holds a noisy estimate of the optimum, and gives its posterior.

    The tensors broadcast to (rows, outputs, width), with a row for each agent and trial.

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
        spreads = torch.linspace(least, most, _GRID_SIZE).exp().to(self.estimates).view(-1, 1, 1, 1)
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
        """This is the posterior mean of τ²/(τ² + V_j) for each direction."""
        spreads, probabilities = self._posterior
        return (probabilities * spreads.square() / (spreads.square() + self.variances)).sum(0)

    @property
    def signal_share(self) -> Tensor:
        """The share of the true margins' variance that can be told from the noise, (rows, 1)."""
        return (self._kept * self.shares).sum(2) / self.shares.sum(2)

    def factor(self, offsets: Tensor) -> Tensor:
        """Return the shrinkage factor in [0, 1] that has the least posterior expected loss, (rows, 1).

        ``offsets`` is the model m, measured from the start.
        With inner products weighted by D, the factor is ⟨m, E θ⟩/⟨m, m⟩, where ⟨m, E θ⟩ = ⟨m, z⟩ − ⟨m, z − E θ⟩.
        An error in h could make ⟨m, z⟩ too small even without noise, so that term is raised to at least ⟨m, m⟩.
        The factor therefore tends to 1 as the noise vanishes.
        """

        def inner(values: Tensor) -> Tensor:
            return (offsets * self.shares * values).sum((1, 2))[:, None]

        squared_norm = inner(offsets)
        agreement = torch.maximum(inner(self.estimates), squared_norm) - inner(self.estimates * (1 - self._kept))
        return (agreement / squared_norm).nan_to_num(1.0).clamp(0, 1)
