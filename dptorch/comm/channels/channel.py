"""Messages along the non-zero entries of a sparse matrix. The same code serves both backends."""

from collections.abc import Mapping
from functools import cached_property
from typing import cast

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from dptorch._utils.arrays import MatrixLike
from dptorch._utils.random_streams import Stream
from dptorch._utils.sparse import SparseMatrix
from dptorch.comm.hooks import TrafficMeter
from dptorch.comm.host import Host
from dptorch.comm.topology import off_diagonal


class Channel:
    """The edges j → i on which ``matrix[i, j]`` is not zero, ordered by sender and then by recipient.

    Values held by agents have shape (rows, size). Values on edges have shape (edges, trials, size) and
    cover this process's ``outgoing`` or ``incoming`` edges.
    """

    def __init__(self, network: Host, matrix: MatrixLike) -> None:
        self.network, self.matrix = network, sp.csr_array(matrix)
        by_sender = sp.csr_array(off_diagonal(self.matrix).T).sorted_indices()
        self.senders, self.recipients = (ends.astype(np.int64) for ends in by_sender.nonzero())
        first, stop = network.local.start, network.local.stop
        self.outgoing = np.arange(by_sender.indptr[first], by_sender.indptr[stop])
        self.incoming = np.flatnonzero((self.recipients >= first) & (self.recipients < stop))
        self._sent = self.senders[self.outgoing], self.recipients[self.outgoing]
        self._sender_rows = self._sent[0] - first
        self._edge_rows = np.arange(len(self.outgoing))
        self.sender_rows = self._tensor(self._sender_rows)
        self.recipient_rows = self._tensor(self.recipients[self.incoming] - first)

        heard = self.heard_agents = np.union1d(self.senders[self.incoming], np.arange(first, stop))
        self._operator = SparseMatrix(self.matrix[first:stop][:, heard])
        to_rank = network.rank_of(self._sent[1])
        peers = np.unique(to_rank)
        self._edges_to = {int(peer): self._tensor(np.flatnonzero(to_rank == peer)) for peer in peers}
        self._agents_to: dict[int, Tensor | slice] = {
            peer: self.sender_rows[edges].unique() for peer, edges in self._edges_to.items()
        }
        self._agents_to[network.rank] = slice(None)
        self._edges_from = _counts(network.rank_of(self.senders[self.incoming]))
        self._agents_from = _counts(network.rank_of(heard))

    def _tensor(self, array: np.ndarray) -> Tensor:
        return torch.as_tensor(array, device=self.network.device)

    def mix(self, **values: Tensor) -> list[Tensor]:
        """Send each named value to the neighbours, all in one exchange, and return ``matrix @ value``."""
        network, mixed = self.network, []
        if network.ranks == 1 and network.trials == 1 and not network.has_other_hooks:
            return [self._mix_plainly(value) for value in values.values()]
        own = [network.by_agent(value) for value in values.values()]
        sent = [
            network.run_hooks(name, *self._sent, payload, self._sender_rows)
            for name, payload in zip(values, own, strict=True)
        ]
        heard = self._route(sent, self._agents_to, self._agents_from)
        for kept, payload, everyone in zip(own, sent, heard, strict=True):
            result = self._operator @ everyone.flatten(1)
            if payload is not kept and network.hooks_keep_the_mean:
                result += (self.row_sums(kept.dtype) * (kept - payload)).flatten(1)
            elif payload is not kept:
                result += (self.on_diagonal(self.matrix, kept.dtype) * (kept - payload)).flatten(1)
            mixed.append(result.view(network.rows, -1))
        return mixed

    def _mix_plainly(self, value: Tensor) -> Tensor:
        """With nothing to route or to show to a hook. On a few agents, that would take longer than the product."""
        value = value if value.dim() == 2 else value.reshape(self.network.rows, -1)
        for meter in self.network.hooks:
            cast(TrafficMeter, meter).add(len(self._sender_rows), value.shape[1] * value.element_size())
        return self._operator @ value

    def send(self, **values: Tensor) -> list[Tensor]:
        """Send a value of its own along each outgoing edge; return what arrives on each incoming edge."""
        return self._exchange(values)[1] if values else []

    def deliver(self, name: str, values: Tensor) -> tuple[Tensor, Tensor]:
        """``send`` for one value, with a mask of the edges on which it has just arrived."""
        return self.send(**{name: values})[0], values.new_ones((), dtype=torch.bool)

    def share_out(self, name: str, shares: Tensor, **others: Tensor) -> tuple[Tensor, list[Tensor]]:
        """Send ``shares`` of a quantity whose total must be kept. Returns what each agent gains, and the ``others``."""
        (*_, sent), (*heard, arrived) = self._exchange({**others, name: shares})
        gained = self.sum_incoming(arrived)
        if sent is not shares and self.network.hooks_keep_the_mean:
            gained += self._sum(shares - sent, self.sender_rows)
        return gained, heard

    def _exchange(self, values: dict[str, Tensor]) -> tuple[list[Tensor], list[Tensor]]:
        sent = [self.network.run_hooks(name, *self._sent, v, self._edge_rows) for name, v in values.items()]
        return sent, self._route(sent, self._edges_to, self._edges_from)

    def _route(
        self, sent: list[Tensor], rows_to: Mapping[int, Tensor | slice], rows_from: dict[int, int]
    ) -> list[Tensor]:
        network = self.network
        if network.ranks == 1:
            return sent
        packed = torch.cat(sent, dim=2) if len(sent) > 1 else sent[0]
        everything = network.route(packed, rows_to, rows_from)
        return list(everything.split([part.shape[2] for part in sent], dim=2))

    def sum_incoming(self, values: Tensor) -> Tensor:
        """Add up values on incoming edges at their recipients: (agents, trials, size)."""
        return self._sum(values, self.recipient_rows)

    def _sum(self, values: Tensor, rows: Tensor) -> Tensor:
        return values.new_zeros(len(self.network.local), *values.shape[1:]).index_add_(0, rows, values)

    def on_edges(self, matrix: sp.csr_array, edges: np.ndarray, dtype: torch.dtype) -> Tensor:
        """The entries of ``matrix`` on the given edges: (edges, 1, 1)."""
        entries = matrix[self.recipients[edges], self.senders[edges]] if len(edges) else np.zeros(0)
        return self._tensor(entries).to(dtype).view(-1, 1, 1)

    def on_diagonal(self, matrix: sp.csr_array, dtype: torch.dtype) -> Tensor:
        """The local agents' entries on the diagonal of ``matrix``: (agents, 1, 1)."""
        return self._tensor(matrix.diagonal()[self.network.local]).to(dtype).view(-1, 1, 1)

    def row_sums(self, dtype: torch.dtype) -> Tensor:
        """Of the local agents: (agents, 1, 1)."""
        return self._row_sums.to(dtype)

    @cached_property
    def _row_sums(self) -> Tensor:
        return self._tensor(self.matrix.sum(axis=1)[self.network.local].round(12)).view(-1, 1, 1)

    @cached_property
    def opposite(self) -> Tensor:
        """On an undirected graph: for each outgoing edge, the place of its opposite among the incoming ones."""
        return self.recipient_rows.argsort(stable=True)

    @cached_property
    def _rank_by_recipient(self) -> Tensor:
        return self.recipient_rows.argsort(stable=True).argsort()

    def edge_stream(self, purpose: str, seed: int | None, incoming: bool = False) -> Stream:
        """A random stream with one slot for each edge, owned by its sender or else its recipient."""
        ends, edges = (self.recipients, self.incoming) if incoming else (self.senders, self.outgoing)
        first = int((ends < self.network.local.start).sum())
        return Stream(purpose, seed, range(first, first + len(edges)), len(ends))

    def random_shares(self, stream: Stream, own: Tensor, incoming: bool = False) -> tuple[Tensor, Tensor]:
        """Positive weights on each agent's edges and on itself that sum to 1.

        ``own`` holds one uniform draw for each agent, (agents, trials, size); ``stream`` draws the edges'.
        """
        rows = self.recipient_rows if incoming else self.sender_rows
        on_edges = stream.uniform(*own.shape[1:]).to(own)
        if incoming:
            on_edges = on_edges[self._rank_by_recipient]
        totals = self._sum(on_edges, rows) + own
        return on_edges / totals[rows], own / totals


def _counts(ranks: np.ndarray) -> dict[int, int]:
    values, counts = np.unique(ranks, return_counts=True)
    return dict(zip(values.tolist(), counts.tolist(), strict=True))
