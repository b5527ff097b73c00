"""The types of what an optimizer is given."""

from collections.abc import Callable, Iterable
from typing import Any, Protocol, TypedDict

from torch import Tensor

Params = Iterable[Tensor] | Iterable[dict[str, Any]]
Setting = float | Tensor


class FlatGradient(Protocol):
    def gradient(self, x: Tensor) -> Tensor:
        """Each row's gradient at the flat point ``x``, (rows, size)."""


Closure = FlatGradient | Callable[..., Any] | None
"""What ``step`` takes: an objective, a function that sets ``grad``, or None once ``backward`` has run."""


class CommonOptions(TypedDict, total=False):
    l1: Setting
    l2: Setting
    weight_decay: float
    average_after: int | None
    seed: int | None


class ScheduleOptions(CommonOptions, total=False):
    decay_after: float


class Options(ScheduleOptions, total=False):
    """The keyword arguments of ``AgentOptimizer``."""

    decay: float


class GradientOptions(ScheduleOptions, total=False):
    decay: float | None


class GossipOptions(GradientOptions, total=False):
    gossip_steps: int
    chebyshev: bool


class SolverOptions(Options, total=False):
    lr: float
