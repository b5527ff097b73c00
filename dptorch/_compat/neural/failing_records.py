"""In a private run, a record on which torch raises an error counts as zero, since stopping would give it away.

dptorch bfb0664 computed a whole batch at once, so it had to search the batch for such records.
"""

from collections.abc import Callable
from typing import TypeVar

import torch
from torch import Tensor

from dptorch.errors import InputError
from dptorch.privacy.gradient_forms import PerSampleGradients

_Result = TypeVar("_Result")
_FAILURES = (RuntimeError, ValueError, IndexError, ArithmeticError, AssertionError)


def skipping_failures(
    compute: Callable[[Tensor, Tensor], _Result], features: Tensor, targets: Tensor
) -> tuple[_Result, Tensor | None]:
    """Return ``compute(features, targets)`` with zeros in place of the records that fail, and a mask of those.

    The inputs are (rows, records, ...). The mask is None if no record fails. If ``compute`` fails on zeros alone, the
    fault is in the code, and is raised.
    """
    try:
        return compute(features, targets), None
    except InputError:
        raise
    except _FAILURES:
        pass

    def compute_on(kept: Tensor) -> _Result:
        return compute(_zero_all_but(features, kept), _zero_all_but(targets, kept))

    everyone = torch.ones(features.shape[:2], dtype=torch.bool, device=features.device)
    compute_on(~everyone)
    failed = _find_failures(compute_on, everyone)
    return compute_on(~failed), failed


def _zero_all_but(values: Tensor, kept: Tensor) -> Tensor:
    trailing_axes = (1,) * (values.dim() - 2)
    return values.masked_fill(~kept.view(*kept.shape, *trailing_axes), 0)


def _find_failures(compute_on: Callable[[Tensor], object], suspects: Tensor) -> Tensor:
    """Return the mask of the ``suspects`` on which ``compute_on`` fails, by bisection."""
    try:
        compute_on(suspects)
        return torch.zeros_like(suspects)
    except InputError:
        raise
    except _FAILURES:
        count = int(suspects.sum())
    if count == 1:
        return suspects
    first_half = suspects & (suspects.flatten().cumsum(0) <= count // 2).view(suspects.shape)
    return _find_failures(compute_on, first_half) | _find_failures(compute_on, suspects & ~first_half)


class WithoutFailures:
    """These are per-sample ``gradients`` whose ``failed`` records have a norm of NaN, so that clipping drops them."""

    def __init__(self, gradients: PerSampleGradients, failed: Tensor) -> None:
        self.gradients = gradients
        self.failed = failed

    def norms(self) -> Tensor:
        return self.gradients.norms().masked_fill(self.failed, torch.nan)

    def weighted_sum(self, weights: Tensor) -> Tensor:
        return self.gradients.weighted_sum(weights)
