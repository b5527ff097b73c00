"""How an objective calls its loss: a shipped one directly, and a user's one on copies and with checks."""

from typing import cast

from torch import Tensor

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


Evaluator = ShippedLoss | CheckedLoss


def evaluator_for(loss: Loss) -> Evaluator:
    """Return the object whose methods compute this loss's values and derivatives."""
    if is_shipped_loss(loss):
        return cast(ShippedLoss, loss)
    return CheckedLoss(loss)
