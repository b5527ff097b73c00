"""The channel of a perfect network, which sends messages along the non-zero entries of a sparse matrix."""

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

_ROW_SUM_DECIMALS = 12  # rounding to these makes each row of a stochastic matrix sum to exactly 1


class Channel:
    """A channel over the edges j → i on which ``matrix[i, j]`` is not zero, in one process or in several.

    ``mix`` sends all of an agent's neighbours the same value. ``send``, ``deliver`` and ``share_out`` send a value of
    its own along each edge. Values held by agents have shape (rows, size). Values on edges have shape
    (edges, trials, size), and cover this process's ``outgoing`` or ``incoming`` edges.

    Attributes:
        senders: The sender of each edge of the whole graph. Edges are ordered by sender, and then by recipient.
        recipients: The recipient of each.
        outgoing: The numbers of the edges whose sender is a local agent.
        incoming: The numbers of the edges whose recipient is a local agent.
        sender_rows: For each outgoing edge, its sender's position among the local agents.
        recipient_rows: For each incoming edge, its recipient's position among the local agents.
        heard_agents: The local agents and their in-neighbours, in order. ``mix`` needs their values.
    """

    def __init__(self, network: Host, matrix: MatrixLike) -> None:
        self.network = network
        self.matrix = sp.csr_array(matrix)
        first, stop = network.local.start, network.local.stop

        by_sender = sp.csr_array(off_diagonal(self.matrix).T).sorted_indices()
        self.senders, self.recipients = (ends.astype(np.int64) for ends in by_sender.nonzero())
        self.outgoing = np.arange(by_sender.indptr[first], by_sender.indptr[stop])
        self.incoming = np.flatnonzero((self.recipients >= first) & (self.recipients < stop))
        outgoing_senders = self.senders[self.outgoing]
        self._outgoing_ends = (outgoing_senders, self.recipients[self.outgoing])  # as ``run_hooks`` takes them

        # These are ``Messages.index``, for a payload that has a value for each local agent, or for each outgoing edge.
        self._index_by_agent = outgoing_senders - first
        self._index_by_edge = np.arange(len(self.outgoing))
        self.sender_rows = self._tensor(self._index_by_agent)
        self.recipient_rows = self._tensor(self.recipients[self.incoming] - first)

        self.heard_agents = np.union1d(self.senders[self.incoming], np.arange(first, stop))
        self._operator = SparseMatrix(self.matrix[first:stop][:, self.heard_agents])
        self._plan_routes()
        self._overrides_run_hooks = type(network).run_hooks is not Host.run_hooks
        self._may_mix_directly = network.ranks == 1 and network.trials == 1 and not self._overrides_run_hooks

    def _plan_routes(self) -> None:
        """Find the rows that go to each rank, and count those that come from it, for values by edge and by agent."""
        network = self.network
        destinations = network.rank_of(self.recipients[self.outgoing])
        self._edges_to: dict[int, Tensor] = {}
        self._agents_to: dict[int, Tensor | slice] = {}
        for peer in np.unique(destinations).tolist():
            edges = self._tensor(np.flatnonzero(destinations == peer))
            self._edges_to[peer] = edges
            self._agents_to[peer] = self.sender_rows[edges].unique()
        self._agents_to[network.rank] = slice(None)
        self._edges_from = _count_by_rank(network.rank_of(self.senders[self.incoming]))
        self._agents_from = _count_by_rank(network.rank_of(self.heard_agents))

    def mix(self, **values: Tensor) -> list[Tensor]:
        """Send each named value to the neighbours, all in one exchange, and return ``matrix @ value`` for each."""
        network = self.network
        if self._may_mix_directly and not network.has_other_hooks:
            return [self._mix_directly(value) for value in values.values()]
        held = [network.by_agent(value) for value in values.values()]
        payloads = [
            network.run_hooks(name, *self._outgoing_ends, own, self._index_by_agent)
            for name, own in zip(values, held, strict=True)
        ]
        arrived = self._route(payloads, self._agents_to, self._agents_from)
        results = []
        for own, payload, heard in zip(held, payloads, arrived, strict=True):
            mixed = self._operator @ heard.flatten(1)
            if payload is not own:
                weight = network._hook_correction.weight_in_mix(self, own.dtype)
                mixed += (weight * (own - payload)).flatten(1)
            results.append(mixed.view(network.rows, -1))
        return results

    def _mix_directly(self, value: Tensor) -> Tensor:
        """Return ``matrix @ value`` when there is nothing to route, and no hook but meters.

        On a few agents, building the messages would take longer than the product.
        """
        if value.dim() != 2:
            value = value.reshape(self.network.rows, -1)
        for meter in self.network.hooks:
            cast(TrafficMeter, meter).add(len(self.outgoing), value.shape[1] * value.element_size())
        return self._operator @ value

    def send(self, **values: Tensor) -> list[Tensor]:
        """Send a value of its own along each outgoing edge, and return what arrives on each incoming edge."""
        if not values:
            return []
        _, arrived = self._exchange(values)
        return arrived

    def deliver(self, name: str, values: Tensor) -> tuple[Tensor, Tensor]:
        """Do as ``send`` for one value, and also return a mask of the edges on which it has just arrived."""
        (arrived,) = self.send(**{name: values})
        return arrived, values.new_ones((), dtype=torch.bool)

    def share_out(self, name: str, shares: Tensor, **others: Tensor) -> tuple[Tensor, list[Tensor]]:
        """Send ``shares`` of a quantity whose total must be kept, as in push-sum, and the ``others`` as by ``send``.

        Return what each agent gains, as (agents, trials, size), and the ``others`` that arrive.
        """
        payloads, arrived = self._exchange({**others, name: shares})
        gained = self.sum_incoming(arrived[-1])
        if payloads[-1] is not shares:
            self.network._hook_correction.refund_shares(self, gained, shares, payloads[-1])
        return gained, arrived[:-1]

    def _exchange(self, values: dict[str, Tensor]) -> tuple[list[Tensor], list[Tensor]]:
        """Send named values on edges. Return them as the hooks let them go out, and those that arrive."""
        payloads = [
            self.network.run_hooks(name, *self._outgoing_ends, value, self._index_by_edge)
            for name, value in values.items()
        ]
        return payloads, self._route(payloads, self._edges_to, self._edges_from)

    def _route(
        self, payloads: list[Tensor], rows_to: Mapping[int, Tensor | slice], rows_from: dict[int, int]
    ) -> list[Tensor]:
        """Do ``Host.route`` for several payloads, packed so that each pair of ranks needs one transfer."""
        if self.network.ranks == 1:
            return payloads
        packed = torch.cat(payloads, dim=2) if len(payloads) > 1 else payloads[0]
        arrived = self.network.route(packed, rows_to, rows_from)
        sizes = [payload.shape[2] for payload in payloads]
        return list(arrived.split(sizes, dim=2))

    def sum_incoming(self, values: Tensor) -> Tensor:
        """Add up values on incoming edges at their recipients, as (agents, trials, size)."""
        return self._sum_by_agent(values, self.recipient_rows)

    def sum_outgoing(self, values: Tensor) -> Tensor:
        """Add up values on outgoing edges at their senders, as (agents, trials, size)."""
        return self._sum_by_agent(values, self.sender_rows)

    def _sum_by_agent(self, values: Tensor, rows: Tensor) -> Tensor:
        totals = values.new_zeros(len(self.network.local), *values.shape[1:])
        return totals.index_add_(0, rows, values)

    def on_edges(self, matrix: sp.csr_array, edges: np.ndarray, dtype: torch.dtype) -> Tensor:
        """Return the entries of ``matrix`` on the given edges, as (edges, 1, 1)."""
        entries = matrix[self.recipients[edges], self.senders[edges]] if len(edges) else np.zeros(0)
        return self._tensor(entries).to(dtype).view(-1, 1, 1)

    def on_diagonal(self, matrix: sp.csr_array, dtype: torch.dtype) -> Tensor:
        """Return the local agents' entries on the diagonal of ``matrix``, as (agents, 1, 1)."""
        return self._tensor(matrix.diagonal()[self.network.local]).to(dtype).view(-1, 1, 1)

    def row_sums(self, dtype: torch.dtype) -> Tensor:
        """Return the sums of the local agents' rows of this channel's matrix, as (agents, 1, 1)."""
        return self._row_sums.to(dtype)

    @cached_property
    def _row_sums(self) -> Tensor:
        sums = self.matrix.sum(axis=1)[self.network.local]
        return self._tensor(sums.round(_ROW_SUM_DECIMALS)).view(-1, 1, 1)

    @cached_property
    def opposite(self) -> Tensor:
        """For each outgoing edge i → j of an undirected graph, the position of j → i among the incoming edges."""
        return self.recipient_rows.argsort(stable=True)

    @cached_property
    def _positions_by_recipient(self) -> Tensor:
        """The position that each incoming edge would have if they were ordered by recipient."""
        return self.recipient_rows.argsort(stable=True).argsort()

    def edge_stream(self, purpose: str, seed: int | None, incoming: bool = False) -> Stream:
        """Return a random stream with one slot for each edge. Its sender owns it, or its recipient if ``incoming``."""
        owners = self.recipients if incoming else self.senders
        own_edges = self.incoming if incoming else self.outgoing
        first_slot = int((owners < self.network.local.start).sum())
        return Stream(purpose, seed, range(first_slot, first_slot + len(own_edges)), len(owners))

    def random_shares(self, stream: Stream, own: Tensor, incoming: bool = False) -> tuple[Tensor, Tensor]:
        """Return random positive weights on each agent's edges, and on the agent itself, that sum to 1.

        Args:
            stream: An ``edge_stream``, from which the edges' weights are drawn.
            own: One uniform draw for each agent, as (agents, trials, size).
            incoming: Whether to weigh an agent's incoming edges, and not its outgoing ones.
        """
        rows = self.recipient_rows if incoming else self.sender_rows
        on_edges = stream.uniform(*own.shape[1:]).to(own)
        if incoming:
            on_edges = on_edges[self._positions_by_recipient]
        totals = self._sum_by_agent(on_edges, rows) + own
        return on_edges / totals[rows], own / totals

    def _tensor(self, array: np.ndarray) -> Tensor:
        return torch.as_tensor(array, device=self.network.device)


def _count_by_rank(ranks: np.ndarray) -> dict[int, int]:
    """Return how often each rank occurs."""
    distinct, counts = np.unique(ranks, return_counts=True)
    return dict(zip(distinct.tolist(), counts.tolist(), strict=True))
