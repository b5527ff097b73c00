"""An algorithm declares here what each entry of its state means, so that the entries' names need mean nothing."""

from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any

from torch import Tensor

# The base class keeps its own entries in ``memory`` too, under names that no algorithm would choose.
ROUND = "dptorch/round"
AVERAGE = "dptorch/average"


@dataclass(frozen=True)
class State:
    """This describes one entry of an algorithm's ``memory``, for its ``state_spec``.

    An entry that is not declared is ordinary: it has a row for each agent, stands still while that agent sleeps, and
    starts at 0.

    Args:
        help: What the entry holds.
        initial: Its value before an agent's first round: a number, or a function of the iterate. None means that it
            has no such value, and an agent that has slept from the start keeps what the round computed for it.
        on_edges: Whether it has a row for each edge instead. It then changes whenever a message arrives, also at an
            agent that sleeps.
        tracks_gradients: Whether it holds a share of the other agents' gradients, as in gradient tracking. It is then
            reset to 0 when an agent leaves, since the leaver's gradient would stay in it for good.
        is_average: Whether ``keep_average`` maintains it. It then starts anew if a resumed run averages later.

    >>> import dptorch as dp
    >>> dp.DIGing.state_spec["correction"].tracks_gradients
    True
    """

    help: str = ""
    _: KW_ONLY
    initial: float | Callable[[Tensor], Tensor] | None = 0.0
    on_edges: bool = False
    tracks_gradients: bool = False
    is_average: bool = False

    def initial_value(self, x: Tensor) -> float | Tensor | None:
        """Return ``initial``, evaluated at the iterate ``x`` if it is a function."""
        return self.initial(x) if callable(self.initial) else self.initial


ORDINARY = State()


class StateTable:
    """This holds the declarations of one class, merged with those of its bases.

    Attributes:
        average_name: The entry that holds the running average of the iterates.
    """

    average_name = AVERAGE

    def __init__(self, kind: type) -> None:
        self.declared: dict[str, State] = {}
        for base in reversed(kind.__mro__):
            own: Mapping[str, State] = vars(base).get("state_spec", {})
            self.declared.update(own)

    def describe(self, optimizer: Any, name: str) -> State:
        """Return the description of the entry ``name`` in an optimizer's memory."""
        return self.declared.get(name, ORDINARY)


def count_name(name: str) -> str:
    """Return the name of the entry that counts the terms of the running average ``name``."""
    return f"{name}_count"


def same_as_iterate(x: Tensor) -> Tensor:
    """Return ``x``. This is the ``initial`` value of an entry that starts where the iterate does."""
    return x
