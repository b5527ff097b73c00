"""What an objective gives its loss, and how it calls it: a shipped one directly, a user's on copies and with checks."""

from collections.abc import Collection, Mapping
from typing import cast

import torch
from torch import Tensor

from dptorch.data.dataset import OFFSET, WEIGHT
from dptorch.errors import InputError, listed
from dptorch.problems.losses.autograd import Method, call_on_copies, require_shape, value_shape
from dptorch.problems.losses.base import Loss
from dptorch.problems.losses.registry import is_shipped_loss
from dptorch.problems.losses.shipped import ShippedLoss


class CheckedLoss:
    """Calls a user's loss so that it cannot overwrite its inputs, and checks the shape of each result.

    Every result is a new contiguous tensor in the margins' dtype, which the caller may overwrite.
    """

    def __init__(self, loss: Loss) -> None:
        self.loss = loss
        self._multiclass = loss.task == "multiclass"

    def value(self, margins: Tensor, targets: Tensor, **extras: Tensor) -> Tensor:
        return self._call(self.loss.value, value_shape(margins, self._multiclass), margins, targets, extras)

    def derivative(self, margins: Tensor, targets: Tensor, **extras: Tensor) -> Tensor:
        return self._call(self.loss.derivative, tuple(margins.shape), margins, targets, extras)

    derivative_in_place = derivative

    def second_derivative(self, margins: Tensor, targets: Tensor, **extras: Tensor) -> Tensor:
        shape = tuple(margins.shape)
        if self._multiclass:
            shape = (*shape[:-1], *shape[-2:])
        return self._call(self.loss.second_derivative, shape, margins, targets, extras)

    def _call(
        self, method: Method, shape: tuple[int, ...], margins: Tensor, targets: Tensor, extras: dict[str, Tensor]
    ) -> Tensor:
        result = call_on_copies(method, margins, targets, extras, self._multiclass)
        return margins.new_empty(shape).copy_(require_shape(result, shape, method).detach())


class WeightedLoss:
    """Adds each record's offset to its margin, and multiplies its loss by its weight: weight · ℓ(m + offset, y).

    A loss that declares one of the two extras gets it as a keyword instead. A weight of 0 cancels even a NaN.
    """

    def __init__(self, loss: Loss) -> None:
        self.loss = loss
        self._plain = evaluator_for(loss)

    def value(self, margins: Tensor, targets: Tensor, **extras: Tensor) -> Tensor:
        return self._call(self._plain.value, margins, targets, extras)

    def derivative(self, margins: Tensor, targets: Tensor, **extras: Tensor) -> Tensor:
        return self._call(self._plain.derivative, margins, targets, extras)

    derivative_in_place = derivative

    def second_derivative(self, margins: Tensor, targets: Tensor, **extras: Tensor) -> Tensor:
        return self._call(self._plain.second_derivative, margins, targets, extras)

    def _call(self, method: Method, margins: Tensor, targets: Tensor, extras: dict[str, Tensor]) -> Tensor:
        declared = {name: extras.pop(name) for name in self.loss.extras}
        if OFFSET in extras:
            margins = margins + extras[OFFSET]
        result = method(margins, targets, **declared)
        if WEIGHT not in extras:
            return result
        weights = extras[WEIGHT]
        if result.dim() > margins.dim():  # a multiclass Hessian
            weights = weights.unsqueeze(-2)
        return (result * weights).masked_fill_(weights == 0, 0.0)


Evaluator = ShippedLoss | CheckedLoss | WeightedLoss


def evaluator_for(loss: Loss, extras: Collection[str] = ()) -> Evaluator:
    """Return the object whose methods compute this loss's values and derivatives, on records with these ``extras``."""
    if any(name not in loss.extras for name in extras):
        return WeightedLoss(loss)
    if is_shipped_loss(loss):
        return cast(ShippedLoss, loss)
    return CheckedLoss(loss)


def checked_targets(loss: Loss, targets: Tensor, outputs: int) -> Tensor:
    """Return the targets as the loss reads them, or raise an error if one is no class of its task.

    The label −1 becomes 0. A class that is not finite becomes NaN, so that a private run gives its record no weight.
    """
    if loss.task == "regression":
        least, most = loss.target_range
        is_outside = (targets < least) | (targets > most)
        if is_outside.any():
            raise InputError(
                f"The {loss.name} loss needs targets from {least:g} to {most:g}, but one is {targets[is_outside][0]:g}."
                " Check data.target and problem, and name a code for a missing value in data.missing."
            )
        return targets
    if loss.task == "binary":
        lowest, highest = -1, 1
        allowed = "0 and 1, or -1 and 1"
    else:
        lowest, highest = 0, outputs - 1
        allowed = f"whole numbers from 0 to {highest}"
    is_wrong = targets.isfinite() & ((targets < lowest) | (targets > highest) | (targets.frac() != 0))
    if is_wrong.any():
        raise InputError(f"This loss needs targets that are {allowed}, but one is {targets[is_wrong][0]:g}.")
    return targets.clamp(min=0).where(targets.isfinite(), torch.nan)


def extras_for(loss: Loss, available: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """Return float64 copies of any weights and offsets, and of the extras that the loss declares and so must have."""
    for name in loss.extras:
        if name not in available:
            raise InputError(
                f"{type(loss).__name__} needs the extra {name!r}, and the records have {listed(available) or 'none'}. "
                f"Pass extras={{{name!r}: values}} with the features and targets."
            )
    if loss.task == "multiclass" and OFFSET in available and OFFSET not in loss.extras:
        raise InputError("One offset for all the classes would change nothing in a multiclass model. Leave it out.")
    used = [name for name in available if name in (WEIGHT, OFFSET, *loss.extras)]
    return {name: available[name].to(torch.float64, copy=True) for name in used}
