"""An exact sum over a spanning tree: up to agent 0, and back down."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from dptorch.comm.host import Host
from dptorch.comm.topology import hops_from_the_first


@dataclass(frozen=True)
class _Level:
    """One exchange's messages, ordered by sender. Rows count from this process's first agent."""

    senders: np.ndarray  # of the messages that this process sends
    recipients: np.ndarray
    sender_rows: Tensor
    recipient_rows: Tensor  # of the messages that it receives
    sent_to: dict[int, Tensor]  # by rank
    received_from: dict[int, int]


class Tree:
    """Breadth first. ``adjacency[i, j]`` is 1 when j sends to i; a directed graph has one tree for each way."""

    def __init__(self, network: Host, adjacency: sp.csr_array) -> None:
        self.network = network
        self._up = [self._level(agents, parents) for agents, parents in reversed(_layers(adjacency))]
        self._down = [self._level(parents, agents) for agents, parents in _layers(sp.csr_array(adjacency.T))]

    def _level(self, senders: np.ndarray, recipients: np.ndarray) -> _Level:
        network, order = self.network, np.argsort(senders, kind="stable")
        senders, recipients = senders[order], recipients[order]
        source, destination = network.rank_of(senders), network.rank_of(recipients)
        own, heard = source == network.rank, destination == network.rank

        def tensor(values: np.ndarray) -> Tensor:
            return torch.as_tensor(values, device=network.device)

        return _Level(
            senders[own],
            recipients[own],
            tensor(senders[own] - network.local.start),
            tensor(recipients[heard] - network.local.start),
            {rank: tensor(np.flatnonzero(destination[own] == rank)) for rank in set(destination[own].tolist())},
            {rank: int((source[heard] == rank).sum()) for rank in set(source[heard].tolist())},
        )

    def sum(self, name: str, value: Tensor) -> Tensor:
        """(rows, size): every row gets its trial's total, the same to the last bit."""
        held = self.network.by_agent(value).clone()
        for level in self._up:
            held.index_add_(0, level.recipient_rows, self._pass(name, level, held))
        for level in self._down:
            held.index_copy_(0, level.recipient_rows, self._pass(f"sum_{name}", level, held))
        return held.view(value.shape)

    def _pass(self, name: str, level: _Level, held: Tensor) -> Tensor:
        network, sent = self.network, held.index_select(0, level.sender_rows)
        if len(sent):
            sent = network.run_hooks(name, level.senders, level.recipients, sent, np.arange(len(sent)))
        return sent if network.ranks == 1 else network.route(sent, level.sent_to, level.received_from)


def tree_depth(adjacency: sp.csr_array) -> int:
    return int(hops_from_the_first(adjacency)[0].max())


def _layers(links: sp.csr_array) -> list[tuple[np.ndarray, np.ndarray]]:
    """The agents at each distance from agent 0, from 1 up, with their parents."""
    distances, parents = hops_from_the_first(links)
    order = np.argsort(distances, kind="stable")
    layers = np.split(order, np.flatnonzero(np.diff(distances[order])) + 1)[1:]
    return [(agents, parents[agents].astype(np.int64)) for agents in layers]
