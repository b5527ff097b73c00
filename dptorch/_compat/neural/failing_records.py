"""In a private run, a record on which torch raises an error counts as zero. Stopping would give it away."""

from collections.abc import Callable
from typing import TypeVar

import torch
from torch import Tensor

from dptorch.errors import InputError
from dptorch.privacy.per_sample_clipping import PerSampleGradients

T = TypeVar("T")
_FAILURES = (RuntimeError, ValueError, IndexError, ArithmeticError, AssertionError)


def sparing(compute: Callable[[Tensor, Tensor], T], features: Tensor, targets: Tensor) -> tuple[T, Tensor | None]:
    """``compute`` on (rows, records, ...), with blanks in place of the records that fail, and a mask of those.

    If it fails on blanks alone, the fault is in the code, and is raised.
    """
    try:
        return compute(features, targets), None
    except InputError:
        raise
    except _FAILURES:
        pass

    def only(kept: Tensor) -> T:
        return compute(_blanked(features, kept), _blanked(targets, kept))

    everyone = torch.ones(features.shape[:2], dtype=torch.bool, device=features.device)
    only(~everyone)
    broken = _failing(only, everyone)
    return only(~broken), broken


def _blanked(values: Tensor, kept: Tensor) -> Tensor:
    return values.masked_fill(~kept.view(*kept.shape, *[1] * (values.dim() - 2)), 0)


def _failing(only: Callable[[Tensor], object], suspects: Tensor) -> Tensor:
    """By bisection."""
    try:
        only(suspects)
        return torch.zeros_like(suspects)
    except InputError:
        raise
    except _FAILURES:
        count = int(suspects.sum())
    if count == 1:
        return suspects
    first = suspects & (suspects.flatten().cumsum(0) <= count // 2).view(suspects.shape)
    return _failing(only, first) | _failing(only, suspects & ~first)


class Without:
    """Gradients whose ``broken`` records have no norm, so that clipping drops them."""

    def __init__(self, gradients: PerSampleGradients, broken: Tensor) -> None:
        self.gradients, self.broken = gradients, broken

    def norms(self) -> Tensor:
        return self.gradients.norms().masked_fill(self.broken, torch.nan)

    def weighted_sum(self, weights: Tensor) -> Tensor:
        return self.gradients.weighted_sum(weights)
