"""Per-record gradients, in the form that clipping needs: their norms and a weighted sum."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from dptorch._utils.random_streams import Stream
from dptorch.errors import InputError


class PerSampleGradients(Protocol):
    """The gradients of a batch of records. They need not exist as a tensor."""

    def norms(self) -> Tensor:
        """At least each gradient's ℓ2 norm, (rows, records); NaN or infinite if the gradient is."""

    def weighted_sum(self, weights: Tensor) -> Tensor:
        """Σ weight × gradient, (rows, size). A gradient with weight 0 adds 0, even if it is NaN."""


GradientSource = Callable[[Tensor | None], PerSampleGradients]
"""Maps record positions, (rows, records), or None for all of them, to those records' gradients."""


class Piece(NamedTuple):
    """The gradients of some ``rows``, and which of their records count."""

    rows: Tensor
    gradients: PerSampleGradients
    counted: Tensor


class Pieces(NamedTuple):
    """``of`` maps the chosen records, (rows, records), to their gradients, each once. Their sums are ``like`` this."""

    of: Callable[[Tensor], Iterator[Piece]]
    like: Tensor


class Tiling(Protocol):
    """Records in tiles, of which an agent may have several."""

    def present(self) -> Tensor: ...

    def collect(self, by_tile: Tensor) -> Tensor: ...

    def stream(self, purpose: str, seed: int | None) -> Stream: ...


class DenseGradients:
    """Gradients held as tensors of shape (rows, records, ...), one for each parameter."""

    def __init__(self, parts: Sequence[Tensor]) -> None:
        self.parts = [part.reshape(*part.shape[:2], -1) for part in parts]

    def norms(self) -> Tensor:
        by_part = torch.stack([torch.linalg.vector_norm(part, dim=2) for part in self.parts])
        return torch.linalg.vector_norm(by_part, dim=0)

    def weighted_sum(self, weights: Tensor) -> Tensor:
        return torch.cat([self._sum(weights[:, None].to(part.dtype), part) for part in self.parts], dim=1)

    @staticmethod
    def _sum(weights: Tensor, part: Tensor) -> Tensor:
        total = torch.bmm(weights, part)
        if not total.isfinite().all():  # 0 × NaN
            total = torch.bmm(weights, part.masked_fill(weights.mT == 0, 0.0))
        return total[:, 0]


class Scaled:
    """Each record's gradient times its own factor, (rows, records)."""

    def __init__(self, gradients: PerSampleGradients, factors: Tensor) -> None:
        self.gradients, self.factors = gradients, factors

    def norms(self) -> Tensor:
        return self.gradients.norms() * self.factors

    def weighted_sum(self, weights: Tensor) -> Tensor:
        return self.gradients.weighted_sum(weights * self.factors)


def shortening(lengths: Tensor, norm: float) -> Tensor:
    """min(1, norm/length), and 0 where the length is NaN or infinite."""
    return (norm / lengths).clamp_(max=1).nan_to_num_(nan=0.0)


def clip_factors(norms: Tensor, clip: float) -> Tensor:
    """min(1, C / norm), and 0 where the norm is NaN or infinite."""
    return norms.clamp(min=clip).reciprocal_().mul_(clip).nan_to_num_(nan=0.0)


def require_full_precision(values: Tensor) -> None:
    if values.element_size() < 4:
        raise InputError(
            f"In {values.dtype}, rounding lets one record move a sum by several times the clip. Train privately "
            "in float32 or float64, without autocast."
        )
