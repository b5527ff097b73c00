"""Per-sample clipping bounds how far one record can move a sum of gradients.

    clip_C(g) = g · min(1, C / ‖g‖)

The norm is that of the record's whole gradient, over all parameters. A zero gradient stays zero. A gradient that is
NaN or infinite counts as zero, so that it can neither poison the model nor show itself. A norm that is too large only
clips more, so the norms of ghost clipping carry an allowance for rounding. Nothing here is private until ``mechanism``
has added noise.

See Abadi and others, "Deep Learning with Differential Privacy", 2016, https://arxiv.org/abs/1607.00133.
"""

from functools import reduce
from itertools import groupby

import torch
from torch import Tensor

from dptorch.errors import InputError
from dptorch.privacy.gradient_forms import (
    DenseGradients,
    GradientSource,
    MicrobatchSource,
    PerSampleGradients,
    Scaled,
)
from dptorch.privacy.replay_rules import WIDE_GRADIENT

__all__ = [
    "DenseGradients",
    "GradientSource",
    "PerSampleGradients",
    "Scaled",
    "as_float64",
    "clip_factors",
    "clip_rows",
    "clipped_sum",
    "clipped_sum_of_microbatches",
    "clipped_sum_of_sample",
    "norms_from_grams",
    "outer_product_norms",
    "require_full_precision",
    "shortening",
]

_FLOAT32_BYTES = 4
_GRAM_ROUNDING = 4  # in units of the dtype's precision; sums of products may cancel
_SMALLEST_FACTOR_NORM = 1e-150  # the squares of a shorter vector underflow in float64, and its norm may read as 0


def clip_factors(norms: Tensor, clip: float) -> Tensor:
    """Return min(1, C / norm) for the clipping norm C = ``clip``, and 0 where the norm is NaN or infinite."""
    return norms.clamp(min=clip).reciprocal_().mul_(clip).nan_to_num_(nan=0.0)


def shortening(lengths: Tensor, norm: float) -> Tensor:
    """Return min(1, ``norm`` / length), and 0 where the length is NaN or infinite.

    These factors scale a record by the length of its features, before its gradient is clipped.
    """
    return (norm / lengths).clamp_(max=1).nan_to_num_(nan=0.0)


def clipped_sum(gradients: PerSampleGradients, counted: Tensor, clip: float) -> Tensor:
    """Return Σ clip_C(gradient) over each row's ``counted`` records, (rows, size), in float64."""
    return as_float64(_clipped_sum_in_own_dtype(gradients, counted, clip))


def _clipped_sum_in_own_dtype(gradients: PerSampleGradients, counted: Tensor, clip: float) -> Tensor:
    factors = clip_factors(gradients.norms(), clip).mul_(counted)
    total = gradients.weighted_sum(factors)
    require_full_precision(total)
    return total


def clipped_sum_of_sample(source: GradientSource, sampled: Tensor, clip: float, chunk: int | None) -> Tensor:
    """Return the clipped sum of the ``sampled`` records, (rows, records), and compute no other record's gradient.

    Each row's sampled records are moved to the front, and shorter rows are padded with records that do not count.
    The gradients of at most ``chunk`` records of a row are held at a time.
    """
    longest = max(int(sampled.sum(1).max()), 1)  # an empty batch still has a shape
    positions = sampled.argsort(dim=1, descending=True, stable=True)[:, :longest]
    chunks = positions.split(chunk or longest, dim=1)
    sums = (clipped_sum(source(index), sampled.gather(1, index), clip) for index in chunks)
    return reduce(torch.add, sums)


def clipped_sum_of_microbatches(source: MicrobatchSource, sampled: Tensor, clip: float) -> Tensor:
    """Return the clipped sum of the ``sampled`` records, (rows, records), from the microbatches of ``source``.

    Consecutive microbatches of the same rows are added in float64. To save memory, the total of a wide gradient is
    then held in the model's own precision.
    """
    like = source.like
    is_wide = like.shape[1] > WIDE_GRADIENT
    total = torch.zeros_like(like, dtype=like.dtype if is_wide else torch.float64)
    for rows, microbatches in groupby(source.microbatches(sampled), lambda microbatch: microbatch.rows.tolist()):
        sums = (_clipped_sum_in_own_dtype(each.gradients, each.counted, clip) for each in microbatches)
        sum_of_rows = reduce(_add_in_float64, sums)
        total.index_add_(0, torch.tensor(rows, device=like.device), sum_of_rows.to(total.dtype))
    return total


def _add_in_float64(total: Tensor, term: Tensor) -> Tensor:
    return total.double().add_(term)


def clip_rows(vectors: Tensor, clip: float) -> Tensor:
    """Return each row of ``vectors`` clipped to the norm ``clip``, as client-level DP needs. A non-finite row is 0."""
    factors = clip_factors(torch.linalg.vector_norm(vectors, dim=1, keepdim=True), clip)
    return (vectors * factors).masked_fill_(factors == 0, 0.0)


def outer_product_norms(left: Tensor, right: Tensor) -> Tensor:
    """Return at least ‖a ⊗ b‖ = ‖a‖‖b‖ in float64, for vectors a and b of shape (rows, records, width)."""
    left_norms = left.norm(dim=2, dtype=torch.float64).clamp(min=_SMALLEST_FACTOR_NORM)
    right_norms = right.norm(dim=2, dtype=torch.float64).clamp(min=_SMALLEST_FACTOR_NORM)
    return left_norms * right_norms


def norms_from_grams(left_gram: Tensor, right_gram: Tensor) -> Tensor:
    """Return ‖Σ_t a_t ⊗ b_t‖ in float64, with an allowance for rounding, from the Gram matrices of the a_t and b_t.

    The Gram matrices are (rows, records, positions, positions), and the squared norm is Σ_st (a_s · a_t)(b_s · b_t).
    Its terms may cancel, and a norm must not be understated. So a few units of rounding are added, relative to
    (Σ_t ‖a_t‖‖b_t‖)², which bounds the terms' total size.
    """
    limits = torch.finfo(left_gram.dtype)

    def lengths(gram: Tensor) -> Tensor:
        return gram.diagonal(dim1=2, dim2=3).double().clamp(min=limits.tiny).sqrt()

    allowance = _GRAM_ROUNDING * limits.eps * (lengths(left_gram) * lengths(right_gram)).sum(2).square()
    squared_norms = (left_gram.double() * right_gram).sum((2, 3)).clamp(min=0)
    return (squared_norms + allowance).sqrt()


def require_full_precision(values: Tensor) -> None:
    """Raise an error if ``values`` have less precision than float32, since clipping would then bound nothing."""
    if values.element_size() < _FLOAT32_BYTES:
        raise InputError(
            f"In {values.dtype}, rounding lets one record move a sum by several times the clip. Train privately "
            "in float32 or float64, without autocast."
        )


def as_float64(values: Tensor) -> Tensor:
    """Return ``values`` in float64. The test of the dtype is cheaper than a call of torch that does nothing."""
    return values if values.dtype is torch.float64 else values.double()
