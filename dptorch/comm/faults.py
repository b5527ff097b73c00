"""The settings of faults: link failures, lost and delayed messages, absent agents and time-varying graphs."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from dptorch.errors import InputError, require_choice

EdgePattern = Callable[[int, np.ndarray, np.ndarray], ArrayLike]
"""A function of the round, the senders and the recipients, which is True on the edges that a fault strikes."""

AgentPattern = Callable[[int, np.ndarray], ArrayLike]
"""A function of the round and the agents, which is True for those that it picks."""

Edges = Iterable[tuple[int, int]]
SCHEDULES = ("fixed", "matching", "one_peer")


@dataclass(frozen=True)
class Faults:
    """The faults of a ``Network``. They follow a public schedule, and never the data.

    A fault with a probability is drawn anew in each round and trial. In place of the probability you may give a
    pattern: a function of the round, counted from 1, and of arrays of agents, which returns True where the fault
    strikes. It must keep no state.

    Args:
        links: The probability that a link is down, in both directions, which both ends know. Or a pattern
            ``(round, senders, recipients)``.
        loss: The probability that a message is lost, which its sender never learns. Or such a pattern.
        sleep: The probability that an agent sleeps, or one for each agent, or a pattern ``(round, agents)``. A
            sleeping agent takes no gradient, its links are down, and its state is frozen.
        delay: The rounds that every message takes.
        leave: For each agent that leaves for good, the last round in which it takes part.
        join: For each agent that joins late, the last round that it misses.
        schedule: The edges of each round, for a time-varying graph. ``matching`` pairs neighbours at random.
            ``one_peer`` takes the one-peer exponential graph in place of the given one. A trace is a list of each
            round's edges, which repeats, or a function from the round to its edges.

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
            probability = getattr(self, name)
            if not callable(probability) and not all(0 <= value < 1 for value in np.ravel(probability)):
                raise InputError(f"faults.{name} must be a chance of at least 0 and below 1, not {probability}.")
        for rounds in (self.delay, *self.leave.values(), *self.join.values()):
            if not isinstance(rounds, int | np.integer) or rounds < 0:
                raise InputError("A delay, and the round of leaving or joining, must be a whole number of at least 0.")
        if isinstance(self.schedule, str):
            require_choice("schedule", self.schedule, SCHEDULES)
        elif not callable(self.schedule):
            trace = [list(edges) for edges in self.schedule]  # it repeats, so it cannot stay an iterator
            if not trace:
                raise InputError("The trace has no round. Give it a list of edges for each.")
            object.__setattr__(self, "schedule", trace)

    @property
    def names(self) -> set[str]:
        """The conditions that an algorithm must survive, as ``Traits.survives`` names them."""
        names = {name for name in ("links", "loss", "sleep", "delay") if can_strike(getattr(self, name))}
        if self.leave or self.join:
            names.add("leaving")
        if not isinstance(self.schedule, str):
            names.add("trace")
        elif self.schedule != "fixed":
            names.add(self.schedule)
        return names


def can_strike(fault: object) -> bool:
    """Return whether a fault's setting is a pattern, or holds any number other than 0."""
    if callable(fault):
        return True
    if isinstance(fault, int | float):
        return bool(fault)
    return bool(np.any(np.asarray(fault)))
