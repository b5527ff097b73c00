"""A channel whose links fail, and whose messages are lost or late."""

from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from dptorch._utils.arrays import MatrixLike
from dptorch._utils.sparse import Reweighted
from dptorch.comm.channels.channel import Channel
from dptorch.comm.host import Host
from dptorch.comm.network_conditions import Conditions, Links
from dptorch.comm.time_varying_graphs import EdgeList


class FaultyChannel(Channel):
    """The weight of a link that is down goes to the diagonal. A value that does not arrive is never read as 0: the
    recipient keeps the last one that it heard, and at first its own. Shares travel as running sums, so that one which
    is lost arrives with the next."""

    def __init__(self, network: Host, matrix: MatrixLike, conditions: Conditions) -> None:
        super().__init__(network, matrix)
        self.conditions, self._edges = conditions, EdgeList(self.senders, self.recipients, network.agents)
        self._entries = self.on_edges(self.matrix, self.incoming, torch.float64)[:, 0].cpu().numpy()
        self._is_mixing = bool(np.allclose(self.matrix.sum(axis=1), 1))
        self._remembers = bool(conditions.names & {"loss", "delay"})
        self._changes = bool(conditions.faults.names - {"loss", "delay"})
        self._weighed: tuple[object, Tensor, Tensor] | None = None
        self._heard_rows = np.searchsorted(self.heard_agents, self.senders[self.incoming])
        self._heard_index = self._tensor(self._heard_rows)
        self._round, self._links = 0, Links(*[np.zeros(0)] * 3)

    @property
    def links(self) -> Links:
        if self._round != self.network.round or not self._round:
            self._round, self._links = self.network.round, self.conditions.links(self.network.round, self._edges)
        return self._links

    def _part(self, by_edge: np.ndarray, edges: np.ndarray) -> np.ndarray:
        return by_edge if self.network.ranks == 1 else by_edge[edges]

    def _mask(self, mask: np.ndarray) -> Tensor:
        found = torch.from_numpy(mask[..., None])
        return found if self.network.device.type == "cpu" else found.to(self.network.device)

    @cached_property
    def _operator_by_trial(self) -> Reweighted:
        """From what was heard, by edge if that is remembered and else by sender, to its recipients."""
        network, trials = self.network, np.arange(self.network.trials)
        sources = np.arange(len(self.incoming)) if self._remembers else self._heard_rows
        rows, columns = (
            (ends[:, None] * len(trials) + trials).ravel()
            for ends in (self.recipients[self.incoming] - network.local.start, sources)
        )
        width = len(self.incoming) if self._remembers else len(self.heard_agents)
        return Reweighted(rows, columns, (network.rows, width * len(trials)))

    def mix(self, **values: Tensor) -> list[Tensor]:
        network, links, mixed = self.network, self.links, []
        own, up = [network.by_agent(value) for value in values.values()], self._part(links.up, self.outgoing)
        said = own
        if (awake := self.conditions.awake(network.round)) is not None:
            said = [value.where(self._mask(awake[network.local]), 0.0) for value in own]
        sent = [
            network.run_hooks(name, *self._outgoing_ends, payload, self._index_by_agent, up)
            for name, payload in zip(values, said, strict=True)
        ]
        arrived = self._route(sent, self._agents_to, self._agents_from)
        for name, kept, payload, heard in zip(values, own, sent, arrived, strict=True):
            if self._remembers:
                on_edges = heard.index_select(0, self._heard_index)
                heard = self._latest(self.conditions.stream_name(name), on_edges, kept)[0]
            totals, diagonal = self._weights(kept.dtype)
            pull = (self._operator_by_trial @ heard.flatten(0, 1)).addcmul_(diagonal, kept.flatten(0, 1))
            mixed.append(pull if payload is kept else pull.addcmul_(totals, (kept - payload).flatten(0, 1)))
        return mixed

    def _weights(self, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
        """Puts this round's into the operator. Returns each row's total on its edges, and what is left for itself."""
        moment = self.network.round if self._changes else 0, dtype
        if self._weighed is None or self._weighed[0] != moment:
            links, entries = self.links, self._entries
            if links.weights is not None and self._is_mixing:
                entries = self._part(links.weights, self.incoming)
            sums = self._operator_by_trial.fill((entries * self._part(links.up, self.incoming)).ravel())
            totals = torch.as_tensor(sums[:, None], dtype=dtype, device=self.network.device)
            self._weighed = (
                moment,
                totals,
                self.row_sums(dtype)[:, 0].repeat_interleave(self.network.trials, 0) - totals,
            )
        return self._weighed[1:]

    def _latest(self, stream: str, arrived: Tensor, first: Tensor) -> tuple[Tensor, Tensor]:
        """The last value heard on each incoming edge, and whether it is new. ``first`` is by agent."""
        conditions, memory = self.conditions, self.conditions.memory
        is_new = self._mask(self._part(self.links.delivered, self.incoming))
        if delay := conditions.faults.delay:
            queue = [*memory.get(f"on the way: {stream}", []), (arrived, is_new)]
            arrived, is_new = queue.pop(0) if len(queue) > delay else (arrived, torch.zeros_like(is_new))
            memory[f"on the way: {stream}"] = queue
            if (awake := conditions.awake(self.network.round)) is not None:
                is_new = is_new & self._mask(awake[self.recipients[self.incoming]])
        before = memory[stream] if stream in memory else first[self.recipient_rows]
        memory[stream] = latest = arrived.where(is_new, before)
        return latest, is_new

    def _pass(self, name: str, stream: str, values: Tensor, first: Tensor) -> tuple[Tensor, Tensor]:
        up = self._part(self.links.up, self.outgoing)
        sent = self.network.run_hooks(
            name, *self._outgoing_ends, values.where(self._mask(up), 0.0), self._index_by_edge, up
        )
        return self._latest(stream, self._route([sent], self._edges_to, self._edges_from)[0], first)

    def deliver(self, name: str, values: Tensor) -> tuple[Tensor, Tensor]:
        first = values[self._tensor(np.searchsorted(self._index_by_agent, np.arange(len(self.network.local))))]
        return self._pass(name, self.conditions.stream_name(name), values, first)

    def send(self, **values: Tensor) -> list[Tensor]:
        return [self.deliver(name, value)[0] for name, value in values.items()]

    def share_out(self, name: str, shares: Tensor, **others: Tensor) -> tuple[Tensor, list[Tensor]]:
        heard, memory, stream = self.send(**others), self.conditions.memory, self.conditions.stream_name(name)
        if (awake := self.conditions.awake(self.network.round)) is not None:
            shares = shares.where(self._mask(awake[self._outgoing_ends[0]]), 0.0)
        total = memory[f"sum of {stream}"] = memory.get(f"sum of {stream}", 0) + shares
        before, nothing = memory.get(stream, 0), shares.new_zeros(len(self.network.local), *shares.shape[1:])
        return self.sum_incoming(self._pass(name, stream, total, nothing)[0] - before), heard
