"""Which agents, links and messages the faults strike in each round."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from dptorch.comm.faults import AgentPattern, Faults, can_strike
from dptorch.comm.hooks import COORDINATOR
from dptorch.comm.public_randomness import public_uniform
from dptorch.comm.time_varying_graphs import EdgeList
from dptorch.errors import InputError


class Links(NamedTuple):
    """The state of a graph's edges in one round. Each field is (edges, trials).

    Attributes:
        up: Whether a message is sent on the edge.
        delivered: Whether it is sent and not lost.
        weights: The round's own mixing weights on a time-varying graph, and otherwise None.
    """

    up: np.ndarray
    delivered: np.ndarray
    weights: np.ndarray | None


class Attendance(NamedTuple):
    """Which agents take part in one round of a coordinator. Each field is (agents, trials).

    Attributes:
        asked: Whether the coordinator sends to the agent.
        working: Whether the agent gets that message, and so replies.
        heard: Whether its reply arrives.
    """

    asked: np.ndarray
    working: np.ndarray
    heard: np.ndarray


class FaultSchedule:
    """The public schedule of faults and client sampling. It depends on the seed and the round, and on no message.

    Attributes:
        clients: The number of agents that a coordinator samples in a round, a pattern that picks them, or None for all.
        trials_differ: Whether each trial has draws of its own. An audit turns this off, to test one schedule.
    """

    def __init__(self, agents: int, trials: int, faults: Faults, seed: int) -> None:
        self.agents = agents
        self.trials = trials
        self.faults = faults
        self.seed = seed
        self.clients: int | AgentPattern | None = None
        self.trials_differ = True
        self._fault_names = faults.names
        self._everyone = np.arange(agents)
        self._attendances: dict[int, Attendance] = {}
        self._joins_after = np.zeros(agents)
        self._joins_after[list(faults.join)] = list(faults.join.values())
        self._leaves_after = np.full(agents, np.inf)
        self._leaves_after[list(faults.leave)] = list(faults.leave.values())

    def uniform(self, purpose: str, round_: int, count: int, *shape: int) -> np.ndarray:
        """Return public uniform draws, as (count, trials, *shape). Trial 0's do not depend on the number of trials."""
        distinct_trials = self.trials if self.trials_differ else 1
        draws = public_uniform(self.seed, purpose, round_, distinct_trials, count, *shape)
        return self._for_all_trials(draws.swapaxes(0, 1))

    def awake(self, round_: int) -> np.ndarray | None:
        """Return which agents are present and awake, as (agents, trials), or None if all of them always are."""
        if not self._fault_names & {"sleep", "leaving"}:
            return None
        is_present = (self._joins_after < round_) & (round_ <= self._leaves_after)
        return ~self._struck("sleep", round_, self._everyone) & is_present[:, None]

    def someone_left(self, round_: int) -> bool:
        """Return whether this is the first round after some agent's last."""
        return round_ - 1 in self.faults.leave.values()

    def links(self, round_: int, edges: EdgeList) -> Links:
        """Return the state of ``edges`` in a round."""
        scheduled = self._scheduled_edges(round_, edges)
        up = np.ones((len(edges.senders), self.trials), dtype=bool) if scheduled is None else scheduled
        if "links" in self._fault_names:
            up = up & ~self._struck("links", round_, *edges.links)[edges.link_of]
        awake = self.awake(round_)
        if awake is not None:
            up = up & awake[edges.senders] & awake[edges.recipients]
        delivered = up
        if "loss" in self._fault_names:
            delivered = up & ~self._struck("loss", round_, edges.senders, edges.recipients)
        weights = None if scheduled is None else edges.metropolis(scheduled)
        return Links(up, delivered, weights)

    def _scheduled_edges(self, round_: int, edges: EdgeList) -> np.ndarray | None:
        """Return which edges a time-varying graph has in a round, as (edges, trials), or None if the graph is fixed."""
        schedule = self.faults.schedule
        if not isinstance(schedule, str):
            listed = schedule(round_) if callable(schedule) else schedule[(round_ - 1) % len(schedule)]
            return self._for_all_trials(edges.among(listed)[:, None])
        if schedule == "matching":
            return edges.matching(self.uniform("matching", round_, len(edges.links[0])))
        if schedule == "one_peer":
            return self._for_all_trials(edges.one_peer(round_)[:, None])
        return None

    def attendance(self, round_: int) -> Attendance:
        """Return which agents take part in a round of the coordinator.

        Two rounds are cached, since a round ends with the message to the clients of the next.
        """
        if round_ not in self._attendances:
            previous = {k: known for k, known in self._attendances.items() if k == round_ - 1}
            self._attendances = previous | {round_: self._draw_attendance(round_)}
        return self._attendances[round_]

    def _draw_attendance(self, round_: int) -> Attendance:
        everyone = self._everyone
        coordinator = np.full(self.agents, COORDINATOR)
        asked = self._sampled_clients(round_) & ~self._struck("links", round_, coordinator, everyone)
        awake = self.awake(round_)
        if awake is not None:
            asked = asked & awake
        senders = np.concatenate([coordinator, everyone])  # first the coordinator's messages, and then the replies
        recipients = np.concatenate([everyone, coordinator])
        is_lost = self._struck("loss", round_, senders, recipients)
        working = asked & ~is_lost[: self.agents]
        heard = working & ~is_lost[self.agents :]
        return Attendance(asked, working, heard)

    def _sampled_clients(self, round_: int) -> np.ndarray:
        """Return the clients of a round, as (agents, trials). A number of them is sampled without replacement."""
        if callable(self.clients):
            return self._call_pattern("clients", self.clients, round_, self._everyone)
        draws = self.uniform("clients", round_, self.agents)
        positions = draws.argsort(0, kind="stable").argsort(0)
        return positions < (self.clients or self.agents)

    def _struck(self, name: str, round_: int, *ends: np.ndarray) -> np.ndarray:
        """Return where the fault ``name`` strikes, as (count, trials). ``ends`` are agents, or the ends of edges."""
        fault = getattr(self.faults, name)
        count = len(ends[0])
        if callable(fault):
            return self._call_pattern(name, fault, round_, *ends)
        if not can_strike(fault):
            return np.zeros((count, self.trials), dtype=bool)
        probability = fault if isinstance(fault, float) else np.reshape(fault, (-1, 1))
        return self.uniform(name, round_, count) < probability

    def _call_pattern(self, name: str, pattern: Callable[..., Any], round_: int, *ends: np.ndarray) -> np.ndarray:
        """Return the mask that a user's ``pattern`` gives for a round, as (count, trials)."""
        mask = np.asarray(pattern(round_, *ends), dtype=bool)
        count = len(ends[0])
        if mask.shape not in ((), (count,), (count, self.trials)):
            raise InputError(f"The pattern for {name} must return {count} truth values, not shape {mask.shape}.")
        if mask.ndim < 2:
            mask = np.broadcast_to(mask, count)[:, None]
        return self._for_all_trials(mask)

    def _for_all_trials(self, values: np.ndarray) -> np.ndarray:
        """Repeat (count, 1, ...) for each trial, unless the values have a column for each already."""
        return values if values.shape[1] == self.trials else values.repeat(self.trials, axis=1)
