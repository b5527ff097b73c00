"""This module accounts for correlated noise, by how much of an agent's gradient the graph leaves exposed.

Let each agent add noise of variance 1, and each edge a shared term of variance r². The noise then has covariance
I + r²𝓛, for the graph's Laplacian 𝓛. Agent i's exposure is [(I + r²𝓛)⁻¹]_ii, which is the 1/z² of the Gaussian
mechanism that a unit change at that agent meets. It is 1 without shared noise, and never below 1/n for n agents.
"""

import math
from collections.abc import Callable
from itertools import combinations

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from dptorch.comm.topology import Topology

_EXACT_WORK = 3e9  # multiplications that the exact computation may take
_EXACT_COALITION_WORK = _EXACT_WORK / 10  # the same for a coalition of several, which inverts many small matrices
_EXACT_AGENTS = 1500  # the largest graph whose matrix is inverted whole
_NEIGHBOURHOOD_SIZE = 48  # the agents that stand for the graph around one agent, where it is too large for that
_MOST_NEIGHBOURS_READ = 4 * _NEIGHBOURHOOD_SIZE  # of each agent, so that a hub costs little
_NEIGHBOURHOODS_AT_A_TIME = 64
_VALUES_AT_A_TIME = 2_000_000  # matrix entries in one batch
_ROUNDING_MARGIN = 1 + 1e-6  # so that the rounding of an inverse cannot understate an exposure

_CANDIDATE_RATIOS = np.geomspace(0.125, 32, 17)
_UNMIXED_COST = 0.004  # of noise that gossip has yet to cancel, relative to noise in the mean; fitted
_PAST_THE_MINIMUM = 1.2  # the search for a ratio stops at a cost of this times the best so far


def exposure(adjacency: sp.csr_array, ratio: float, curious: bool, among: np.ndarray | None = None) -> float:
    """Return an upper bound on the largest exposure of any agent. It is exact on small graphs.

    Removing edges only raises exposures. So on a large graph, each agent's is bounded from its nearest agents alone.

    Args:
        adjacency: The graph's adjacency matrix.
        ratio: The ratio r of shared to own noise.
        curious: Whether the adversary is an agent. It knows the noise on its own edges, so 𝓛 is rebuilt without them,
            for the worst such agent.
        among: On a large graph, look only at these agents. The result is then an estimate, and not a bound.
    """
    size = adjacency.shape[0]
    if size == 1:
        return 1.0
    if is_exact(adjacency, int(curious)):
        links = torch.from_numpy(adjacency.toarray())[None]
        return _rounded_up(float(_exposures(links, ratio, curious, victims=size).max()))

    agents = np.arange(size) if among is None else among
    packed = np.stack([np.packbits(_neighbourhood(adjacency, agent)) for agent in agents])
    distinct = np.unique(packed, axis=0)
    bounds = []
    for batch in np.array_split(distinct, len(distinct) // _NEIGHBOURHOODS_AT_A_TIME + 1):
        unpacked = torch.from_numpy(np.unpackbits(batch, axis=1))
        links = unpacked.view(-1, _NEIGHBOURHOOD_SIZE, _NEIGHBOURHOOD_SIZE).double()
        bounds.append(float(_exposures(links, ratio, curious, victims=1).max()))
    return _rounded_up(max(bounds))


def is_exact(adjacency: sp.csr_array, coalition: int) -> bool:
    """Return whether the exposure on this graph's own edges is cheap enough to compute exactly."""
    size = adjacency.shape[0]
    if coalition > 1:
        return math.comb(size, coalition) * size**3 <= _EXACT_COALITION_WORK
    if size <= _NEIGHBOURHOOD_SIZE:
        return True
    largest_degree = float(np.diff(adjacency.indptr).max())
    return size <= _EXACT_AGENTS and coalition * (size * largest_degree) ** 2 <= _EXACT_WORK


def coalition_exposure(adjacency: sp.csr_array, ratio: float, coalition: int) -> float:
    """Return the largest exposure of an honest agent to any ``coalition`` of curious agents.

    A coalition knows its members' noise and that of their edges. So they are deleted, in every possible way.
    """
    if coalition <= 1:
        return exposure(adjacency, ratio, bool(coalition))
    size = adjacency.shape[0]
    links = torch.from_numpy(adjacency.toarray())
    honest_sets = torch.tensor(list(combinations(range(size), size - coalition)))
    bounds = []
    for honest in honest_sets.split(max(_VALUES_AT_A_TIME // size**2, 1)):
        honest_links = links[honest[:, :, None], honest[:, None]]
        bounds.append(float(_exposures(honest_links, ratio, curious=False, victims=size).max()))
    return _rounded_up(max(bounds))


def pairs_exposure(agents: int, ratio: float, coalition: int) -> float:
    """Return the exposure when every two agents share a term.

    The m agents outside the coalition then form a complete graph, on which it is 1/m + (1 − 1/m)/(1 + r²m).
    """
    honest = agents - coalition
    return _rounded_up(1 / honest + (1 - 1 / honest) / (1 + ratio**2 * honest))


def _rounded_up(computed: float) -> float:
    """Return a computed exposure with a margin for rounding. An agent's own noise keeps it at most 1."""
    return min(computed * _ROUNDING_MARGIN, 1.0)


def _neighbourhood(adjacency: sp.csr_array, agent: int) -> np.ndarray:
    """Return the adjacency matrix of the agents nearest to ``agent``, in breadth-first order, with ``agent`` first."""
    members = [agent]
    position_of = {agent: 0}
    links = np.zeros((_NEIGHBOURHOOD_SIZE, _NEIGHBOURHOOD_SIZE), dtype=bool)
    for position, member in enumerate(members):  # the list grows as the search goes on
        neighbours = adjacency.indices[adjacency.indptr[member] : adjacency.indptr[member + 1]]
        for neighbour in neighbours[:_MOST_NEIGHBOURS_READ].tolist():
            if neighbour not in position_of and len(members) < _NEIGHBOURHOOD_SIZE:
                position_of[neighbour] = len(members)
                members.append(neighbour)
            if neighbour in position_of:
                links[position, position_of[neighbour]] = True
    return links | links.T


def _exposures(links: Tensor, ratio: float, curious: bool, victims: int) -> Tensor:
    """Return the exposures of the first ``victims`` agents in each graph of ``links``, (graphs, agents, agents).

    If ``curious``, each is its exposure to the other agent that learns the most about it.
    """
    graphs, size = links.shape[:2]
    laplacian = torch.diag_embed(links.sum(2)) - links
    inverse = torch.cholesky_inverse(torch.linalg.cholesky(torch.eye(size) + ratio**2 * laplacian))
    to_eavesdropper = inverse.diagonal(dim1=1, dim2=2)[:, :victims]
    if not curious:
        return to_eavesdropper

    # Let B be the incidence matrix of a curious agent's edges. By the Woodbury identity, removing them turns the
    # inverse M into M + MB (I/r² − BᵀMB)⁻¹ BᵀM. Every agent's edges are padded to the largest degree.
    degree = int(links.sum(2).max())
    is_edge, neighbours = links.topk(degree, dim=2)
    graph = torch.arange(graphs)[:, None, None]
    worst = to_eavesdropper
    for spies in torch.arange(size).split(max(_VALUES_AT_A_TIME // (graphs * size * degree), 1)):
        far_ends = neighbours[:, spies]
        is_real = is_edge[:, spies]
        projected = (inverse[graph, far_ends] - inverse[:, spies, None]) * is_real[..., None]  # BᵀM
        at_far_ends = projected.gather(3, far_ends[:, :, None].expand(-1, -1, degree, -1))
        at_spy = projected.gather(3, spies.view(1, -1, 1, 1).expand(graphs, -1, degree, 1))
        capacitance = torch.eye(degree).double() / ratio**2 - (at_far_ends - at_spy) * is_real[:, :, None]
        at_victims = projected[..., :victims]
        increases = (at_victims * torch.linalg.solve(capacitance, at_victims)).sum(2)
        increases = increases.masked_fill(spies[:, None] == torch.arange(victims), 0.0)  # it knows its own data
        worst = torch.maximum(worst, to_eavesdropper + increases.amax(1))
    return worst


def choose_ratio(topology: Topology, exposure_at: Callable[[float], float], gossip_steps: int = 1) -> float:
    """Return the ratio r that minimises a model of the error, from the graph alone.

    With s² = ``exposure_at(r)``, a larger r lowers the variance of the noise in the mean, s²/n. It raises that of an
    agent of degree d, s²(1 + r²d), which counts until gossip cancels it.
    """
    spectral_gap = np.nan_to_num(topology.spectral_gap, nan=0.0)
    contraction = max(1 - spectral_gap, -topology.lowest_eigenvalue, 0.0)  # of disagreement, by one step of gossip
    unmixed_cost = _UNMIXED_COST * contraction ** (2 * (gossip_steps - 1))
    mean_degree = topology.degrees.mean()
    costs: list[float] = []
    for ratio in _CANDIDATE_RATIOS:
        costs.append(exposure_at(ratio) * (1 / topology.agents + unmixed_cost * (1 + ratio**2 * mean_degree)))
        if costs[-1] > _PAST_THE_MINIMUM * min(costs):
            break
    return float(_CANDIDATE_RATIOS[int(np.argmin(costs))])
