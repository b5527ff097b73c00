"""All-reduce over a spanning tree: partial sums go up to agent 0, and the exact total comes back down."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from dptorch.comm.host import Host
from dptorch.comm.topology import breadth_first_tree


@dataclass(frozen=True)
class _Exchange:
    """This rank's part in the messages between two levels of the tree, which are ordered by sender.

    Attributes:
        senders: The sender of each message that this rank sends.
        recipients: The recipient of each of those.
        sender_rows: The position of each of those senders among the local agents.
        recipient_rows: For each message that this rank receives, its recipient's position among the local agents.
        messages_to: For each rank, which of the sent messages go to it.
        messages_from: For each rank, how many messages come from it.
    """

    senders: np.ndarray
    recipients: np.ndarray
    sender_rows: Tensor
    recipient_rows: Tensor
    messages_to: dict[int, Tensor]
    messages_from: dict[int, int]


class SpanningTree:
    """The breadth-first tree of a graph, rooted at agent 0.

    ``adjacency[i, j]`` is 1 when j sends to i. A directed graph has one tree for the way up, and another for the way
    down.
    """

    def __init__(self, network: Host, adjacency: sp.csr_array) -> None:
        self.network = network
        levels_up = reversed(_levels(adjacency))
        levels_down = _levels(sp.csr_array(adjacency.T))
        self._way_up = [self._plan(agents, parents) for agents, parents in levels_up]
        self._way_down = [self._plan(parents, agents) for agents, parents in levels_down]

    def _plan(self, senders: np.ndarray, recipients: np.ndarray) -> _Exchange:
        """Return this rank's part in the messages from ``senders`` to ``recipients``."""
        network = self.network
        order = np.argsort(senders, kind="stable")
        senders = senders[order]
        recipients = recipients[order]
        is_sent = network.rank_of(senders) == network.rank
        is_received = network.rank_of(recipients) == network.rank
        destinations = network.rank_of(recipients[is_sent])
        sources = network.rank_of(senders[is_received])

        def tensor(values: np.ndarray) -> Tensor:
            return torch.as_tensor(values, device=network.device)

        return _Exchange(
            senders=senders[is_sent],
            recipients=recipients[is_sent],
            sender_rows=tensor(senders[is_sent] - network.local.start),
            recipient_rows=tensor(recipients[is_received] - network.local.start),
            messages_to={rank: tensor(np.flatnonzero(destinations == rank)) for rank in set(destinations.tolist())},
            messages_from={rank: int((sources == rank).sum()) for rank in set(sources.tolist())},
        )

    def sum(self, name: str, value: Tensor) -> Tensor:
        """Return (rows, size), in which every row holds its trial's total, the same to the last bit."""
        sums = self.network.by_agent(value).clone()
        for exchange in self._way_up:
            sums.index_add_(0, exchange.recipient_rows, self._send(name, exchange, sums))
        for exchange in self._way_down:
            sums.index_copy_(0, exchange.recipient_rows, self._send(f"sum_{name}", exchange, sums))
        return sums.view(value.shape)

    def _send(self, name: str, exchange: _Exchange, sums: Tensor) -> Tensor:
        """Send the senders' ``sums``, and return those that reach the local agents."""
        network = self.network
        payload = sums.index_select(0, exchange.sender_rows)
        if len(payload):
            payload = network.run_hooks(name, exchange.senders, exchange.recipients, payload, np.arange(len(payload)))
        if network.ranks == 1:
            return payload
        return network.route(payload, exchange.messages_to, exchange.messages_from)


def tree_depth(adjacency: sp.csr_array) -> int:
    """Return the number of hops from the farthest agent to agent 0."""
    distances, _ = breadth_first_tree(adjacency)
    return int(distances.max())


def _levels(links: sp.csr_array) -> list[tuple[np.ndarray, np.ndarray]]:
    """Return the agents at each distance from agent 0, from 1 up, with their parents."""
    distances, parents = breadth_first_tree(links)
    by_distance = np.argsort(distances, kind="stable")
    level_starts = np.flatnonzero(np.diff(distances[by_distance])) + 1
    _root, *levels = np.split(by_distance, level_starts)
    return [(agents, parents[agents].astype(np.int64)) for agents in levels]
