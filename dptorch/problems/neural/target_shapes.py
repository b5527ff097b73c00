"""A loss of the user's gets its targets as they are, unless that fails or would pair values with the wrong targets.

The usual slip is an output of shape (n, 1) beside a target of shape (n,), which broadcast to (n, n).
"""

import warnings
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import torch
from torch import Size, Tensor

from dptorch._utils.global_generators import kept_generators, seed_torch

_RECORDS_IN_A_TRIAL = 3


def differ_only_by_unit_axes(first: Tensor, second: Tensor) -> bool:
    """Return whether the two shapes are the same once their axes of length 1 are left out."""
    return first.squeeze().shape == second.squeeze().shape


class FittedTargets:
    """This calls a ``loss``. It gives a target of floats the shape of its output only where the loss needs that."""

    def __init__(self, loss: Callable[[Any, Any], Tensor]) -> None:
        self._loss = loss
        self._broadcasts: dict[tuple[Size, Size], bool] = {}

    def __call__(self, outputs: Any, targets: Any, count: int) -> Tensor:
        are_floats = isinstance(outputs, Tensor) and isinstance(targets, Tensor) and targets.is_floating_point()
        if not are_floats or outputs.shape == targets.shape or outputs.numel() != targets.numel():
            return self._loss(outputs, targets)
        is_the_same_layout = differ_only_by_unit_axes(outputs, targets)
        if is_the_same_layout and self._would_broadcast(outputs, targets):
            return self._loss(outputs, targets.reshape(outputs.shape))
        try:
            return self._loss(outputs, targets)
        except (RuntimeError, ValueError, IndexError):
            if not (is_the_same_layout or count == 1 or outputs.shape[:1] == targets.shape[:1] == (count,)):
                raise  # a new shape could pair one record's output with another's target
        return self._loss(outputs, targets.reshape(outputs.shape))

    def _would_broadcast(self, outputs: Tensor, targets: Tensor) -> bool:
        """Return whether, on made-up values, the loss pairs each output with its own target only once reshaped."""
        shapes = outputs.shape, targets.shape
        if outputs.shape[:1] == targets.shape[:1] and outputs.dim():
            shapes = Size([_RECORDS_IN_A_TRIAL, *outputs.shape[1:]]), Size([_RECORDS_IN_A_TRIAL, *targets.shape[1:]])
        if shapes not in self._broadcasts:
            with kept_generators(), warnings.catch_warnings(action="ignore"):
                as_they_are = self._pairs_one_to_one(outputs, *shapes)
                self._broadcasts[shapes] = not as_they_are and self._pairs_one_to_one(outputs, shapes[0], shapes[0])
        return self._broadcasts[shapes]

    @torch.enable_grad()
    def _pairs_one_to_one(self, like: Tensor, output_shape: Size, target_shape: Size) -> bool:
        """Return whether a change of the last target changes the slope for the last output, and not for the first."""
        seed_torch(0)
        outputs = (0.4 + 0.2 * torch.rand(output_shape)).to(like).requires_grad_()
        targets = torch.rand(target_shape).to(like)
        slopes = []
        with suppress(Exception):  # made-up values need not suit a user's code
            for last in (0.0, 1.0):
                targets.view(-1)[-1] = last
                seed_torch(0)
                slopes.append(torch.autograd.grad(self._loss(outputs, targets.clone()).sum(), outputs)[0].flatten())
            has_changed = slopes[0] != slopes[1]
            return bool(has_changed[-1] and not has_changed[0])
        return False
