"""A private run computes each record's loss alone. These checks refuse a module or a loss that would then be another.

With L the loss of a batch, and made-up records a and b, any mean or sum of per-sample losses satisfies

    L(a, b) = (L(a, a) + L(b, b))/2,        L(a, a) = (L(a) + L(a, a, a))/2

Cox's partial likelihood, InfoNCE and a module that centres its batch do not. The guarantee never rests on these checks,
so whatever cannot be tried, such as a module that is random in eval mode, is let through.
"""

import warnings
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves

from dptorch._utils.global_generators import kept_generators, seed_others_from_torch, seed_torch
from dptorch.errors import InputError
from dptorch.problems.neural.functional_module import FunctionalModule
from dptorch.problems.neural.losses import PerSampleLoss
from dptorch.problems.neural.made_up import Record, can_be_joined, joined, made_up, rearranged
from dptorch.problems.neural.validators import leaving_no_trace

_TRIES = 2  # pairs of made-up records
_TOLERANCE = 2e-4  # relative, in float32
_TOLERANCE_IN_HALF_PRECISION = 3e-2
_ALONE = "A private run clips each record's gradient alone, so it would train on something else."


class _Trial:
    """This runs a module and its loss on small batches of made-up records, in eval mode."""

    def __init__(self, model: FunctionalModule, loss: PerSampleLoss) -> None:
        self._model = model
        self._loss = loss
        is_coarse = any(weight.dtype.itemsize < 4 for weight in model.module.parameters())
        self._tolerance = _TOLERANCE_IN_HALF_PRECISION if is_coarse else _TOLERANCE

    def outputs(self, *records: Record) -> Any:
        with leaving_no_trace(self._model.module):
            self._model.module.eval()
            return self._model(joined(*records)[0])

    def loss(self, *records: Record) -> float:
        return float(self._loss.without_rescaling(self.outputs(*records), joined(*records)[1], len(records)))

    def _differ(self, first: Any, second: Any) -> Tensor:
        """Return for each value whether they differ by more than rounding. What is not a number shows nothing."""
        first, second = (torch.as_tensor(values).double() for values in (first, second))
        return (first - second).abs() > self._tolerance * (first.abs().max() + second.abs().max()) + 1e-7

    def is_random(self, record: Record) -> bool:
        return self.loss(record, record) != self.loss(record, record)

    def squeezes(self, record: Record) -> bool:
        """Return whether the module drops the axis of the batch when that holds one record."""
        alone, twice = self.outputs(record), self.outputs(record, record)
        return isinstance(alone, Tensor) and alone.dim() < twice.dim()

    def mixes_outputs(self, a: Record, b: Record) -> bool:
        """Return whether a value of the outputs for (a, b) is that for neither (a, a) nor (b, b), on whatever axis."""
        leaves = (tree_leaves(self.outputs(*pair)) for pair in ((a, b), (a, a), (b, b)))
        by_record = [each for each in zip(*leaves, strict=True) if isinstance(each[0], Tensor) and each[0].numel() > 1]
        return any((self._differ(both, of_a) & self._differ(both, of_b)).any() for both, of_a, of_b in by_record)

    def mixes_losses(self, a: Record, b: Record) -> bool:
        """Return whether the first identity fails. A loss that leaves one of the two records out passes."""
        of_a, of_b = self.loss(a, a), self.loss(b, b)
        both = self.loss(a, b)
        return all(self._differ(both, allowed) for allowed in ((of_a + of_b) / 2, of_a, of_b))

    def counts_the_batch(self, a: Record) -> bool:
        """Return whether the second identity fails."""
        return bool(self._differ(self.loss(a, a), (self.loss(a) + self.loss(a, a, a)) / 2))


@torch.no_grad()
def require_per_sample(model: FunctionalModule, loss: PerSampleLoss, example: Record) -> None:
    """Raise an error if the module or the loss mixes the records of a batch. Only the ``example``'s shapes are used."""
    if not can_be_joined(example):
        return
    trial = _Trial(model, loss)
    with kept_generators(), warnings.catch_warnings(action="ignore"):
        seed_torch(0)
        seed_others_from_torch()
        with suppress(Exception):
            loss.module_squeezes = trial.squeezes(made_up(example))
        faults = [_fault(trial, made_up(example), loss) for _ in range(_TRIES)]
    if "module" in faults:
        raise InputError(
            f"The output of {type(model.module).__name__} for one record depends on the others in its batch. {_ALONE} "
            "Look for a statistic over the batch, or a layer that lacks batch_first=True."
        )
    if "loss" in faults:
        raise InputError(
            f"The loss {loss.name} is no mean or sum of per-sample losses: it compares the records of a batch, or "
            f"normalises over them. {_ALONE} Put what it compares into one record, or train without a budget."
        )


def _fault(trial: _Trial, a: Record, loss: PerSampleLoss) -> str | None:
    """Return the part that mixes records, ``module`` or ``loss``, or None if this pair shows no fault."""
    b = rearranged(a)
    with suppress(Exception):  # made-up values need not suit a user's code
        if trial.is_random(a):
            return None
        has_one_output = isinstance(trial.outputs(a, a), Tensor)  # of several, the loss may leave some unread
        if (has_one_output or trial.mixes_losses(a, b)) and trial.mixes_outputs(a, b):
            return "module"
        if trial.mixes_losses(a, b) or trial.counts_the_batch(a):
            return "module" if loss.stock else "loss"
    return None
