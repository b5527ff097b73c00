"""A network's conditions, and who takes part in each round under them."""

import hashlib
from collections.abc import Callable
from typing import Any, NamedTuple, TypedDict

import numpy as np

from dptorch.comm.byzantine import Byzantine
from dptorch.comm.compression import Compressor
from dptorch.comm.faults import AgentPattern, Faults, strikes
from dptorch.comm.hooks import COORDINATOR
from dptorch.comm.public_randomness import public_uniform
from dptorch.comm.time_varying_graphs import EdgeList
from dptorch.errors import InputError


class ConditionOptions(TypedDict, total=False):
    faults: Faults | None
    compression: Compressor | None
    byzantine: Byzantine | None
    force: bool
    seed: int


class Links(NamedTuple):
    """Each is (edges, trials). ``weights`` are a changing graph's own."""

    up: np.ndarray
    delivered: np.ndarray
    weights: np.ndarray | None


class Attendance(NamedTuple):
    """Each is (agents, trials): whom the coordinator sends to, who gets that and replies, and whose reply arrives."""

    asked: np.ndarray
    working: np.ndarray
    heard: np.ndarray


class Conditions:
    """Every rank knows all of it. ``memory`` holds what is on its way, or was last heard, on this rank."""

    def __init__(
        self,
        agents: int,
        trials: int,
        faults: Faults | None = None,
        compression: Compressor | None = None,
        byzantine: Byzantine | None = None,
        force: bool = False,
        seed: int = 0,
    ) -> None:
        self.agents, self.trials, self.force, self.seed = agents, trials, force, seed
        self.faults, self.compression = faults or Faults(), compression
        self.byzantine = byzantine if byzantine and len(byzantine.agents) else None
        self.clients: int | AgentPattern | None = None
        self.trials_differ = True
        self.memory: dict[str, Any] = {}
        self._attendances: dict[int, Attendance] = {}
        self.by_coordinator = False
        self._everyone, self._uses = np.arange(agents), dict[str, int]()
        self.bad = np.isin(self._everyone, list(self.byzantine.agents) if self.byzantine else [])
        self.names = self.faults.names | {name for name in ("compression", "byzantine") if getattr(self, name)}
        self._check()
        self._first, self._last = np.zeros(agents), np.full(agents, np.inf)
        self._first[list(self.faults.join)] = list(self.faults.join.values())
        self._last[list(self.faults.leave)] = list(self.faults.leave.values())

    def _check(self) -> None:
        faults, names = self.faults, self.names
        for agent in (*faults.leave, *faults.join, *(self.byzantine.agents if self.byzantine else ())):
            if agent not in range(self.agents):
                raise InputError(f"There is no agent {agent}. They are numbered from 0 to {self.agents - 1}.")
        if not callable(faults.sleep) and np.size(faults.sleep) not in (1, self.agents):
            raise InputError(f"Give one chance of sleep, or one for each of the {self.agents} agents.")
        if not self.counted.any():
            raise InputError("Every agent is bad or leaves, so no one is left to report on.")
        reasons = {
            "compression": "a sender's and a recipient's public copies would part",
            "byzantine": "the attacks and the robust rules assume a fixed graph whose messages all arrive as sent",
        }
        for name, reason in reasons.items():
            if name in names and (others := sorted(names - {name})):
                raise InputError(f"{name} does not go with {others[0]}: {reason}. Leave one of them out.")
        if "one_peer" in names and names & {"links", "sleep", "leaving"} and not self.force:
            raise InputError(
                "On a one-peer graph, a link that is down or an absent agent moves the network's mean. Use "
                "topology.schedule=matching, or set force=true to watch it fail."
            )

    def serve(self, by_coordinator: bool, clients: int | AgentPattern | None) -> None:
        """An optimizer says how its agents talk."""
        self.by_coordinator, self._attendances = by_coordinator, {}
        if not (clients is None or callable(clients) or clients in range(1, self.agents + 1)):
            raise InputError(f"clients must be a whole number from 1 to the {self.agents} agents, not {clients}.")
        self.clients = None if clients == self.agents else clients
        self.names = self.names - {"clients"} | ({"clients"} if self.clients else set())

    @property
    def counted(self) -> np.ndarray:
        """True for each agent that is honest and stays."""
        return ~(self.bad | np.isin(self._everyone, list(self.faults.leave)))

    @property
    def has_patterns(self) -> bool:
        return any(map(callable, (self.clients, *vars(self.faults).values())))

    def begin(self, round_: int) -> None:
        self._uses = {}
        if round_ == 1:
            self.memory = {}

    def stream_name(self, name: str) -> str:
        """A name that is sent several times in a round is that many streams."""
        self._uses[name] = self._uses.get(name, 0) + 1
        return f"{name} {self._uses[name]}"

    def uniform(self, purpose: str, round_: int, count: int, *shape: int) -> np.ndarray:
        """(count, trials, *shape). Trial 0's do not depend on the number of trials."""
        draws = public_uniform(self.seed, purpose, round_, self.trials if self.trials_differ else 1, count, *shape)
        return self._for_all_trials(draws.swapaxes(0, 1))

    def _for_all_trials(self, values: np.ndarray) -> np.ndarray:
        return values if values.shape[1] == self.trials else values.repeat(self.trials, axis=1)

    def _struck(self, name: str, round_: int, *ends: np.ndarray) -> np.ndarray:
        fault, count = getattr(self.faults, name), len(ends[0])
        if callable(fault):
            return self._pattern(name, fault, round_, *ends)
        if not strikes(fault):
            return np.zeros((count, self.trials), dtype=bool)
        return self.uniform(name, round_, count) < (fault if isinstance(fault, float) else np.reshape(fault, (-1, 1)))

    def _pattern(self, name: str, pattern: Callable[..., Any], round_: int, *ends: np.ndarray) -> np.ndarray:
        found, count = np.asarray(pattern(round_, *ends), dtype=bool), len(ends[0])
        if found.shape not in ((), (count,), (count, self.trials)):
            raise InputError(f"The pattern for {name} must return {count} truth values, not shape {found.shape}.")
        return self._for_all_trials(found if found.ndim == 2 else np.broadcast_to(found, count)[:, None])

    def awake(self, round_: int) -> np.ndarray | None:
        """(agents, trials), or None if no agent ever sleeps."""
        if not self.names & {"sleep", "leaving"}:
            return None
        return (
            ~self._struck("sleep", round_, self._everyone) & ((self._first < round_) & (round_ <= self._last))[:, None]
        )

    def working(self, round_: int) -> np.ndarray | None:
        """Who takes gradients, (agents, trials), or None if all do."""
        return self.attendance(round_).working if self.by_coordinator and self.names else self.awake(round_)

    def moving(self, round_: int) -> np.ndarray | None:
        """Whose state may change. Every row holds a coordinator's model, which stays if there is no reply."""
        if not self.by_coordinator:
            return self.awake(round_)
        heard = self.attendance(round_).heard
        return np.broadcast_to(heard.any(0), heard.shape)

    def someone_left(self, round_: int) -> bool:
        return round_ - 1 in self.faults.leave.values()

    def links(self, round_: int, edges: EdgeList) -> Links:
        used = self._scheduled(round_, edges)
        up = np.ones((len(edges.senders), self.trials), dtype=bool) if used is None else used
        if "links" in self.names:
            up = up & ~self._struck("links", round_, *edges.links)[edges.link_of]
        if (awake := self.awake(round_)) is not None:
            up = up & awake[edges.senders] & awake[edges.recipients]
        delivered = up & ~self._struck("loss", round_, edges.senders, edges.recipients) if "loss" in self.names else up
        return Links(up, delivered, None if used is None else edges.metropolis(used))

    def _scheduled(self, round_: int, edges: EdgeList) -> np.ndarray | None:
        schedule = self.faults.schedule
        if not isinstance(schedule, str):
            listed = schedule(round_) if callable(schedule) else schedule[(round_ - 1) % len(schedule)]
            return self._for_all_trials(edges.among(listed)[:, None])
        if schedule == "matching":
            return edges.matching(self.uniform("matching", round_, len(edges.links[0])))
        return self._for_all_trials(edges.one_peer(round_)[:, None]) if schedule == "one_peer" else None

    def attendance(self, round_: int) -> Attendance:
        if round_ not in self._attendances:
            kept = {k: known for k, known in self._attendances.items() if k == round_ - 1}
            self._attendances = kept | {round_: self._attendance(round_)}
        return self._attendances[round_]

    def _attendance(self, round_: int) -> Attendance:
        everyone, server = self._everyone, np.full(self.agents, COORDINATOR)
        if callable(self.clients):
            asked = self._pattern("clients", self.clients, round_, everyone)
        else:
            asked = self.uniform("clients", round_, self.agents).argsort(0, kind="stable").argsort(0) < (
                self.clients or self.agents
            )
        asked = asked & ~self._struck("links", round_, server, everyone)
        if (awake := self.awake(round_)) is not None:
            asked = asked & awake
        lost = self._struck("loss", round_, np.concatenate([server, everyone]), np.concatenate([everyone, server]))
        working = asked & ~lost[: self.agents]
        return Attendance(asked, working, working & ~lost[self.agents :])

    def digest(self, edges: EdgeList | None, rounds: int) -> str:
        """Of the settings, and of what the first rounds bring, since a pattern is code."""
        parts = [part for part in (self.faults, self.byzantine, self.compression) if part is not None]
        settings = [(type(part).__name__, [v for v in vars(part).values() if not callable(v)]) for part in parts]
        found = hashlib.sha256(repr([self.seed, sorted(self.names), _plain([self.clients, settings])]).encode())
        for round_ in range(1, rounds + 1):
            masks = (*self.attendance(round_), *(self.links(round_, edges)[:2] if edges else ()))
            found.update(b"".join(np.packbits(mask).tobytes() for mask in masks))
        return found.hexdigest()[:16]


def _plain(value: Any) -> Any:
    """Without what would differ between processes, such as an object's address."""
    if isinstance(value, dict):
        return sorted(map(_plain, value.items()))
    if isinstance(value, list | tuple | range | np.ndarray):
        return list(map(_plain, value))
    if isinstance(value, int | float | np.number):
        return float(value)
    return value if isinstance(value, str) else type(value).__name__
