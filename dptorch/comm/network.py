"""The only way in which an optimizer reaches other agents."""

from collections.abc import Mapping, Sequence
from functools import cached_property

import networkx as nx
import numpy as np
import torch
from torch import Tensor

from dptorch._utils.arrays import MatrixLike
from dptorch._utils.digests import array_digest
from dptorch.comm.all_reduce import Tree
from dptorch.comm.byzantine import Byzantine
from dptorch.comm.channels.byzantine import AttackedChannel
from dptorch.comm.channels.channel import Channel
from dptorch.comm.channels.compressed import CompressedChannel
from dptorch.comm.channels.coordinator_replies import mean_of_replies, mean_of_updates
from dptorch.comm.channels.faulty import FaultyChannel
from dptorch.comm.compression import Compressor
from dptorch.comm.faults import Faults
from dptorch.comm.hooks import COORDINATOR
from dptorch.comm.host import Host
from dptorch.comm.network_conditions import Conditions
from dptorch.comm.robust_aggregation import RobustAggregator
from dptorch.comm.time_varying_graphs import EdgeList, exponential_graph
from dptorch.comm.topology import Topology
from dptorch.errors import InputError

_SAMPLED_ROUNDS = 20  # to recognise a pattern by


class Network(Host):
    """All agents in this process. ``DistributedNetwork`` spreads them over several.

    A tensor held by agents has ``rows`` rows: row ``agent * trials + trial``, counting
    from this process's first agent. Trials are independent copies of the graph.

    Args:
        topology: A networkx graph, a ``Topology``, or just the number of agents if they talk only to a coordinator.
        trials: How many independent runs share each tensor.
        device: Where the tensors live.
        faults: Link failures, loss, delay, sleep, leaving and changing graphs.
        compression: How mixed values are compressed.
        byzantine: The bad agents and their attack.
        force: Run an algorithm even under conditions that it does not survive.
        seed: The public seed of all these. Keep it apart from any seed of the noise.

    >>> network = Network(nx.path_graph(2))
    >>> network.mix(x=torch.tensor([[0.0], [4.0]]))
    [tensor([[2.],
            [2.]])]
    """

    def __init__(
        self,
        topology: Topology | nx.Graph | int,
        trials: int = 1,
        device: str | torch.device = "cpu",
        *,
        faults: Faults | None = None,
        compression: Compressor | None = None,
        byzantine: Byzantine | None = None,
        force: bool = False,
        seed: int = 0,
    ) -> None:
        if not isinstance(topology, Topology | nx.Graph | int | np.integer):
            raise InputError("Network takes a networkx graph or a number. For a matrix, use nx.from_numpy_array.")
        self._topology = Topology(topology) if isinstance(topology, nx.Graph) else topology
        agents = self._topology.agents if isinstance(self._topology, Topology) else int(self._topology)
        super().__init__(agents, trials, device)
        self.conditions = Conditions(agents, trials, faults, compression, byzantine, force, seed)
        if "one_peer" in self.conditions.names:
            self._topology = Topology(exponential_graph(agents))
        if self.has_graph and not (stays := self.conditions.counted | self.conditions.bad).all():
            self.topology.require_connected_among(stays)
        self._everyone = np.arange(self.agents)
        self._coordinator = np.full(self.agents, COORDINATOR)
        self._first = np.zeros(self.agents, dtype=np.int64)

    @property
    def topology(self) -> Topology:
        if not isinstance(self._topology, Topology):
            raise InputError("This needs a graph. Give Network a networkx graph, not a number of agents.")
        return self._topology

    @property
    def is_perfect(self) -> bool:
        return not self.conditions.names

    def channel(self, matrix: MatrixLike) -> Channel:
        """Messages along the entries of ``matrix``, under this network's conditions."""
        conditions = self.conditions
        if conditions.compression:
            return CompressedChannel(self, matrix, conditions, conditions.compression)
        if conditions.byzantine:
            return AttackedChannel(self, matrix, conditions)
        return FaultyChannel(self, matrix, conditions) if conditions.faults.names else Channel(self, matrix)

    @cached_property
    def mixing(self) -> Channel:
        return self.channel(self.topology.weights)

    def mix(self, **values: Tensor) -> list[Tensor]:
        """Send the named values to the neighbours in one exchange, and return W @ value for each."""
        return self.mixing.mix(**values)

    @cached_property
    def _guarded(self) -> AttackedChannel:
        return AttackedChannel(self, self.topology.weights, self.conditions)

    def mix_robustly(self, name: str, value: Tensor, origin: Tensor, rule: RobustAggregator | None) -> Tensor:
        """``mix`` by a robust ``rule``, of a ``value`` that a step from ``origin`` led to. Attacks use that too."""
        return self._guarded.mix_robustly(name, value, origin, rule)

    def to_coordinator(self, name: str, value: Tensor) -> Tensor | None:
        """Send each agent's value. The coordinator's process gets (agents, trials, size); others None."""
        first, stop = self.local.start, self.local.stop
        senders, index, own, sent = (
            self._everyone[first:stop],
            self._everyone[: stop - first],
            self.by_agent(value),
            None,
        )
        if self.round and not self.is_perfect:
            sent = self.conditions.attendance(self.round).working[first:stop]
            own = own.where(torch.as_tensor(sent, device=self.device)[..., None], 0.0)
        everyone = self.gather(self.run_hooks(name, senders, self._coordinator[first:stop], own, index, sent))
        self.hear([] if everyone is None or self.ranks == 1 else [everyone[stop:]])
        return everyone

    def from_coordinator(self, name: str, value: Tensor | None, like: Tensor) -> Tensor:
        """Send (agents, trials, size), or (1, trials, size) to all; the result is shaped as ``like``.

        On a faulty network it counts as sent to the clients of the next round. Every row gets it, to report on.
        """
        if value is None:
            received = like.new_empty(len(self.local), self.trials, like.shape[-1])
            self.send_and_receive({}, {0: received})
            self.hear([received])
            return received.view(like.shape)
        index = self._everyone if len(value) == self.agents else self._first
        asked = None if self.is_perfect or not self.round else self.conditions.attendance(self.round + 1).asked
        payload = self.run_hooks(name, self._coordinator, self._everyone, value, index, asked)
        payload = payload.expand(self.agents, -1, -1)
        if self.ranks > 1:
            pieces = payload.tensor_split(self._bounds[1:-1].tolist())
            self.send_and_receive(dict(enumerate(pieces[1:], 1)), {})
            payload = pieces[0]
        return payload.reshape(like.shape)

    def average(
        self,
        name: str,
        value: Tensor,
        weights: np.ndarray | None = None,
        *,
        origin: Tensor | None = None,
        rule: RobustAggregator | None = None,
    ) -> Tensor:
        """The mean over the agents that the coordinator hears, sent back to each. ``weights`` have mean 1.

        Attacks and a robust ``rule`` act on the moves from ``origin``, which all agents share, if that is given.
        """
        everyone, mean = self.to_coordinator(name, value), None
        if everyone is not None and self.is_perfect and rule is None:
            weighted = everyone if weights is None else everyone * everyone.new_tensor(weights)[:, None, None]
            mean = weighted.mean(0, keepdim=True)
        elif everyone is not None and origin is None:
            mean = mean_of_replies(everyone, self.conditions.attendance(self.round).heard, weights)
        elif everyone is not None and origin is not None:
            start, heard = self.by_agent(origin)[:1], self.conditions.attendance(self.round).heard
            mean = start + mean_of_updates(everyone - start, heard, weights, self.conditions, rule)
        return self.from_coordinator(f"mean_{name}", mean, like=value)

    def replies(self, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
        """Whether the coordinator hears each row in this round, and the share of all agents that it hears."""
        heard = self.conditions.attendance(self.round).heard
        return self.as_rows(heard), self.as_rows(np.broadcast_to(heard.mean(0), heard.shape)).to(dtype)

    def as_rows(self, values: np.ndarray) -> Tensor:
        """(agents, trials) of the whole network, as a (rows, 1) column."""
        return torch.as_tensor(values[self.local].reshape(-1, 1), device=self.device)

    @property
    def has_graph(self) -> bool:
        return isinstance(self._topology, Topology)

    @cached_property
    def _tree(self) -> Tree:
        return Tree(self, self.topology.adjacency)

    def sum(self, name: str, value: Tensor, by_coordinator: bool = False) -> Tensor:
        """The exact sum over all agents, in every row: by a spanning tree in 2(n − 1) messages, or by the coordinator.

        >>> Network(nx.path_graph(3)).sum("v", torch.tensor([[1.0], [2.0], [4.0]])).T
        tensor([[7., 7., 7.]])
        """
        if self.round and not self.is_perfect:
            raise InputError("An exact sum needs a perfect network, once the rounds have begun.")
        if self.has_graph and not by_coordinator:
            return self._tree.sum(name, value)
        everyone = self.to_coordinator(name, value)
        total = None if everyone is None else everyone.sum(0, keepdim=True)
        return self.from_coordinator(f"sum_{name}", total, like=value)

    def require_agreement(self, **facts: object) -> None:
        """Refuse, on every rank, unless all ranks have the same graph, trials and named ``facts``."""
        if self.ranks == 1:
            return
        require_same(
            self.all_gather({"agents": self.agents, "trials": self.trials, **facts, "graph": self.graph_digest})
        )

    @property
    def graph_digest(self) -> str:
        """Of the graph and its conditions."""
        return self._digest_of_the_graph + ("" if self.is_perfect else f" {self.schedule_digest(_SAMPLED_ROUNDS)}")

    def schedule_digest(self, rounds: int) -> str:
        """Of the conditions, and of what they bring in so many rounds."""
        edges = None
        if self.has_graph:
            recipients, senders = self.topology.adjacency.nonzero()
            edges = EdgeList(senders.astype(np.int64), recipients.astype(np.int64), self.agents)
        return self.conditions.digest(edges, rounds)

    @cached_property
    def _digest_of_the_graph(self) -> str:
        if not isinstance(self._topology, Topology):
            return "none"
        links = self._topology.adjacency if self._topology.directed else self._topology.weights
        return array_digest(*(part.astype(np.float64) for part in (*links.nonzero(), links.data)))


def require_same(facts_by_rank: Sequence[Mapping[str, object]]) -> None:
    first = facts_by_rank[0]
    for rank, facts in enumerate(facts_by_rank):
        differences = [
            f"{name} is {first.get(name)} on rank 0 and {facts.get(name)} on rank {rank}"
            for name in {**first, **facts}
            if first.get(name) != facts.get(name)
        ]
        if differences:
            raise InputError(
                f"The ranks disagree: {'; '.join(differences[:4])}. Launch every rank with the same settings."
            )
