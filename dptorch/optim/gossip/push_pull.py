"""Push-pull (AB) gradient tracking on directed graphs."""

import math
from typing import Unpack

import numpy as np
from torch import Tensor

from dptorch._utils.key import Key
from dptorch.comm.network import Network
from dptorch.comm.topology import Topology
from dptorch.optim.base.defaults import Settings, usable_gap
from dptorch.optim.base.optimizer import add_scaled
from dptorch.optim.base.options import (
    Closure,
    GradientOptions,
    Params,
)
from dptorch.optim.base.traits import OUTAGES, Traits
from dptorch.optim.gossip.base import GradientMethod

_LONGEST_STEP = 0.12  # leaves room for private weights
_EIGENVALUES_UP_TO = 200  # agents


class PushPull(GradientMethod):
    """Agents pull x with row-stochastic weights R, and push y with column-stochastic weights C.

        x⁺ = Rx − λy,    y⁺ = C(y + g⁺ − g),    y⁰ = g⁰

    Weights are equal shares. With ``private_weights`` each agent draws its row of R and its column of C
    anew in each round, and tells no one. The graph need only be strongly connected.

    On a faulty network it pulls the last x heard, and its shares travel as running sums (Tian and others), so none is
    lost for good. That needs every edge to deliver again and again.

    Args:
        private_weights: Draw the weights anew in each round.
    """

    traits = Traits(links="directed", messages="2", exact=True, message_form="pushed shares", survives=OUTAGES)
    config_keys = {"private_weights": Key(bool, "Draw private mixing weights in each round", False)}

    def __init__(
        self,
        params: Params,
        network: Network,
        lr: float = 0.1,
        *,
        private_weights: bool = False,
        **options: Unpack[GradientOptions],
    ) -> None:
        super().__init__(params, network, lr, **options)
        topology, dtype = network.topology, self.flat().dtype
        self.private_weights = private_weights
        channel = self._channel = network.channel(topology.adjacency)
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

    @classmethod
    def stable_step(cls, topology: Topology, settings: Settings) -> float:
        return _stable_step(topology)

    def _weights(self, side: str, like: Tensor) -> tuple[Tensor, Tensor]:
        """On the edges, and on the diagonal."""
        if not self.private_weights:
            return self._equal[side]
        own = self.network.by_agent(self.streams["own"].uniform(1)).to(like)
        return self._channel.random_shares(self.streams[side], own, incoming=side == "pull")

    def update(self, x: Tensor, closure: Closure) -> Tensor:
        channel = self._channel
        tracker = gradient = self.network.by_agent(self.subgradient(x, closure))
        own = self.network.by_agent(x)
        if "correction" in self.memory:
            tracker = gradient + self.memory["correction"]
            pushed, kept = self._weights("push", x)
            gained, (heard,) = channel.share_out("y", pushed * tracker[channel.sender_rows], x=own[channel.sender_rows])
            tracker = kept * tracker + gained
        else:
            (heard,) = channel.send(x=own[channel.sender_rows])
        self.memory["correction"] = tracker - gradient
        pulled, kept = self._weights("pull", x)
        mixed = kept * own + channel.sum_incoming(pulled * heard)
        return add_scaled(mixed.view(x.shape), tracker.view(x.shape), -self.step_size())


def _stable_step(topology: Topology) -> float:
    """Half the longest step at which the rule is stable on f_k = x²/2. Hubs and long directed cycles shorten it."""
    if topology.agents > _EIGENVALUES_UP_TO:  # under half the limits of a star and of a directed ring
        hub = float((topology.degrees.mean() + 1) / (topology.degrees.max() + 1))
        return min(_LONGEST_STEP, hub, usable_gap(topology) ** 1.5 / 2 if topology.directed else 1.0)
    pull, push, eye = topology.row_stochastic.toarray(), topology.column_stochastic.toarray(), np.eye(topology.agents)

    def is_stable(step: float) -> bool:
        round_ = np.block([[pull, -step * eye], [push @ (pull - eye), (1 - step) * push]])
        return bool(np.abs(np.linalg.eigvals(round_)).max() < 1 + 1e-7)

    low, high = 1e-7, 2 * _LONGEST_STEP
    if is_stable(high):
        return _LONGEST_STEP
    while high > 1.2 * low:
        middle = math.sqrt(low * high)
        low, high = (middle, high) if is_stable(middle) else (low, middle)
    return low / 2
