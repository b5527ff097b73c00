"""Push-pull (AB) gradient tracking on directed graphs."""

from typing import Any

from torch import Tensor

from dptorch.comm.channel import Channel
from dptorch.comm.network import Network
from dptorch.optim.base import Params, add_scaled
from dptorch.optim.gossip import GradientMethod


class PushPull(GradientMethod):
    """Agents pull x with row-stochastic weights R, and push y with column-stochastic weights C.

        x⁺ = Rx − λy,    y⁺ = C(y + g⁺ − g),    y⁰ = g⁰

    Weights are equal shares. With ``private_weights`` each agent draws its row of R and its column of C
    anew in each round, and tells no one. The graph need only be strongly connected.
    """

    needs_symmetry = False

    def __init__(
        self, params: Params, network: Network, lr: float = 0.1, *, private_weights: bool = False, **options: Any
    ) -> None:
        super().__init__(params, network, lr, **options)
        topology, dtype = network.topology, self.flat().dtype
        self.private_weights = private_weights
        channel = self._channel = Channel(network, topology.adjacency)
        self._equal = {
            side: (channel.on_edges(matrix, edges, dtype), channel.on_diagonal(matrix, dtype))
            for side, matrix, edges in [
                ("pull", topology.row_stochastic, channel.incoming),
                ("push", topology.column_stochastic, channel.outgoing),
            ]
        }
        self.streams["own"] = network.stream("own weights", self.seed)
        for side in self._equal:
            self.streams[side] = channel.edge_stream(side, self.seed, incoming=side == "pull")

    def _weights(self, side: str, like: Tensor) -> tuple[Tensor, Tensor]:
        """On the edges, and on the diagonal."""
        if not self.private_weights:
            return self._equal[side]
        own = self.network.by_agent(self.streams["own"].uniform(1)).to(like)
        return self._channel.random_shares(self.streams[side], own, incoming=side == "pull")

    def update(self, x: Tensor, closure: Any) -> Tensor:
        channel = self._channel
        tracker = gradient = self.network.by_agent(self.subgradient(x, closure))
        own = self.network.by_agent(x)
        if "correction" in self.memory:
            tracker = gradient + self.memory["correction"]
            pushed, kept = self._weights("push", x)
            heard, shares = channel.send(x=own[channel.sender_rows], y=pushed * tracker[channel.sender_rows])
            tracker = kept * tracker + channel.sum_incoming(shares)
        else:
            (heard,) = channel.send(x=own[channel.sender_rows])
        self.memory["correction"] = tracker - gradient
        pulled, kept = self._weights("pull", x)
        mixed = kept * own + channel.sum_incoming(pulled * heard)
        return add_scaled(mixed.view(x.shape), tracker.view(x.shape), -self.step_size())
