"""The names that a linear model's loss had in earlier versions."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor


class EarlierLossNames:
    """A base class of ``Loss`` that forwards the old names of its derivatives to the new ones."""

    def slope(self: Any, margins: Tensor, targets: Tensor) -> Tensor:
        return self.derivative(margins, targets)

    @property
    def bend(self: Any) -> Callable[[Tensor], Tensor] | None:
        # The second derivatives of the shipped losses do not depend on the targets, so this took none.
        def second_derivatives(margins: Tensor) -> Tensor:
            found = self.second_derivative(margins, torch.zeros_like(margins[..., :1, :]))
            return found if self.task == "multiclass" else found.unsqueeze(-2)

        return second_derivatives if self.smooth else None
