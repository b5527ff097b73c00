"""Per-sample clipping bounds how far one record can move a sum of gradients.

    clip_C(g) = g · min(1, C / ‖g‖)

The norm is that of the record's whole gradient, over all parameters. A zero gradient stays zero. A gradient that is
NaN or infinite counts as zero, so that it can neither poison the model nor show itself. So does one whose factor is too
small to be held precisely. Rounding never lets a record's share exceed C: each form of gradients bounds its own, and
``clip_factors`` allows for the rest. Nothing here is private until ``mechanism`` has added noise.

See Abadi and others, "Deep Learning with Differential Privacy", 2016, https://arxiv.org/abs/1607.00133.
"""

from functools import reduce
from itertools import groupby

import torch
from torch import Tensor

from dptorch.errors import InputError
from dptorch.privacy.gradient_forms import (
    BoundedGradients,
    DenseGradients,
    GradientSource,
    MicrobatchSource,
    PerSampleGradients,
    Scaled,
    bounded,
)
from dptorch.privacy.rounding import relative_error, smallest_clip, without_tiny_weights

__all__ = [
    "WIDE_GRADIENT",
    "Clipping",
    "DenseGradients",
    "GradientSource",
    "PerSampleGradients",
    "Scaled",
    "as_float64",
    "clip_factors",
    "require_full_precision",
    "shortening",
]

WIDE_GRADIENT = 1 << 18
"""A gradient with more coordinates than this is never held whole in float64, which would take too much memory."""

_FLOAT32_BYTES = 4
_ROUNDINGS_OF_A_TERM = 4  # the factor's conversion, two products, and one to spare for underflow
_ROUNDINGS_OF_A_FACTOR = 10  # in float64, with a record's weight, and some to spare for products of the errors


def clip_factors(gradients: BoundedGradients, clip: float) -> Tensor:
    """Return min(1, C / norm) in float64 for C = ``clip``, and 0 where that is tiny or the norm is not finite.

    C is first lowered by every relative error that could lengthen a record's share: that of its norm, that of this
    division, and that of multiplying its gradient by the factor. In float32 they come to 2.4 parts in 10⁷.
    """
    dtype = gradients.dtype
    require_full_precision(dtype)
    if clip < smallest_clip(dtype):
        raise InputError(
            f"In {dtype}, underflow lets a record exceed a clip of {clip:g}. Use at least {smallest_clip(dtype):.2g}."
        )
    error = relative_error(_ROUNDINGS_OF_A_TERM, dtype) + relative_error(_ROUNDINGS_OF_A_FACTOR)
    lowered = clip / ((1 + gradients.error) * (1 + error))
    factors = gradients.norms.reciprocal().mul_(lowered).clamp_(max=1).nan_to_num_(nan=0.0)
    return without_tiny_weights(factors, dtype)


def shortening(lengths: Tensor, norm: float) -> Tensor:
    """Return min(1, ``norm`` / length), and 0 where the length is NaN or infinite.

    These factors scale a record by the length of its features, before its gradient is clipped.
    """
    return (norm / lengths).clamp_(max=1).nan_to_num_(nan=0.0)


class Clipping:
    """This is the arithmetic of clipping. A mechanism takes it from its ``rules``, so that a resumed run keeps it."""

    def sum_in_own_dtype(self, gradients: PerSampleGradients, counted: Tensor, clip: float) -> Tensor:
        """Return Σ clip_C(gradient) over each row's ``counted`` records, (rows, size).

        In place of a mask, ``counted`` and ``sampled`` below may hold weights from 0 to 1, which apply after clipping.
        """
        with_bounds = bounded(gradients)
        factors = clip_factors(with_bounds, clip).mul_(counted)
        if counted.dtype is not torch.bool:
            factors = without_tiny_weights(factors, with_bounds.dtype)
        total = with_bounds.weighted_sum(factors)
        require_full_precision(total.dtype)
        return total

    def clip_rows(self, vectors: Tensor, clip: float) -> Tensor:
        """Return each row of ``vectors`` clipped to the norm ``clip``, for client-level DP. A non-finite row is 0."""
        factors = clip_factors(DenseGradients([vectors[:, None]]).bounded(), clip).to(vectors.dtype)
        return (vectors * factors).masked_fill_(factors == 0, 0.0)

    def clipped_sum(self, gradients: PerSampleGradients, counted: Tensor, clip: float) -> Tensor:
        """Return ``sum_in_own_dtype`` in float64."""
        return as_float64(self.sum_in_own_dtype(gradients, counted, clip))

    def clipped_sum_of_sample(self, source: GradientSource, sampled: Tensor, clip: float, chunk: int | None) -> Tensor:
        """Return the clipped sum of the ``sampled`` records, (rows, records), and compute no other record's gradient.

        Each row's sampled records are moved to the front, and shorter rows are padded with records that do not count.
        The gradients of at most ``chunk`` records of a row are held at a time.
        """
        is_sampled = sampled.bool()
        longest = max(int(is_sampled.sum(1).max()), 1)  # an empty batch still has a shape
        positions = is_sampled.argsort(dim=1, descending=True, stable=True)[:, :longest]
        chunks = positions.split(chunk or longest, dim=1)
        sums = (self.clipped_sum(source(index), sampled.gather(1, index), clip) for index in chunks)
        return reduce(torch.add, sums)

    def clipped_sum_of_microbatches(self, source: MicrobatchSource, sampled: Tensor, clip: float) -> Tensor:
        """Return the clipped sum of the ``sampled`` records, (rows, records), from the microbatches of ``source``.

        Consecutive microbatches of the same rows are added in float64. To save memory, the total of a wide gradient is
        then held in the model's own precision.
        """
        like = source.like
        is_wide = like.shape[1] > WIDE_GRADIENT
        total = torch.zeros_like(like, dtype=like.dtype if is_wide else torch.float64)
        for rows, microbatches in groupby(source.microbatches(sampled), lambda microbatch: microbatch.rows.tolist()):
            sums = (self.sum_in_own_dtype(each.gradients, each.counted, clip) for each in microbatches)
            sum_of_rows = reduce(_add_in_float64, sums)
            total.index_add_(0, torch.tensor(rows, device=like.device), sum_of_rows.to(total.dtype))
        return total


def _add_in_float64(total: Tensor, term: Tensor) -> Tensor:
    return total.double().add_(term)


def require_full_precision(dtype: torch.dtype) -> None:
    """Raise an error if ``dtype`` has less precision than float32, since clipping would then bound nothing."""
    if dtype.itemsize < _FLOAT32_BYTES:
        raise InputError(
            f"In {dtype}, rounding lets one record move a sum by several times the clip. Train privately "
            "in float32 or float64, without autocast."
        )


def as_float64(values: Tensor) -> Tensor:
    """Return ``values`` in float64. The test of the dtype is cheaper than a call of torch that does nothing."""
    return values if values.dtype is torch.float64 else values.double()
