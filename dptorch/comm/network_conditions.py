"""The conditions of a network: its faults, compression, Byzantine agents and client sampling, taken together."""

import hashlib
from typing import Any, TypedDict

import numpy as np

from dptorch._utils.digests import DIGEST_LENGTH
from dptorch.comm.byzantine import Byzantine
from dptorch.comm.compression import Compressor
from dptorch.comm.fault_schedule import FaultSchedule
from dptorch.comm.faults import AgentPattern, Faults
from dptorch.comm.time_varying_graphs import EdgeList
from dptorch.errors import InputError

# The conditions that go with no other, and why.
_EXCLUSIVE = {
    "compression": "a sender's and a recipient's public copies would part",
    "byzantine": "the attacks and the robust rules assume a fixed graph whose messages all arrive as sent",
}


class ConditionOptions(TypedDict, total=False):
    """The keyword arguments of ``Network`` that set its conditions."""

    faults: Faults | None
    compression: Compressor | None
    byzantine: Byzantine | None
    force: bool
    seed: int


class Conditions(FaultSchedule):
    """All that makes a network imperfect, with the schedule that follows from it. Every rank knows all but ``memory``.

    Attributes:
        names: The conditions that hold, as in ``Traits.survives``. A perfect network has none.
        bad: Whether each agent is Byzantine.
        by_coordinator: Whether the optimizer's agents talk to a coordinator, and not to their neighbours.
        memory: The state of this rank's channels, by stream: delayed messages, the last values received, running sums
            and public copies. The optimizer saves it with its own state.
    """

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
        faults = faults or Faults()
        byzantine_agents = list(byzantine.agents) if byzantine else []
        _require_known_agents(agents, faults, byzantine_agents)
        super().__init__(agents, trials, faults, seed)
        self.compression = compression
        self.byzantine = byzantine if byzantine_agents else None
        self.force = force
        self.bad = np.isin(self._everyone, byzantine_agents)
        self.by_coordinator = False
        self.memory: dict[str, Any] = {}
        self._sends_this_round: dict[str, int] = {}
        self.names = faults.names
        if self.compression:
            self.names.add("compression")
        if self.byzantine:
            self.names.add("byzantine")
        self._require_compatible()

    def _require_compatible(self) -> None:
        """Raise an error unless the conditions can hold together."""
        if not self.counted.any():
            raise InputError("Every agent is Byzantine or leaves, so no one is left to report on.")
        for name, reason in _EXCLUSIVE.items():
            others = sorted(self.names - {name})
            if name in self.names and others:
                raise InputError(f"{name} does not go with {others[0]}: {reason}. Leave one of them out.")
        if "one_peer" in self.names and self.names & {"links", "sleep", "leaving"} and not self.force:
            raise InputError(
                "On a one-peer graph, a link that is down or an absent agent moves the network's mean. Use "
                "topology.schedule=matching, or set force=true to watch it fail."
            )

    def serve(self, by_coordinator: bool, clients: int | AgentPattern | None) -> None:
        """Take from an optimizer whether it uses a coordinator, and which ``clients`` that samples."""
        self.by_coordinator = by_coordinator
        self._attendances = {}
        if not (clients is None or callable(clients) or clients in range(1, self.agents + 1)):
            raise InputError(f"clients must be a whole number from 1 to the {self.agents} agents, not {clients}.")
        self.clients = None if clients == self.agents else clients
        self.names = self.names - {"clients"}
        if self.clients:
            self.names.add("clients")

    @property
    def counted(self) -> np.ndarray:
        """Whether each agent counts in the metrics and the model, as it does if it is honest and never leaves."""
        leaves = np.isin(self._everyone, list(self.faults.leave))
        return ~(self.bad | leaves)

    @property
    def has_patterns(self) -> bool:
        """Whether a user's function decides any fault, or picks the clients."""
        return any(callable(setting) for setting in (self.clients, *vars(self.faults).values()))

    def begin(self, round_: int) -> None:
        """Start a round. The first one also forgets what the channels hold from before."""
        self._sends_this_round = {}
        if round_ == 1:
            self.memory = {}

    def stream_name(self, name: str) -> str:
        """Return the key in ``memory`` of the next message called ``name``.

        A name that is sent several times in a round is that many streams, each with a state of its own.
        """
        count = self._sends_this_round.get(name, 0) + 1
        self._sends_this_round[name] = count
        return f"{name} {count}"

    def working(self, round_: int) -> np.ndarray | None:
        """Return which agents take gradients in a round, as (agents, trials), or None if all do."""
        if self.by_coordinator and self.names:
            return self.attendance(round_).working
        return self.awake(round_)

    def moving(self, round_: int) -> np.ndarray | None:
        """Return whose state may change in a round, as (agents, trials), or None if everyone's may.

        With a coordinator, every row holds the coordinator's model, which stays as it is if no reply arrives.
        """
        if not self.by_coordinator:
            return self.awake(round_)
        heard = self.attendance(round_).heard
        return np.broadcast_to(heard.any(0), heard.shape)

    def digest(self, edges: EdgeList | None, rounds: int) -> str:
        """Return a short hash of the settings and, since a pattern is code, of the schedule of the first ``rounds``."""
        settings = []
        for part in (self.faults, self.byzantine, self.compression):
            if part is not None:
                values = [value for value in vars(part).values() if not callable(value)]
                settings.append((type(part).__name__, values))
        description = [self.seed, sorted(self.names), _canonical([self.clients, settings])]
        digest = hashlib.sha256(repr(description).encode())
        for round_ in range(1, rounds + 1):
            masks = list(self.attendance(round_))
            if edges is not None:
                links = self.links(round_, edges)
                masks += [links.up, links.delivered]
            for mask in masks:
                digest.update(np.packbits(mask).tobytes())
        return digest.hexdigest()[:DIGEST_LENGTH]


def _require_known_agents(agents: int, faults: Faults, byzantine_agents: list[int]) -> None:
    """Raise an error unless the settings that speak of single agents fit a network of so many."""
    for agent in (*faults.leave, *faults.join, *byzantine_agents):
        if agent not in range(agents):
            raise InputError(f"There is no agent {agent}. They are numbered from 0 to {agents - 1}.")
    if not callable(faults.sleep) and np.size(faults.sleep) not in (1, agents):
        raise InputError(f"Give one chance of sleep, or one for each of the {agents} agents.")


def _canonical(value: Any) -> Any:
    """Return ``value`` as lists, floats and text, without what would differ between processes, such as an address."""
    if isinstance(value, dict):
        return sorted(map(_canonical, value.items()))
    if isinstance(value, list | tuple | range | np.ndarray):
        return list(map(_canonical, value))
    if isinstance(value, int | float | np.number):
        return float(value)
    if isinstance(value, str):
        return value
    return type(value).__name__
