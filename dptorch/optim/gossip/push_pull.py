"""This module holds push-pull (AB) gradient tracking, for directed graphs."""

import math
from typing import Unpack
from weakref import WeakKeyDictionary

import numpy as np
from torch import Tensor

from dptorch._utils.key import Key
from dptorch.comm.network import Network
from dptorch.comm.topology import Topology
from dptorch.optim.base.defaults import Defaults, Situation
from dptorch.optim.base.optimizer import add_scaled
from dptorch.optim.base.options import Closure, GradientOptions, Params
from dptorch.optim.base.spectrum import usable_gap
from dptorch.optim.base.state import State
from dptorch.optim.base.traits import OUTAGES, Traits
from dptorch.optim.gossip.base import GradientMethod

_LONGEST_STEP = 0.12  # leaves room for private weights
_SHORTEST_STEP = 1e-7  # at which the search for a stable step starts
_SEARCH_RATIO = 1.2  # that search ends when its bounds are this close
_ROUNDING = 1e-7  # one eigenvalue of a round is exactly 1
_MOST_AGENTS_FOR_EIGENVALUES = 200

_searched_steps: WeakKeyDictionary[Topology, float] = WeakKeyDictionary()  # a search may take a second


class PushPull(GradientMethod):
    """Agents pull x with row-stochastic weights R, and push the gradient tracker y with column-stochastic weights C.

        x⁺ = Rx − λy,    y⁺ = C(y + g⁺ − g),    y⁰ = g⁰

    Weights are equal shares. With ``private_weights`` each agent draws its row of R and its column of C
    anew in each round, and tells no one. The graph need only be strongly connected.

    On a faulty network it pulls the last x heard, and its shares travel as running sums (Tian and others), so none is
    lost for good. That needs every edge to deliver again and again.

    Reference: Pu, Shi, Xu and Nedić, "Push-Pull Gradient Methods for Distributed Optimization in Networks", 2021.

    Args:
        private_weights: Draw the weights anew in each round.
    """

    traits = Traits(links="directed", messages="2", exact=True, message_form="pushed shares", survives=OUTAGES)
    config_keys = {"private_weights": Key(bool, "Draw private mixing weights in each round", False)}
    state_spec = {"correction": State("y − g, to which the next gradient is added", tracks_gradients=True)}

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
        self.private_weights = private_weights
        dtype = self.flat().dtype
        channel = network.channel(network.topology.adjacency)
        pull = network.topology.row_stochastic
        push = network.topology.column_stochastic
        self._channel = channel
        self._equal = {
            "pull": (channel.on_edges(pull, channel.incoming, dtype), channel.on_diagonal(pull, dtype)),
            "push": (channel.on_edges(push, channel.outgoing, dtype), channel.on_diagonal(push, dtype)),
        }
        self.streams["own"] = network.stream("own weights", self.seed)
        self.streams["pull"] = channel.edge_stream("pull", self.seed, incoming=True)
        self.streams["push"] = channel.edge_stream("push", self.seed, incoming=False)

    def update(self, x: Tensor, closure: Closure) -> Tensor:
        channel = self._channel
        gradient = self.network.by_agent(self.subgradient(x, closure))
        own = self.network.by_agent(x)
        if "correction" in self.memory:
            tracker = gradient + self.memory["correction"]
            pushed, kept = self._weights("push", x)
            gained, (heard,) = channel.share_out("y", pushed * tracker[channel.sender_rows], x=own[channel.sender_rows])
            tracker = kept * tracker + gained
        else:
            tracker = gradient
            (heard,) = channel.send(x=own[channel.sender_rows])
        self.memory["correction"] = tracker - gradient
        pulled, kept = self._weights("pull", x)
        mixed = kept * own + channel.sum_incoming(pulled * heard)
        return add_scaled(mixed.view(x.shape), tracker.view(x.shape), -self.step_size())

    def _weights(self, side: str, like: Tensor) -> tuple[Tensor, Tensor]:
        """Return this round's weights for ``pull`` or ``push``: those on the edges, and those on the diagonal."""
        if not self.private_weights:
            return self._equal[side]
        own = self.network.by_agent(self.streams["own"].uniform(1)).to(like)
        return self._channel.random_shares(self.streams[side], own, incoming=side == "pull")

    @classmethod
    def choose_defaults(cls, situation: Situation) -> Defaults:
        defaults = super().choose_defaults(situation)
        if situation.topology is not None:
            defaults.stable_step = _stable_step(situation.topology)
        return defaults


def _stable_step(topology: Topology) -> float:
    """Return half the longest step that is stable on f_k = x²/2. Hubs and long directed cycles shorten it."""
    if topology.agents > _MOST_AGENTS_FOR_EIGENVALUES:
        # These stay under half the limits of a star and of a directed ring.
        for_hubs = float((topology.degrees.mean() + 1) / (topology.degrees.max() + 1))
        for_cycles = usable_gap(topology) ** 1.5 / 2 if topology.directed else 1.0
        return min(_LONGEST_STEP, for_hubs, for_cycles)
    if topology not in _searched_steps:
        _searched_steps[topology] = _search_stable_step(topology)
    return _searched_steps[topology]


def _search_stable_step(topology: Topology) -> float:
    """Bisect on the spectral radius of one round, as a linear map of (x, y)."""
    pull = topology.row_stochastic.toarray()
    push = topology.column_stochastic.toarray()
    identity = np.eye(topology.agents)

    def is_stable(step: float) -> bool:
        one_round = np.block([[pull, -step * identity], [push @ (pull - identity), (1 - step) * push]])
        return bool(np.abs(np.linalg.eigvals(one_round)).max() < 1 + _ROUNDING)

    low = _SHORTEST_STEP
    high = 2 * _LONGEST_STEP
    if is_stable(high):
        return _LONGEST_STEP
    while high > _SEARCH_RATIO * low:
        middle = math.sqrt(low * high)
        if is_stable(middle):
            low = middle
        else:
            high = middle
    return low / 2
