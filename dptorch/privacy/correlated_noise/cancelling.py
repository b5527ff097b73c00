"""Noise that agents add with opposite signs, so that it cancels in the network's mean."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import Tensor

from dptorch.comm.network import Network
from dptorch.errors import InputError, require_choice
from dptorch.privacy.correlated_noise.exposure import (
    choose_ratio,
    coalition_exposure,
    exposure,
    is_exact,
    pairs_exposure,
)
from dptorch.privacy.correlated_noise.pairwise_terms import EdgeTerms, PairTerms

ADVERSARIES = {
    "agent": "one curious agent that also overhears every link; not a coalition, nor a process with several agents",
    "eavesdropper": "an eavesdropper on every link who holds no agent's keys",
}
_SUMMED_RATIO = 32.0
_TOO_FEW = 1.1  # the graph's edges serve if they expose no more than this times what all pairs would
_PAIRS = "; keys between all pairs"


@dataclass(frozen=True)
class _Keys:
    """``ratio`` is that of an edge, and ``pair_ratio`` that of a pair, if every pair has a key."""

    ratio: float
    exposure: float
    pair_ratio: float | None = None


class CancellingNoise:
    """Agent i draws s·(n_i + r Σ_l ±n_il), where n_il is shared with agent l and r is ``ratio``.

    The noise has covariance s²(I + r²𝓛), with the Laplacian 𝓛 of the agents who share terms. A change at agent i so
    meets the noise multiplier s / √[(I + r²𝓛)⁻¹]_ii. We set s² to the largest such entry that any ``coalition`` leaves
    (see ``exposure``), which makes it 1. This is the idea of DECOR (Allouah and others, 2024).

    With ``gossip_steps`` None the agents' values are summed exactly, so r costs nothing and is large. All pairs share
    terms where the graph is too large for exact accounting, or where an exact sum or a coalition of several finds its
    edges too few. Under gossip, r is then spread over the pairs, so that an agent's shared noise stays as large.
    """

    def __init__(
        self,
        network: Network,
        adversary: str = "agent",
        ratio: float | None = None,
        gossip_steps: int | None = 1,
        seed: int | None = None,
        coalition: int | None = None,
    ) -> None:
        require_choice("adversary", adversary, ADVERSARIES)
        if gossip_steps is not None:
            network.topology.require_undirected("Cancelling noise")
        if ratio is not None and not 0 < ratio <= 64:
            raise InputError(f"ratio must lie in (0, 64], not {ratio}: beyond that, rounding could understate ε.")
        if coalition is not None and coalition not in range(network.agents):
            raise InputError(f"A coalition must leave an agent out: give 0 to {network.agents - 1}, not {coalition}.")
        self._coalition = min(int(adversary == "agent") if coalition is None else coalition, max(network.agents - 1, 1))
        self._network, self._asked, self._gossip_steps, self._seed = network, ratio, gossip_steps, seed
        self.adversary = _adversary(self._coalition, is_summed=gossip_steps is None)
        self._own = network.stream("noise", seed)
        self._adopt(self._on_edges() if self._edges_serve() else self._on_pairs())

    def _edges_serve(self) -> bool:
        network, coalition = self._network, self._coalition
        if network.agents == 1 and network.has_graph:
            return True
        if not network.has_graph or network.topology.directed or not is_exact(network.topology.adjacency, coalition):
            return False
        if self._gossip_steps is not None and coalition <= 1:
            return True
        best = pairs_exposure(network.agents, _SUMMED_RATIO, coalition)
        return coalition_exposure(network.topology.adjacency, _SUMMED_RATIO, coalition) <= _TOO_FEW * best

    def _on_edges(self) -> _Keys:
        topology, coalition = self._network.topology, self._coalition
        sample = np.unique([*np.linspace(0, topology.agents - 1, 12, dtype=int), topology.degrees.argmin()])

        def estimate(ratio: float) -> float:
            if coalition > 1:
                return coalition_exposure(topology.adjacency, ratio, coalition)
            return exposure(topology.adjacency, ratio, bool(coalition), sample)

        ratio = self._asked or (
            choose_ratio(topology, estimate, self._gossip_steps) if self._gossip_steps else _SUMMED_RATIO
        )
        return _Keys(ratio, coalition_exposure(topology.adjacency, ratio, coalition))

    def _on_pairs(self) -> _Keys:
        agents, ratio, spread = self._network.agents, self._asked or _SUMMED_RATIO, 1.0

        def exposure_at(ratio: float) -> float:
            return pairs_exposure(agents, ratio * spread, min(self._coalition, agents - 1))

        if self._gossip_steps is not None:
            topology = self._network.topology
            spread = math.sqrt(topology.degrees.mean() / (agents - 1))
            ratio = self._asked or choose_ratio(topology, exposure_at, self._gossip_steps)
        return _Keys(ratio, exposure_at(ratio), ratio * spread)

    def _adopt(self, keys: _Keys) -> None:
        self._keys = keys
        self._shared = (PairTerms if keys.pair_ratio else EdgeTerms)(self._network, self._seed)

    def follow(self, description: str) -> None:
        """Before a state is loaded. Earlier releases used the edges of any graph, with a bound from neighbourhoods."""
        was_on_edges = description.startswith("cancelling") and _PAIRS not in description
        if was_on_edges and self._keys.pair_ratio and self._gossip_steps is not None and self._coalition <= 1:
            self._adopt(self._on_edges())

    @property
    def ratio(self) -> float:
        return self._keys.ratio

    @property
    def scale(self) -> float:
        return math.sqrt(self._keys.exposure)

    @property
    def average_deviation(self) -> float:
        return self.scale / math.sqrt(self._network.agents)

    @property
    def description(self) -> str:
        return f"cancelling (ratio {self.ratio:.6g}, scale {self.scale:.6g}{_PAIRS if self._keys.pair_ratio else ''})"

    def draw(self, size: int) -> Tensor:
        return self._shared.add(self._own.normal(size), self._keys.pair_ratio or self.ratio) * self.scale

    def state_dict(self) -> dict[str, Any]:
        return {"own": self._own.state_dict(), "shared": [stream.state_dict() for stream in self._shared.streams]}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._own.load_state_dict(state["own"])
        for stream, saved in zip(self._shared.streams, state["shared"], strict=True):
            stream.load_state_dict(saved)


def _adversary(coalition: int, is_summed: bool) -> str:
    server = ", together with any coordinator" if is_summed else ""
    if coalition <= 1:
        first, *rest = ADVERSARIES["agent" if coalition else "eavesdropper"].split(";")
        return ";".join([first + server, *rest])
    return (
        f"a coalition of up to {coalition} curious agents that also overhears every link{server}; a process counts as "
        "all the agents that it hosts"
    )
