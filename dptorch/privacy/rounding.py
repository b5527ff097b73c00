"""These are the bounds on rounding that keep a record's computed share of a sum within the clipping norm.

They follow the standard model. An operation errs by at most the unit roundoff u, relative to its result, and by at most
the smallest normal number τ if that underflows. So an inner product of n terms, summed in any order, errs by at most
γ_n Σ |a_i b_i| + nτ, where γ_n = nu / (1 − nu).

See Higham, "Accuracy and Stability of Numerical Algorithms", 2002, chapter 3.
"""

import math
from functools import cache

import torch
from torch import Tensor

_VALUES_IN_CACHE = 1 << 17  # that are converted to float64 at a time
_SMALLEST_CLIP_IN_FLOAT64 = 1e-130


@cache
def relative_error(operations: int, dtype: torch.dtype = torch.float64) -> float:
    """Return γ_n for this number of ``operations`` in a row. It is infinite where they may leave no correct digit."""
    total = operations * torch.finfo(dtype).eps / 2
    return total / (1 - total) if total < 1 else math.inf


@cache
def underflow_per_weight(dtype: torch.dtype) -> float:
    """Return the most that one product loses to underflow, divided by the record's weight: τ / ``smallest_weight``."""
    return torch.finfo(dtype).eps ** 2


@cache
def smallest_weight(dtype: torch.dtype) -> float:
    """Return the weight up to which a record counts as zero, about 10⁻²⁴ in float32 and 10⁻²⁷⁶ in float64.

    A subnormal weight could round up to twice its size. This limit lies far enough above those for the underflow of
    weight × value to be negligible too.
    """
    return torch.finfo(dtype).tiny / underflow_per_weight(dtype)


@cache
def smallest_clip(dtype: torch.dtype) -> float:
    """Return the smallest clipping norm C beside which underflow is negligible.

    Underflow in the n terms of a sum moves it by at most nτ, and underflow in n squares hides at most √(nτ) of a norm,
    which is taken in float64. Both stay below uC for any n up to 10¹¹.
    """
    return max(math.sqrt(torch.finfo(dtype).tiny), _SMALLEST_CLIP_IN_FLOAT64)


def without_tiny_weights(weights: Tensor, dtype: torch.dtype) -> Tensor:
    """Set the ``weights`` that are too small for a sum in ``dtype`` to 0, in place, and return them."""
    return torch.threshold_(weights, smallest_weight(dtype), 0.0)


def norms_in_float64(values: Tensor) -> Tensor:
    """Return the norms of ``values``, (rows, records, size), along the last axis, with a relative error of γ_(size+2).

    Squares of float32 values neither overflow nor underflow in float64, and millions of them lose no digit that counts.
    """
    if values.dtype is torch.float64 or values.numel() <= _VALUES_IN_CACHE or not values.is_cpu:
        return torch.linalg.vector_norm(values, dim=2, dtype=torch.float64)
    vectors = values.flatten(0, 1)
    width = min(values.shape[2], _VALUES_IN_CACHE)
    by_slab = [
        torch.cat([torch.linalg.vector_norm(tile.double(), dim=1) for tile in slab.split(_VALUES_IN_CACHE // width)])
        for slab in vectors.split(width, dim=1)
    ]
    return torch.linalg.vector_norm(torch.stack(by_slab), dim=0).view(values.shape[:2])
