"""These are the forms in which an objective hands its per-sample gradients to the clipping.

Clipping needs only each gradient's norm and a weighted sum of the gradients, so they need not exist as one tensor.
A row is one agent in one trial.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, Protocol

import torch
from torch import Tensor


class PerSampleGradients(Protocol):
    """These are the gradients of a batch of records for each row, in any form."""

    def norms(self) -> Tensor:
        """Return at least each gradient's ℓ2 norm, (rows, records). It is NaN or infinite if the gradient is."""

    def weighted_sum(self, weights: Tensor) -> Tensor:
        """Return Σ weight × gradient, (rows, size). A gradient of weight 0 adds 0, even if it is NaN."""


GradientSource = Callable[[Tensor | None], PerSampleGradients]
"""A function from record positions, (rows, records), or None for all of them, to those records' gradients."""


class Microbatch(NamedTuple):
    """A microbatch holds the per-sample gradients that one pass has computed.

    Attributes:
        rows: The rows that took part in the pass.
        gradients: The gradients of some records of each of these rows.
        counted: True for a record that counts and False for padding, (these rows, records).
    """

    rows: Tensor
    gradients: PerSampleGradients
    counted: Tensor


class MicrobatchSource(NamedTuple):
    """This source of gradients chooses for itself which rows and records share a pass, as a module must.

    Attributes:
        microbatches: A function from the mask of sampled records, (rows, records), to microbatches that count each of
            those records once.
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
