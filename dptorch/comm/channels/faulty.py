"""The channel whose links fail or vary in time, and whose messages are lost or delayed."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from dptorch._utils.arrays import MatrixLike
from dptorch._utils.sparse import Reweighted
from dptorch.comm.channels.channel import Channel
from dptorch.comm.fault_schedule import Links
from dptorch.comm.host import Host
from dptorch.comm.network_conditions import Conditions
from dptorch.comm.time_varying_graphs import EdgeList

_UNSEEN_BY_SENDERS = {"loss", "delay"}  # these faults leave the weights as they are


class _RowWeights(NamedTuple):
    """Each row's total weight on the links that are up, and what is left for its own value. Both are (rows, 1)."""

    on_edges: Tensor
    on_itself: Tensor


class FaultyChannel(Channel):
    """A channel that follows the network's schedule of faults.

    The weight of a link that is down goes to the diagonal. A value that does not arrive is never read as 0: the
    recipient keeps the last one that it received, and at first its own. Shares travel as running sums, so that one
    which is lost arrives with the next.
    """

    def __init__(self, network: Host, matrix: MatrixLike, conditions: Conditions) -> None:
        super().__init__(network, matrix)
        self.conditions = conditions
        self._edges = EdgeList(self.senders, self.recipients, network.agents)
        self._fixed_weights = self.on_edges(self.matrix, self.incoming, torch.float64)[:, 0].cpu().numpy()
        self._is_row_stochastic = bool(np.allclose(self.matrix.sum(axis=1), 1))
        self._keeps_last_values = bool(conditions.names & _UNSEEN_BY_SENDERS)
        self._weights_vary = bool(conditions.faults.names - _UNSEEN_BY_SENDERS)
        # For each incoming edge, its sender's position among the ``heard_agents``.
        self._heard_rows = np.searchsorted(self.heard_agents, self.senders[self.incoming])
        self._heard_index = self._tensor(self._heard_rows)
        self._cached_links: tuple[int, Links] | None = None
        self._cached_weights: tuple[tuple[int, torch.dtype], _RowWeights] | None = None

    @property
    def links(self) -> Links:
        """The state of all the graph's edges in this round. It is drawn once, except during set-up."""
        round_ = self.network.round
        if self._cached_links is None or self._cached_links[0] != round_ or round_ == 0:
            self._cached_links = (round_, self.conditions.links(round_, self._edges))
        return self._cached_links[1]

    def mix(self, **values: Tensor) -> list[Tensor]:
        network = self.network
        held = [network.by_agent(value) for value in values.values()]
        offered = held
        awake = self.conditions.awake(network.round)
        if awake is not None:
            offered = [own.where(self._mask(awake[network.local]), 0.0) for own in held]
        is_up = self._select(self.links.up, self.outgoing)
        payloads = [
            network.run_hooks(name, *self._outgoing_ends, value, self._index_by_agent, is_up)
            for name, value in zip(values, offered, strict=True)
        ]
        arrived = self._route(payloads, self._agents_to, self._agents_from)

        results = []
        for name, own, payload, heard in zip(values, held, payloads, arrived, strict=True):
            if self._keeps_last_values:
                on_edges = heard.index_select(0, self._heard_index)
                heard, _ = self._receive(self.conditions.stream_name(name), on_edges, own)
            weights = self._load_weights(own.dtype)
            mixed = self._operator_by_trial @ heard.flatten(0, 1)
            mixed.addcmul_(weights.on_itself, own.flatten(0, 1))
            if payload is not own:  # what a hook has changed stays with the sender
                mixed.addcmul_(weights.on_edges, (own - payload).flatten(0, 1))
            results.append(mixed)
        return results

    @cached_property
    def _operator_by_trial(self) -> Reweighted:
        """The matrix from the values received to their recipients' rows, with an entry for each edge and trial.

        Those values are by edge if each edge keeps its last one, and otherwise by sender.
        """
        network = self.network

        def for_each_trial(positions: np.ndarray) -> np.ndarray:
            return (positions[:, None] * network.trials + np.arange(network.trials)).ravel()

        if self._keeps_last_values:
            source_count = len(self.incoming)
            sources = np.arange(source_count)
        else:
            source_count = len(self.heard_agents)
            sources = self._heard_rows
        recipients = self.recipients[self.incoming] - network.local.start
        shape = (network.rows, source_count * network.trials)
        return Reweighted(for_each_trial(recipients), for_each_trial(sources), shape)

    def _load_weights(self, dtype: torch.dtype) -> _RowWeights:
        """Put this round's weights into ``_operator_by_trial``, unless they are there, and return each row's totals."""
        network = self.network
        key = (network.round if self._weights_vary else 0, dtype)
        if self._cached_weights is None or self._cached_weights[0] != key:
            links = self.links
            weights = self._fixed_weights
            if links.weights is not None and self._is_row_stochastic:
                weights = self._select(links.weights, self.incoming)
            sums = self._operator_by_trial.fill((weights * self._select(links.up, self.incoming)).ravel())
            on_edges = torch.as_tensor(sums[:, None], dtype=dtype, device=network.device)
            row_sums = self.row_sums(dtype)[:, 0].repeat_interleave(network.trials, 0)
            self._cached_weights = (key, _RowWeights(on_edges, row_sums - on_edges))
        return self._cached_weights[1]

    def send(self, **values: Tensor) -> list[Tensor]:
        return [self.deliver(name, value)[0] for name, value in values.items()]

    def deliver(self, name: str, values: Tensor) -> tuple[Tensor, Tensor]:
        """Until an edge has delivered, its recipient reads the value on its own first outgoing edge."""
        first_edges = np.searchsorted(self._index_by_agent, np.arange(len(self.network.local)))
        initial = values[self._tensor(first_edges)]
        return self._send_on_edges(name, self.conditions.stream_name(name), values, initial)

    def share_out(self, name: str, shares: Tensor, **others: Tensor) -> tuple[Tensor, list[Tensor]]:
        """Send the sum of all shares so far. A recipient gains the rise since the last sum that it received."""
        others_arrived = self.send(**others)
        memory = self.conditions.memory
        stream = self.conditions.stream_name(name)
        awake = self.conditions.awake(self.network.round)
        if awake is not None:
            senders, _ = self._outgoing_ends
            shares = shares.where(self._mask(awake[senders]), 0.0)
        running_sum = memory.get(f"sum of {stream}", 0) + shares
        memory[f"sum of {stream}"] = running_sum
        received_before = memory.get(stream, 0)
        zeros = shares.new_zeros(len(self.network.local), *shares.shape[1:])
        received, _ = self._send_on_edges(name, stream, running_sum, zeros)
        return self.sum_incoming(received - received_before), others_arrived

    def _send_on_edges(self, name: str, stream: str, values: Tensor, initial: Tensor) -> tuple[Tensor, Tensor]:
        """Send ``values`` on the outgoing edges that are up, and return what ``_receive`` makes of the incoming."""
        is_up = self._select(self.links.up, self.outgoing)
        payload = values.where(self._mask(is_up), 0.0)
        payload = self.network.run_hooks(name, *self._outgoing_ends, payload, self._index_by_edge, is_up)
        (arrived,) = self._route([payload], self._edges_to, self._edges_from)
        return self._receive(stream, arrived, initial)

    def _receive(self, stream: str, arrived: Tensor, initial: Tensor) -> tuple[Tensor, Tensor]:
        """Apply loss and delay, and return the last value received on each incoming edge, and whether it is new.

        ``initial`` is by agent, and holds what a recipient reads on an edge that has not yet delivered.
        """
        memory = self.conditions.memory
        is_new = self._mask(self._select(self.links.delivered, self.incoming))
        if self.conditions.faults.delay:
            arrived, is_new = self._delay(stream, arrived, is_new)
        previous = memory[stream] if stream in memory else initial[self.recipient_rows]
        memory[stream] = arrived.where(is_new, previous)
        return memory[stream], is_new

    def _delay(self, stream: str, sent: Tensor, is_delivered: Tensor) -> tuple[Tensor, Tensor]:
        """Queue this round's messages, and return those that are due, with their mask. A sleeping agent misses them."""
        conditions = self.conditions
        key = f"on the way: {stream}"
        queue = [*conditions.memory.get(key, []), (sent, is_delivered)]
        if len(queue) > conditions.faults.delay:
            due, is_new = queue.pop(0)
        else:
            due = sent  # only its shape matters
            is_new = torch.zeros_like(is_delivered)
        conditions.memory[key] = queue
        awake = conditions.awake(self.network.round)
        if awake is not None:
            is_new = is_new & self._mask(awake[self.recipients[self.incoming]])
        return due, is_new

    def _select(self, by_edge: np.ndarray, edges: np.ndarray) -> np.ndarray:
        """Return the rows of this rank's outgoing or incoming ``edges``. A single rank has all, and needs no copy."""
        return by_edge if self.network.ranks == 1 else by_edge[edges]

    def _mask(self, mask: np.ndarray) -> Tensor:
        """Turn (count, trials) into a tensor that broadcasts over a message's size."""
        tensor = torch.from_numpy(mask[..., None])
        return tensor if self.network.device.type == "cpu" else tensor.to(self.network.device)
