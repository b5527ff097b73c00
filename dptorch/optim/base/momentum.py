"""Momentum and Adam. Both act on a gradient that has already been released, so they cost no privacy."""

from typing import Any

from torch import Tensor

from dptorch._utils.key import Key
from dptorch.optim.base.defaults import Settings, rounded
from dptorch.optim.base.optimizer import add_scaled, is_zero
from dptorch.optim.base.options import Setting

ACCELERATION_KEYS = {
    "momentum": Key(float, "Share of the last step that is kept; with Adam, its β₁", least=0, below=1),
    "adam": Key(bool, "Scale each coordinate's step as Adam does"),
    "weight_decay": Key(float, "Adds to the ℓ2 weight of every parameter", least=0),
}
_ADAMS_STEP, _BETA_1, _BETA_2, _EPSILON = 3e-3, 0.9, 0.999, 1e-8


def accelerated_step(lr: float, settings: Settings) -> float:
    """The default step, given the plain one. Momentum lengthens a step by 1/(1 − β)."""
    return _ADAMS_STEP if settings.get("adam") else rounded(lr * (1 - (settings.get("momentum") or 0)))


def direction(gradient: Tensor, memory: dict[str, Any], momentum: Setting, adam: bool) -> Tensor:
    """What torch's SGD or Adam would subtract, at a step of 1."""
    if not adam:
        if is_zero(momentum):
            return gradient
        memory["velocity"] = add_scaled(gradient, memory["velocity"], momentum) if "velocity" in memory else gradient
        return memory["velocity"]
    beta, count = _BETA_1 if is_zero(momentum) else momentum, memory.get("adam_steps", 0) + 1
    first = beta * memory.get("first_moment", 0) + (1 - beta) * gradient
    second = _BETA_2 * memory.get("second_moment", 0) + (1 - _BETA_2) * gradient.square()
    memory.update(first_moment=first, second_moment=second, adam_steps=count)
    return first / (1 - beta**count) / ((second / (1 - _BETA_2**count)).sqrt() + _EPSILON)
