"""Accounting for cancelling noise: how much of an agent's gradient the graph leaves exposed."""

import math
from collections.abc import Callable
from itertools import combinations

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from dptorch.comm.topology import Topology

_EXACT_WORK = 3e9  # multiplications that the exact computation may take
_EXACT_AGENTS = 1500
_PATCH = 48  # agents in a neighbourhood, on graphs too large for it
_ROUNDING = 1 + 1e-6
_RATIOS = np.geomspace(0.125, 32, 17)
_UNMIXED_COST = 0.004  # of noise that gossip has yet to cancel, beside noise in the mean; fitted


def exposure(adjacency: sp.csr_array, ratio: float, curious: bool, among: np.ndarray | None = None) -> float:
    """An upper bound on max_i [(I + r²𝓛)⁻¹]_ii, exact on small graphs.

    A ``curious`` agent knows the noise on its own edges, so 𝓛 is then rebuilt without them, for the worst
    such agent. Removing edges only raises these entries. On a large graph each agent is therefore bounded
    by the graph of its nearest agents alone; ``among`` limits that to a sample, which gives an estimate.
    """
    size = adjacency.shape[0]
    if size == 1:
        return 1.0
    if is_exact(adjacency, int(curious)):
        worst = _diagonals(torch.from_numpy(adjacency.toarray())[None], ratio, curious, size).max()
        return min(float(worst) * _ROUNDING, 1.0)
    agents = np.arange(size) if among is None else among
    patches = np.unique(np.stack([np.packbits(_patch(adjacency, agent)) for agent in agents]), axis=0)
    bounds = []
    for packed in np.array_split(patches, len(patches) // 64 + 1):
        links = torch.from_numpy(np.unpackbits(packed, axis=1)).view(-1, _PATCH, _PATCH).double()
        bounds.append(float(_diagonals(links, ratio, curious, 1).max()))
    return min(max(bounds) * _ROUNDING, 1.0)


def is_exact(adjacency: sp.csr_array, coalition: int) -> bool:
    """Whether the exposure on this graph's own edges can be computed exactly."""
    size, degree = adjacency.shape[0], float(np.diff(adjacency.indptr).max())
    if coalition > 1:
        return math.comb(size, coalition) * size**3 <= _EXACT_WORK / 10
    return size <= _PATCH or (size <= _EXACT_AGENTS and coalition * (size * degree) ** 2 <= _EXACT_WORK)


def coalition_exposure(adjacency: sp.csr_array, ratio: float, coalition: int) -> float:
    """A coalition knows its members' noise and that of their edges. So delete them, in every possible way."""
    if coalition <= 1:
        return exposure(adjacency, ratio, bool(coalition))
    links, size = torch.from_numpy(adjacency.toarray()), adjacency.shape[0]
    honest = torch.tensor(list(combinations(range(size), size - coalition)))
    batches = honest.split(max(2_000_000 // size**2, 1))
    worst = max(float(_diagonals(links[kept[:, :, None], kept[:, None]], ratio, False, size).max()) for kept in batches)
    return min(worst * _ROUNDING, 1.0)


def pairs_exposure(agents: int, ratio: float, coalition: int) -> float:
    """With a key between every two agents, the m honest ones are a complete graph."""
    honest = agents - coalition
    return min((1 / honest + (1 - 1 / honest) / (1 + ratio**2 * honest)) * _ROUNDING, 1.0)


def _patch(adjacency: sp.csr_array, agent: int) -> np.ndarray:
    """The adjacency among the agents nearest to ``agent``, which comes first, by breadth-first search."""
    starts, neighbours = adjacency.indptr, adjacency.indices
    order, place = [agent], {agent: 0}
    links = np.zeros((_PATCH, _PATCH), dtype=bool)
    for here, node in enumerate(order):
        for other in neighbours[starts[node] : starts[node + 1]][: 4 * _PATCH].tolist():
            if other not in place and len(order) < _PATCH:
                place[other] = len(order)
                order.append(other)
            if other in place:
                links[here, place[other]] = True
    return links | links.T


def _diagonals(links: Tensor, ratio: float, curious: bool, victims: int) -> Tensor:
    """The first ``victims`` diagonal entries of (I + r²𝓛)⁻¹ for a batch of graphs, at their worst."""
    graphs, size = links.shape[:2]
    laplacian = torch.diag_embed(links.sum(2)) - links
    inverse = torch.cholesky_inverse(torch.linalg.cholesky(torch.eye(size) + ratio**2 * laplacian))
    plain = inverse.diagonal(dim1=1, dim2=2)[:, :victims]
    if not curious:
        return plain
    # Woodbury: without agent a's edges B, M becomes M + MB (I/r² − BᵀMB)⁻¹ BᵀM.
    degree = int(links.sum(2).max())
    real, neighbours = links.topk(degree, dim=2)
    graph, worst = torch.arange(graphs)[:, None, None], plain
    for agents in torch.arange(size).split(max(2_000_000 // (graphs * size * degree), 1)):
        ends, present = neighbours[:, agents], real[:, agents]
        spread = (inverse[graph, ends] - inverse[:, agents, None]) * present[..., None]  # BᵀM
        at_ends = spread.gather(3, ends[:, :, None].expand(-1, -1, degree, -1))
        at_agent = spread.gather(3, agents.view(1, -1, 1, 1).expand(graphs, -1, degree, 1))
        core = torch.eye(degree).double() / ratio**2 - (at_ends - at_agent) * present[:, :, None]
        raised = (spread[..., :victims] * torch.linalg.solve(core, spread[..., :victims])).sum(2)
        raised = raised.masked_fill(agents[:, None] == torch.arange(victims), 0.0)  # it knows its own data
        worst = torch.maximum(worst, plain + raised.amax(1))
    return worst


def choose_ratio(topology: Topology, exposure_at: Callable[[float], float], gossip_steps: int = 1) -> float:
    """The r that minimises a model of the error, from the graph alone.

    A larger r lowers the noise in the mean, s²/n, and raises an agent's own, s²(1 + r²d), until
    gossip cancels it.
    """
    size = topology.agents
    gap = np.nan_to_num(topology.spectral_gap, nan=0.0)
    left = max(1 - gap, -topology.lowest_eigenvalue, 0.0) ** (2 * (gossip_steps - 1))
    unmixed = _UNMIXED_COST * left
    degree = topology.degrees.mean()
    costs: list[float] = []
    for ratio in _RATIOS:
        costs.append(exposure_at(ratio) * (1 / size + unmixed * (1 + ratio**2 * degree)))
        if costs[-1] > 1.2 * min(costs):
            break
    return float(_RATIOS[int(np.argmin(costs))])
