"""Pairs of agents add correlated noise with opposite signs, so that it cancels in the network's mean."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import Tensor

from dptorch._compat.mechanism import EarlierNoiseLayout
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

ADVERSARIES = ("agent", "eavesdropper")

_LARGEST_RATIO = 64  # beyond this, rounding could understate ε
_EXACT_SUM_RATIO = 32.0  # an exact sum cancels the shared noise whole, so a large ratio costs nothing
_EDGES_TOLERANCE = 1.1  # the graph's edges suffice if they expose no more than this times what all pairs would
_SAMPLED_AGENTS = 12  # whose exposure stands for a large graph's while the ratio is chosen


@dataclass(frozen=True)
class _Layout:
    """A layout says which agents share noise, and how much.

    Attributes:
        ratio: The ratio r for one edge of the graph.
        exposure: The bound on [(I + r²𝓛)⁻¹]_ii, which becomes s².
        pair_ratio: The ratio for one pair if all pairs share noise, and None if only the graph's edges do.
    """

    ratio: float
    exposure: float
    pair_ratio: float | None = None


class CancellingNoise(EarlierNoiseLayout):
    """This is correlated noise: agent i draws s·(n_i + r Σ_l ±n_il), where it shares n_il with agent l.

    The noise has covariance s²(I + r²𝓛), where 𝓛 is the Laplacian of the agents who share terms. A change at agent i
    so meets the noise multiplier s / √[(I + r²𝓛)⁻¹]_ii. We set s² to the largest such entry that any coalition leaves
    (see ``exposure``), which makes that multiplier at least 1. This is the idea of DECOR (Allouah and others, 2024).

    Terms are shared along the graph's edges. All pairs share them instead where the graph is too large for exact
    accounting, or where an exact sum or a coalition of several finds its edges too few. Under gossip, r is then spread
    over the pairs, so that an agent's shared noise stays as large.

    Args:
        network: The agents' network.
        adversary: A curious ``agent``, or only an ``eavesdropper``.
        ratio: The ratio r of shared to own noise. If None, it is chosen from the graph.
        gossip_steps: The steps of gossip in a round, or None if the agents' values are summed exactly.
        seed: Makes the noise reproducible.
        coalition: The number of curious agents that may collude. It overrides ``adversary``.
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
        if ratio is not None and not 0 < ratio <= _LARGEST_RATIO:
            raise InputError(
                f"ratio must lie in (0, {_LARGEST_RATIO}], not {ratio}: beyond that, rounding could understate ε."
            )
        if coalition is None:
            coalition = 1 if adversary == "agent" else 0
        elif coalition not in range(network.agents):
            raise InputError(f"A coalition must leave an agent out: give 0 to {network.agents - 1}, not {coalition}.")
        self._network = network
        self._coalition = min(coalition, max(network.agents - 1, 1))
        self._given_ratio = ratio
        self._gossip_steps = gossip_steps
        self._seed = seed
        self.adversary = _describe_adversary(self._coalition, is_summed=gossip_steps is None)
        self._own_noise = network.stream("noise", seed)
        self._use(self._layout_on_edges() if self._edges_suffice() else self._layout_on_all_pairs())

    def _edges_suffice(self) -> bool:
        """Return whether to share terms along the graph's edges, and not between all pairs."""
        network = self._network
        if not network.has_graph:
            return False
        if network.agents == 1:
            return True
        if network.topology.directed or not is_exact(network.topology.adjacency, self._coalition):
            return False
        if self._gossip_steps is not None and self._coalition <= 1:
            return True
        on_all_pairs = pairs_exposure(network.agents, _EXACT_SUM_RATIO, self._coalition)
        on_edges = coalition_exposure(network.topology.adjacency, _EXACT_SUM_RATIO, self._coalition)
        return on_edges <= _EDGES_TOLERANCE * on_all_pairs

    def _layout_on_edges(self) -> _Layout:
        """Return the layout in which neighbours share terms. Estimates choose the ratio, and a true bound sets s."""
        topology = self._network.topology
        coalition = self._coalition
        evenly_spaced = np.linspace(0, topology.agents - 1, _SAMPLED_AGENTS, dtype=int)
        sample = np.unique([*evenly_spaced, topology.degrees.argmin()])

        def estimated_exposure(ratio: float) -> float:
            if coalition > 1:
                return coalition_exposure(topology.adjacency, ratio, coalition)
            return exposure(topology.adjacency, ratio, bool(coalition), sample)

        if self._given_ratio:
            ratio = self._given_ratio
        elif self._gossip_steps:
            ratio = choose_ratio(topology, estimated_exposure, self._gossip_steps)
        else:
            ratio = _EXACT_SUM_RATIO
        return _Layout(ratio, coalition_exposure(topology.adjacency, ratio, coalition))

    def _layout_on_all_pairs(self) -> _Layout:
        """Return the layout in which every two agents share a term."""
        agents = self._network.agents
        coalition = min(self._coalition, agents - 1)
        if self._gossip_steps is None:
            ratio = self._given_ratio or _EXACT_SUM_RATIO
            return _Layout(ratio, pairs_exposure(agents, ratio, coalition), float(ratio))

        topology = self._network.topology
        pair_over_edge = math.sqrt(topology.degrees.mean() / (agents - 1))  # keeps an agent's shared variance

        def exposure_at(ratio: float) -> float:
            return pairs_exposure(agents, ratio * pair_over_edge, coalition)

        ratio = self._given_ratio or choose_ratio(topology, exposure_at, self._gossip_steps)
        return _Layout(ratio, exposure_at(ratio), ratio * pair_over_edge)

    def _use(self, layout: _Layout) -> None:
        """Set up the shared terms of ``layout``. Without a seed the ranks agree on keys, so all call this together."""
        self._layout = layout
        terms_class = PairTerms if layout.pair_ratio else EdgeTerms
        self._shared_terms = terms_class(self._network, self._seed)

    @property
    def ratio(self) -> float:
        """Return r, the standard deviation of the noise on an edge over that of an agent's own."""
        return self._layout.ratio

    @property
    def scale(self) -> float:
        """Return s, the standard deviation of an agent's own noise."""
        return math.sqrt(self._layout.exposure)

    @property
    def average_deviation(self) -> float:
        """Return the standard deviation of the noise's mean over all agents, from which the shared terms vanish."""
        return self.scale / math.sqrt(self._network.agents)

    @property
    def description(self) -> str:
        """Return the ratio, the scale and the layout in words. A stored state must have the same text to load."""
        parameters = f"ratio {self.ratio:.6g}, scale {self.scale:.6g}"
        if self._layout.pair_ratio:
            parameters += "; keys between all pairs"
        return f"cancelling ({parameters})"

    def draw(self, size: int) -> Tensor:
        """Return fresh noise of shape (rows, size), in float64."""
        own = self._own_noise.normal(size)
        return self._shared_terms.add(own, self._layout.pair_ratio or self.ratio) * self.scale

    def state_dict(self) -> dict[str, Any]:
        """Return the secret keys, those shared with other ranks included."""
        return {
            "own": self._own_noise.state_dict(),
            "shared": [stream.state_dict() for stream in self._shared_terms.streams],
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Continue the streams of ``state``."""
        self._own_noise.load_state_dict(state["own"])
        for stream, saved in zip(self._shared_terms.streams, state["shared"], strict=True):
            stream.load_state_dict(saved)


def _describe_adversary(coalition: int, is_summed: bool) -> str:
    """Return the adversary in the words of the guarantee. Where values are summed, it includes the coordinator."""
    coordinator = ", together with any coordinator" if is_summed else ""
    if coalition == 0:
        return f"an eavesdropper on every link who holds no agent's keys{coordinator}"
    if coalition == 1:
        return (
            f"one curious agent that also overhears every link{coordinator}; not a coalition, nor a process with "
            "several agents"
        )
    return (
        f"a coalition of up to {coalition} curious agents that also overhears every link{coordinator}; a process "
        "counts as all the agents that it hosts"
    )
