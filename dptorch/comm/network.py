"""The network, which is the only way in which an optimizer reaches other agents."""

from functools import cached_property

import networkx as nx
import numpy as np
import torch
from torch import Tensor

from dptorch._utils.arrays import MatrixLike
from dptorch.comm.agreement import require_same, topology_digest
from dptorch.comm.all_reduce import SpanningTree
from dptorch.comm.byzantine import Byzantine
from dptorch.comm.channels.byzantine import ByzantineChannel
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

_DIGESTED_ROUNDS = 20  # a user's pattern of faults is code, and is recognised by what it does in so many rounds


class Network(Host):
    """A network whose agents are all simulated in this process. ``DistributedNetwork`` spreads them over several.

    A tensor held by agents has ``rows`` rows: row ``agent * trials + trial``, counting from this process's first agent.
    Trials are independent copies of the graph.

    Args:
        topology: A networkx graph, a ``Topology``, or just the number of agents if they talk only to a coordinator.
        trials: How many independent runs share each tensor.
        device: Where the tensors live.
        faults: Link failures, loss, delay, sleep, leaving and time-varying graphs.
        compression: How mixed values are compressed.
        byzantine: The Byzantine agents and their attack.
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
        stays = self.conditions.counted | self.conditions.bad
        if self.has_graph and not stays.all():
            self.topology.require_connected_among(stays)

        # The fields of messages to and from the coordinator, with one entry for each agent.
        self._everyone = np.arange(agents)
        self._coordinator = np.full(agents, COORDINATOR)
        self._broadcast_index = np.zeros(agents, dtype=np.int64)

    @property
    def has_graph(self) -> bool:
        """Whether the agents have neighbours, and not only a coordinator."""
        return isinstance(self._topology, Topology)

    @property
    def topology(self) -> Topology:
        """The graph and its mixing weights. A network that has no graph raises an ``InputError``."""
        if not isinstance(self._topology, Topology):
            raise InputError("This needs a graph. Give Network a networkx graph, not a number of agents.")
        return self._topology

    @property
    def is_perfect(self) -> bool:
        """Whether every agent is honest and takes part in every round, and every message arrives as it was sent."""
        return not self.conditions.names

    # Gossip between neighbours

    def channel(self, matrix: MatrixLike) -> Channel:
        """Return a channel for messages along the entries of ``matrix``, under this network's conditions."""
        conditions = self.conditions
        if conditions.compression:
            return CompressedChannel(self, matrix, conditions, conditions.compression)
        if conditions.byzantine:
            return ByzantineChannel(self, matrix, conditions)
        if conditions.faults.names:
            return FaultyChannel(self, matrix, conditions)
        return Channel(self, matrix)

    @cached_property
    def mixing(self) -> Channel:
        """The channel of the mixing matrix W."""
        return self.channel(self.topology.weights)

    def mix(self, **values: Tensor) -> list[Tensor]:
        """Send the named values to the neighbours in one exchange, and return W @ value for each."""
        return self.mixing.mix(**values)

    @cached_property
    def _robust_mixing(self) -> ByzantineChannel:
        return ByzantineChannel(self, self.topology.weights, self.conditions)

    def mix_robustly(self, name: str, value: Tensor, origin: Tensor, rule: RobustAggregator | None) -> Tensor:
        """Do as ``mix``, with the robust aggregation ``rule``, if one is given, in place of the weights.

        ``origin`` is the iterate from which a step led to ``value``. Some attacks use it.
        """
        return self._robust_mixing.mix_robustly(name, value, origin, rule)

    # Messages to and from the coordinator, which lives on rank 0

    def to_coordinator(self, name: str, value: Tensor) -> Tensor | None:
        """Send each agent's value to the coordinator. Return (agents, trials, size) on its rank, and None elsewhere."""
        first, stop = self.local.start, self.local.stop
        payload = self.by_agent(value)
        sent = None
        if self.round and not self.is_perfect:
            sent = self.conditions.attendance(self.round).working[first:stop]
            payload = payload.where(torch.as_tensor(sent, device=self.device)[..., None], 0.0)
        index = self._everyone[: stop - first]
        payload = self.run_hooks(name, self._everyone[first:stop], self._coordinator[first:stop], payload, index, sent)
        replies = self.gather(payload)
        if replies is not None and self.ranks > 1:
            self.hear([replies[stop:]])
        return replies

    def from_coordinator(self, name: str, value: Tensor | None, like: Tensor) -> Tensor:
        """Send the coordinator's ``value`` to the agents, and return it in the shape of ``like``.

        ``value`` is (agents, trials, size), or (1, trials, size) for a broadcast. It is None on every other rank. On a
        faulty network it counts as sent to the clients of the next round, though every row gets it, for the reports.
        """
        if value is None:
            received = like.new_empty(len(self.local), self.trials, like.shape[-1])
            self.send_and_receive({}, {0: received})
            self.hear([received])
            return received.view(like.shape)
        index = self._everyone if len(value) == self.agents else self._broadcast_index
        sent = None
        if self.round and not self.is_perfect:
            sent = self.conditions.attendance(self.round + 1).asked
        payload = self.run_hooks(name, self._coordinator, self._everyone, value, index, sent)
        payload = payload.expand(self.agents, -1, -1)
        if self.ranks > 1:
            payload, *for_other_ranks = payload.tensor_split(self._bounds[1:-1].tolist())
            self.send_and_receive(dict(enumerate(for_other_ranks, start=1)), {})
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
        """Return, in every row, the coordinator's mean over the agents whose ``value`` reaches it.

        ``weights`` has one entry for each agent, and mean 1. If ``origin`` is given, which all agents must share, then
        attacks and the robust aggregation ``rule`` act on the updates ``value − origin``.
        """
        replies = self.to_coordinator(name, value)
        mean = None if replies is None else self._aggregate(replies, weights, origin, rule)
        return self.from_coordinator(f"mean_{name}", mean, like=value)

    def _aggregate(
        self, replies: Tensor, weights: np.ndarray | None, origin: Tensor | None, rule: RobustAggregator | None
    ) -> Tensor:
        """Do the coordinator's part of ``average``, from (agents, trials, size) to (1, trials, size)."""
        if self.is_perfect and rule is None:
            if weights is not None:
                replies = replies * replies.new_tensor(weights)[:, None, None]
            return replies.mean(0, keepdim=True)
        heard = self.conditions.attendance(self.round).heard
        if origin is None:
            return mean_of_replies(replies, heard, weights)
        start = self.by_agent(origin)[:1]
        return start + mean_of_updates(replies - start, heard, weights, self.conditions, rule)

    def replies(self, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
        """Return whether each row's reply reaches the coordinator in this round, and the share of all that do."""
        heard = self.conditions.attendance(self.round).heard
        fraction = np.broadcast_to(heard.mean(0), heard.shape)
        return self.as_rows(heard), self.as_rows(fraction).to(dtype)

    def as_rows(self, values: np.ndarray) -> Tensor:
        """Turn (agents, trials) of the whole network into a (rows, 1) column."""
        return torch.as_tensor(values[self.local].reshape(-1, 1), device=self.device)

    # All-reduce

    @cached_property
    def _spanning_tree(self) -> SpanningTree:
        return SpanningTree(self, self.topology.adjacency)

    def sum(self, name: str, value: Tensor, by_coordinator: bool = False) -> Tensor:
        """Return the exact sum over all agents, in every row.

        This all-reduce takes 2(n − 1) messages along a spanning tree. With ``by_coordinator``, or with no graph, it
        goes through the coordinator.

        >>> Network(nx.path_graph(3)).sum("v", torch.tensor([[1.0], [2.0], [4.0]])).T
        tensor([[7., 7., 7.]])
        """
        if self.round and not self.is_perfect:
            raise InputError("An exact sum needs a perfect network, once the rounds have begun.")
        if self.has_graph and not by_coordinator:
            return self._spanning_tree.sum(name, value)
        replies = self.to_coordinator(name, value)
        total = None if replies is None else replies.sum(0, keepdim=True)
        return self.from_coordinator(f"sum_{name}", total, like=value)

    # Recognising the same network, on another rank or in a resumed run

    def require_agreement(self, **facts: object) -> None:
        """Raise an error on every rank, unless all ranks have the same graph, trials and named ``facts``."""
        if self.ranks == 1:
            return
        own_facts = {"agents": self.agents, "trials": self.trials, **facts, "graph": self.graph_digest}
        require_same(self.all_gather(own_facts))

    @property
    def graph_digest(self) -> str:
        """A short hash of the graph and its conditions."""
        if self.is_perfect:
            return self._topology_digest
        return f"{self._topology_digest} {self.schedule_digest(_DIGESTED_ROUNDS)}"

    def schedule_digest(self, rounds: int) -> str:
        """Return a short hash of the conditions, and of the faults that they bring in the first ``rounds``."""
        edges = None
        if self.has_graph:
            recipients, senders = self.topology.adjacency.nonzero()
            edges = EdgeList(senders.astype(np.int64), recipients.astype(np.int64), self.agents)
        return self.conditions.digest(edges, rounds)

    @cached_property
    def _topology_digest(self) -> str:
        return topology_digest(self.topology) if self.has_graph else "none"
