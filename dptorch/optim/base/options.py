"""This module holds the types of what an optimizer is given."""

from collections.abc import Callable, Iterable
from typing import Any, Protocol, TypedDict

from torch import Tensor

Params = Iterable[Tensor] | Iterable[dict[str, Any]]
Setting = float | Tensor
"""A group's setting is a number, or a tensor with one value for each coordinate."""


class FlatGradient(Protocol):
    """This is any object that computes gradients at flat points, as an ``Objective`` does."""

    def gradient(self, x: Tensor) -> Tensor:
        """Return each row's gradient at the flat point ``x``, (rows, size)."""


Closure = FlatGradient | Callable[..., Any] | None
"""``step`` takes an objective, a function that sets ``grad``, or None once ``backward`` has run."""


class CommonOptions(TypedDict, total=False):
    """These are the keyword arguments that every algorithm takes."""

    l1: Setting
    l2: Setting
    weight_decay: float
    average_after: int | None
    seed: int | None


class ScheduleOptions(CommonOptions, total=False):
    """These are the keyword arguments of an algorithm that names ``decay`` itself."""

    decay_after: float


class Options(ScheduleOptions, total=False):
    """These are all the keyword arguments of ``AgentOptimizer``."""

    decay: float


class GradientOptions(ScheduleOptions, total=False):
    """These are the keyword arguments of ``GradientMethod``."""

    decay: float | None


class GossipOptions(GradientOptions, total=False):
    """These are the keyword arguments of ``GossipMethod``."""

    gossip_steps: int
    chebyshev: bool


class SolverOptions(Options, total=False):
    """These are the keyword arguments of an algorithm that does not name ``lr`` itself."""

    lr: float
