"""What may go wrong in a round."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from dptorch.errors import InputError, require_choice

EdgePattern = Callable[[int, np.ndarray, np.ndarray], ArrayLike]
AgentPattern = Callable[[int, np.ndarray], ArrayLike]
Edges = Iterable[tuple[int, int]]
SCHEDULES = ("fixed", "matching", "one_peer")


@dataclass(frozen=True)
class Faults:
    """The faults of a ``Network``. They follow a public schedule, and never the data.

    A chance is drawn anew in each round and trial. In its place you may give a pattern: a function of the round,
    counted from 1, and of arrays of agents, which returns True where the fault strikes. It must keep no state.

    Args:
        links: The chance that a link is down, in both directions, which both ends know. Or a pattern
            ``(round, senders, recipients)``.
        loss: The chance that a message is lost, which its sender never learns. Or such a pattern.
        sleep: The chance that an agent sleeps, or one for each agent, or a pattern ``(round, agents)``. A sleeper
            takes no gradient, its links are down, and its state is frozen.
        delay: The rounds that every message takes.
        leave: For each agent that leaves for good, the last round in which it takes part.
        join: For each agent that joins late, the last round that it misses.
        schedule: The edges of each round. ``matching`` pairs neighbours at random. ``one_peer`` takes the exponential
            graph in place of the given one. A trace is a list of each round's edges, which repeats, or a function
            from the round to its edges.

    >>> sorted(Faults(loss=0.2, sleep=lambda k, agents: (k + agents) % 5 == 0).names)
    ['loss', 'sleep']
    """

    links: float | EdgePattern = 0.0
    loss: float | EdgePattern = 0.0
    sleep: float | Sequence[float] | AgentPattern = 0.0
    delay: int = 0
    leave: Mapping[int, int] = field(default_factory=dict)
    join: Mapping[int, int] = field(default_factory=dict)
    schedule: str | Sequence[Edges] | Callable[[int], Edges] = "fixed"

    def __post_init__(self) -> None:
        for name in ("links", "loss", "sleep"):
            chance = getattr(self, name)
            if not callable(chance) and not all(0 <= value < 1 for value in np.ravel(chance)):
                raise InputError(f"faults.{name} must be a chance of at least 0 and below 1, not {chance}.")
        if not all(
            isinstance(k, int | np.integer) and k >= 0 for k in (self.delay, *self.leave.values(), *self.join.values())
        ):
            raise InputError("A delay, and the round of leaving or joining, must be a whole number of at least 0.")
        if isinstance(self.schedule, str):
            require_choice("schedule", self.schedule, SCHEDULES)
        elif not callable(self.schedule):
            object.__setattr__(self, "schedule", [list(edges) for edges in self.schedule])
            if not self.schedule:
                raise InputError("The trace has no round. Give it a list of edges for each.")

    @property
    def names(self) -> set[str]:
        """The conditions that an algorithm must survive."""
        found = {name for name in ("links", "loss", "sleep", "delay") if strikes(getattr(self, name))}
        found |= {"leaving"} if self.leave or self.join else set()
        return (found | {self.schedule if isinstance(self.schedule, str) else "trace"}) - {"fixed"}


def strikes(fault: object) -> bool:
    return callable(fault) or bool(fault if isinstance(fault, int | float) else np.any(np.asarray(fault)))
