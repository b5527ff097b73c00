"""A channel that sends compressed changes to a public copy of each stream."""

from functools import cache

import numpy as np
import torch
from torch import Tensor

from dptorch._utils.arrays import MatrixLike
from dptorch.comm.channels.channel import Channel
from dptorch.comm.compression import Compressor, Draws
from dptorch.comm.host import Host
from dptorch.comm.network_conditions import Conditions
from dptorch.errors import InputError


class CompressedChannel(Channel):
    """In ``dgd`` this is CHOCO-SGD (Koloskova and others), and in ``diging`` BEER (Zhao and others).

    A rank holds its neighbours' copies themselves. A running total of their mix would drift in float32.
    """

    def __init__(self, network: Host, matrix: MatrixLike, conditions: Conditions, compressor: Compressor) -> None:
        super().__init__(network, matrix)
        self.conditions, self.compressor = conditions, compressor
        first = int(np.searchsorted(self.heard_agents, network.local.start))
        self._own = slice(first, first + len(network.local))

    def mix(self, **values: Tensor) -> list[Tensor]:
        return [self._mix(name, self.network.by_agent(value)) for name, value in values.items()]

    def _mix(self, name: str, own: Tensor) -> Tensor:
        network, memory, stream = self.network, self.conditions.memory, self.conditions.stream_name(name)
        copies = memory[stream] if stream in memory else own.new_zeros(len(self.heard_agents), *own.shape[1:])
        draws = cache(lambda: self.conditions.uniform(stream, network.round, network.agents, own.shape[2]))

        def draws_of(agents: np.ndarray) -> Draws:
            return lambda: torch.as_tensor(draws()[agents], device=own.device).flatten(0, 1)

        encoded = self._encoded(name, own - copies[self._own], draws_of(self.heard_agents[self._own]))
        (heard,) = self._route([encoded], self._agents_to, self._agents_from)
        copies = memory[stream] = copies + self._decoded(heard, copies, draws_of(self.heard_agents))
        gamma, totals = self.compressor.gamma or self.compressor.default_gamma(own.shape[2]), self.row_sums(own.dtype)
        pull = (self._operator @ copies.flatten(1)).view(own.shape) - totals * copies[self._own]
        return torch.add(totals * own, pull, alpha=gamma).view(network.rows, -1)

    def _encoded(self, name: str, change: Tensor, draws: Draws) -> Tensor:
        """Hooks see what the bytes stand for, and what they return is encoded in its turn."""
        encoded = self.compressor.encode(change.flatten(0, 1), draws).unflatten(0, change.shape[:2])
        if not self.network.hooks:
            return encoded
        meant, size = self._decoded(encoded, change, draws), encoded[0, 0].nbytes
        said = self.network.run_hooks(name, *self._outgoing_ends, meant, self._index_by_agent, size=size)
        return encoded if said is meant else self.compressor.encode(said.flatten(0, 1), draws).view_as(encoded)

    def _decoded(self, encoded: Tensor, like: Tensor, draws: Draws) -> Tensor:
        return self.compressor.decode(encoded.flatten(0, 1), like.flatten(0, 1), draws).to(like).view_as(like)

    def _exchange(self, values: dict[str, Tensor]) -> tuple[list[Tensor], list[Tensor]]:
        raise InputError("Compression applies to mixing, and this algorithm sends each neighbour a value of its own.")
