"""These are the forms in which an objective hands its per-sample gradients to the clipping.

Clipping needs only each gradient's norm and a weighted sum of the gradients, so they need not exist as one tensor.
A row is one agent in one trial.

A form's ``norms`` are right up to rounding. Clipping asks for ``bounded(form)``, which allows for that rounding too.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from dptorch.privacy.rounding import norms_in_float64, relative_error, without_tiny_weights


class PerSampleGradients(Protocol):
    """These are the gradients of a batch of records for each row, in any form."""

    def norms(self) -> Tensor:
        """Return each gradient's ℓ2 norm, (rows, records). It is NaN or infinite if the gradient is."""

    def weighted_sum(self, weights: Tensor) -> Tensor:
        """Return Σ weight × gradient, (rows, size). A gradient of weight 0 adds 0, even if it is NaN."""


class BoundedGradients(NamedTuple):
    """These per-sample gradients come with bounds that hold for their sum as it is computed.

    A record of weight w adds a vector no longer than w × norm × (1 + ``error``), apart from three roundings of each
    entry in ``dtype``. A weight must be 0, or lie between ``rounding.smallest_weight`` and 1.

    Attributes:
        norms: The bounds in float64, (rows, records).
        weighted_sum: A function from the weights to Σ weight × gradient, (rows, size).
        dtype: The dtype in which that sum is computed.
        error: The relative error by which ``norms`` may be too small.
    """

    norms: Tensor
    weighted_sum: Callable[[Tensor], Tensor]
    dtype: torch.dtype
    error: float = 0.0


def bounded(gradients: PerSampleGradients) -> BoundedGradients:
    """Return what the method ``bounded`` of ``gradients`` does. A form without one is taken at its ``norms``."""
    if hasattr(gradients, "bounded"):
        return gradients.bounded()
    norms = gradients.norms()
    return BoundedGradients(norms.double(), lambda weights: gradients.weighted_sum(weights.to(norms)), norms.dtype)


def coarsest(dtypes: Iterable[torch.dtype]) -> torch.dtype:
    """Return the one of ``dtypes`` that has the least precision."""
    return min(dtypes, key=lambda dtype: dtype.itemsize)


GradientSource = Callable[[Tensor | None], PerSampleGradients]
"""A function from record positions, (rows, records), or None for all of them, to those records' gradients."""


class Microbatch(NamedTuple):
    """A microbatch holds the per-sample gradients that one pass has computed.

    Attributes:
        rows: The rows that took part in the pass.
        gradients: The gradients of some records of each of these rows.
        counted: True for a record that counts and False for padding, (these rows, records), or else each
            record's weight.
    """

    rows: Tensor
    gradients: PerSampleGradients
    counted: Tensor


class MicrobatchSource(NamedTuple):
    """This source of gradients chooses for itself which rows and records share a pass, as a module must.

    Attributes:
        microbatches: A function from the mask of sampled records, (rows, records), to microbatches that count each of
            those records once. If it gets weights in place of the mask, the microbatches carry them.
        like: A tensor with the shape, dtype and device of the gradients' sums, (rows, size).
    """

    microbatches: Callable[[Tensor], Iterator[Microbatch]]
    like: Tensor


class DenseGradients:
    """These per-sample gradients are held in full, as one tensor of shape (rows, records, ...) for each parameter."""

    def __init__(self, parts: Sequence[Tensor]) -> None:
        self.parts = [part.reshape(*part.shape[:2], -1) for part in parts]

    def norms(self) -> Tensor:
        by_part = torch.stack([torch.linalg.vector_norm(part, dim=2) for part in self.parts])
        return torch.linalg.vector_norm(by_part, dim=0)

    def bounded(self) -> BoundedGradients:
        """Return the norms in float64, where n squares, their sum and its root err by less than γ_(n+2).

        The values that are measured are the ones that are summed, so it does not matter what cancelled in them.
        """
        by_part = [norms_in_float64(part) for part in self.parts]
        norms = by_part[0] if len(by_part) == 1 else torch.linalg.vector_norm(torch.stack(by_part), dim=0)
        error = relative_error(sum(part.shape[2] + 2 for part in self.parts))
        return BoundedGradients(norms, self.weighted_sum, coarsest(part.dtype for part in self.parts), error)

    def weighted_sum(self, weights: Tensor) -> Tensor:
        return torch.cat([self._sum(weights[:, None].to(part.dtype), part) for part in self.parts], dim=1)

    @staticmethod
    def _sum(weights: Tensor, part: Tensor) -> Tensor:
        """Return one parameter's weighted sum, for ``weights`` of shape (rows, 1, records)."""
        total = torch.bmm(weights, part)
        if not total.isfinite().all():  # 0 × NaN is NaN, so the gradients of weight 0 must be blanked
            total = torch.bmm(weights, part.masked_fill(weights.mT == 0, 0.0))
        return total[:, 0]


class Scaled:
    """These are other per-sample ``gradients``, each multiplied by its own entry of ``factors``, (rows, records)."""

    def __init__(self, gradients: PerSampleGradients, factors: Tensor) -> None:
        self.gradients = gradients
        self.factors = factors

    def norms(self) -> Tensor:
        return self.gradients.norms() * self.factors

    def weighted_sum(self, weights: Tensor) -> Tensor:
        return self.gradients.weighted_sum(weights * self.factors)

    def bounded(self) -> BoundedGradients:
        return scaled_bounds(bounded(self.gradients), self.factors)


def scaled_bounds(gradients: BoundedGradients, factors: Tensor) -> BoundedGradients:
    """Return ``gradients`` times ``factors`` of at most 1.

    Two more products are rounded, norm × factor and weight × factor. The second must again not be a tiny weight.
    """

    def weighted_sum(weights: Tensor) -> Tensor:
        return gradients.weighted_sum(without_tiny_weights(weights * factors, gradients.dtype))

    error = gradients.error + relative_error(2)
    return BoundedGradients(gradients.norms * factors, weighted_sum, gradients.dtype, error)
