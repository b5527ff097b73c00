"""The channel that sends compressed changes to a public copy of each stream."""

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
    """A channel that mixes values V through their public copies H, with a compressor Q:

        H_i ← H_i + Q(V_i − H_i)
        V_i ← V_i + γ Σ_j w_ij (H_j − H_i)

    In ``dgd`` this gives CHOCO-SGD (Koloskova, Stich and Jaggi, 2019, https://arxiv.org/abs/1902.00340), and in
    ``diging`` BEER (Zhao and others, "BEER: Fast O(1/T) Rate for Decentralized Nonconvex Optimization with
    Communication Compression", 2022).

    A rank holds its neighbours' copies themselves, since a running total of their mix would drift in float32.
    """

    def __init__(self, network: Host, matrix: MatrixLike, conditions: Conditions, compressor: Compressor) -> None:
        super().__init__(network, matrix)
        self.conditions = conditions
        self.compressor = compressor
        first = int(np.searchsorted(self.heard_agents, network.local.start))
        self._local_rows = slice(first, first + len(network.local))  # among the ``heard_agents``

    def mix(self, **values: Tensor) -> list[Tensor]:
        return [self._mix_one(name, self.network.by_agent(value)) for name, value in values.items()]

    def _mix_one(self, name: str, own: Tensor) -> Tensor:
        """Update the public copies of one stream, and mix ``own`` by them."""
        stream = self.conditions.stream_name(name)
        copies = self._update_copies(name, stream, own)
        gamma = self.compressor.gamma or self.compressor.default_gamma(own.shape[2])
        row_sums = self.row_sums(own.dtype)
        mixed_copies = (self._operator @ copies.flatten(1)).view(own.shape)
        pull = mixed_copies - row_sums * copies[self._local_rows]
        return torch.add(row_sums * own, pull, alpha=gamma).view(self.network.rows, -1)

    def _update_copies(self, name: str, stream: str, own: Tensor) -> Tensor:
        """Exchange the compressed changes, and return the new public copies of all the ``heard_agents``."""
        network = self.network
        memory = self.conditions.memory
        copies = memory[stream] if stream in memory else own.new_zeros(len(self.heard_agents), *own.shape[1:])

        # The draws are made only if the compressor asks for them, and then only once.
        all_draws = cache(lambda: self.conditions.uniform(stream, network.round, network.agents, own.shape[2]))

        def draws_of(agents: np.ndarray) -> Draws:
            return lambda: torch.as_tensor(all_draws()[agents], device=own.device).flatten(0, 1)

        change = own - copies[self._local_rows]
        encoded = self._encode_and_run_hooks(name, change, draws_of(self.heard_agents[self._local_rows]))
        (arrived,) = self._route([encoded], self._agents_to, self._agents_from)
        memory[stream] = copies + self._decode(arrived, copies, draws_of(self.heard_agents))
        return memory[stream]

    def _encode_and_run_hooks(self, name: str, change: Tensor, draws: Draws) -> Tensor:
        """Return the bytes to send. Hooks see what those stand for, and what they return is encoded in its turn."""
        encoded = self.compressor.encode(change.flatten(0, 1), draws).unflatten(0, change.shape[:2])
        if not self.network.hooks and not self._overrides_run_hooks:
            return encoded
        decoded = self._decode(encoded, change, draws)
        size = encoded[0, 0].nbytes
        payload = self.network.run_hooks(name, *self._outgoing_ends, decoded, self._index_by_agent, size=size)
        if payload is decoded:
            return encoded
        return self.compressor.encode(payload.flatten(0, 1), draws).view_as(encoded)

    def _decode(self, encoded: Tensor, like: Tensor, draws: Draws) -> Tensor:
        decoded = self.compressor.decode(encoded.flatten(0, 1), like.flatten(0, 1), draws)
        return decoded.to(like).view_as(like)

    def _exchange(self, values: dict[str, Tensor]) -> tuple[list[Tensor], list[Tensor]]:
        raise InputError("Compression applies to mixing, and this algorithm sends each neighbour a value of its own.")
