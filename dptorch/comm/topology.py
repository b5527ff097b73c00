"""Who may send to whom, and with which mixing weights."""

from collections.abc import Hashable
from functools import cached_property

import networkx as nx
import numpy as np
import scipy.sparse as sp
from scipy.sparse import csgraph

from dptorch._utils.arrays import MatrixLike
from dptorch.errors import InputError, listed

_DENSE_SPECTRUM_UP_TO = 1000


class Topology:
    """A connected graph of agents, numbered in the order of ``graph.nodes``.

    ``adjacency[i, j]`` is 1 when j sends to i. ``weights`` is the mixing matrix W: Metropolis weights,
    w_ij = 1 / (1 + max(d_i, d_j)), unless a symmetric, doubly stochastic matrix is given.

    Args:
        graph: Any connected networkx graph, directed or not.
        weights: A symmetric, doubly stochastic matrix on its edges, in place of Metropolis weights.

    >>> round(Topology(nx.cycle_graph(4)).spectral_gap, 3)
    0.667
    """

    def __init__(self, graph: nx.Graph, weights: MatrixLike | None = None) -> None:
        self.agents = graph.number_of_nodes()
        if self.agents == 0:
            raise InputError("The graph has no nodes. Give it one for each agent.")
        self.adjacency = off_diagonal(nx.to_scipy_sparse_array(graph, weight=None, dtype=float).T)
        self.adjacency.data[:] = 1.0
        self.directed = graph.is_directed() and (self.adjacency != self.adjacency.T).nnz > 0
        self.degrees = np.diff(self.adjacency.indptr)
        self._require_connected(list(graph.nodes))
        self._given_weights = None if weights is None else self._checked(weights)

    def _require_connected(self, names: list[Hashable]) -> None:
        count, part = csgraph.connected_components(self.adjacency, connection="strong")
        if count > 1:
            parts = [[names[i] for i in np.flatnonzero(part == p)] for p in range(min(count, 5))]
            shown = "; ".join(f"{{{listed(nodes)}}}" for nodes in parts) + ("; ..." if count > 5 else "")
            kind = "strongly connected" if self.directed else "connected"
            raise InputError(
                f"The graph is not {kind}, so its agents cannot agree. It has {count} disconnected parts: "
                f"{shown}. Add edges between the parts, or run each part alone."
            )

    def require_connected_among(self, stays: np.ndarray) -> None:
        kept = np.flatnonzero(stays)
        if csgraph.connected_components(self.adjacency[kept][:, kept], connection="strong")[0] > 1:
            raise InputError("Without the agents that leave, the graph falls apart. Add edges, or let others leave.")

    def _checked(self, weights: MatrixLike) -> sp.csr_array:
        self.require_undirected("A given weight matrix")
        matrix = sp.csr_array(weights, dtype=float)
        if matrix.shape != self.adjacency.shape:
            raise InputError(f"The weights must be {self.agents} by {self.agents}, not {matrix.shape}.")
        if not (matrix.data >= 0).all():
            raise InputError("The weights are not stochastic: every entry must be a number of at least 0.")
        for axis, line in ((1, "row"), (0, "column")):
            sums = matrix.sum(axis=axis)
            worst = int(np.abs(sums - 1).argmax())
            if abs(sums[worst] - 1) > 1e-9:
                raise InputError(
                    f"The weights are not doubly stochastic: {line} {worst} sums to {sums[worst]:.10g}, not 1."
                )
        if abs(matrix - matrix.T).max() > 1e-12:
            raise InputError("The weights are not symmetric: w[i, j] must equal w[j, i].")
        if (off_diagonal(matrix).sign() != self.adjacency).nnz or not (matrix.diagonal() > 0).all():
            raise InputError("The weights must be positive on the edges and the diagonal, and 0 elsewhere.")
        return matrix

    def require_undirected(self, what: str) -> None:
        if self.directed:
            raise InputError(
                f"{what} needs symmetric weights, and so an undirected graph, but this graph is directed. "
                "Use push_pull, or an undirected topology."
            )

    @cached_property
    def weights(self) -> sp.csr_array:
        if self._given_weights is not None:
            return self._given_weights
        self.require_undirected("Metropolis mixing")
        rows, columns = self.adjacency.nonzero()
        shares = 1 / (1 + np.maximum(self.degrees[rows], self.degrees[columns]))
        links = sp.csr_array((shares, (rows, columns)), shape=self.adjacency.shape)
        return sp.csr_array(links + sp.diags_array(1 - links.sum(axis=1)))

    @cached_property
    def row_stochastic(self) -> sp.csr_array:
        """Equal weights over each agent's in-neighbours and itself."""
        closed = self.adjacency + sp.eye_array(self.agents)
        return sp.csr_array(sp.diags_array(1 / closed.sum(axis=1)) @ closed)

    @cached_property
    def column_stochastic(self) -> sp.csr_array:
        """Equal weights over each agent's out-neighbours and itself."""
        closed = self.adjacency + sp.eye_array(self.agents)
        return sp.csr_array(closed @ sp.diags_array(1 / closed.sum(axis=0)))

    @cached_property
    def _spectrum(self) -> np.ndarray:
        if self.directed:
            return np.sort(np.abs(np.linalg.eigvals(self.row_stochastic.toarray())))
        return np.linalg.eigvalsh(self.weights.toarray())

    @cached_property
    def spectral_gap(self) -> float:
        """1 − λ₂(W); for a directed graph, that of the row-stochastic weights. NaN if out of reach."""
        if self.agents == 1:
            return 1.0
        if self.agents <= _DENSE_SPECTRUM_UP_TO:
            return float(1 - self._spectrum[-2])
        return float("nan") if self.directed else _large_gap(self.weights)

    @cached_property
    def lowest_eigenvalue(self) -> float:
        """λ_min(W), which limits stable steps. On a large or directed graph, a figure below it."""
        if self.agents <= _DENSE_SPECTRUM_UP_TO and not self.directed:
            return float(self._spectrum[0])
        gershgorin = float(2 * (self.row_stochastic if self.directed else self.weights).diagonal().min() - 1)
        return gershgorin if self.directed or gershgorin > -0.4 else max(gershgorin, _large_lowest(self.weights))


def off_diagonal(matrix: MatrixLike) -> sp.csr_array:
    result = sp.csr_array(sp.triu(matrix, 1) + sp.tril(matrix, -1))
    result.eliminate_zeros()
    return result


def hops_from_the_first(links: sp.csr_array) -> tuple[np.ndarray, np.ndarray]:
    """Each agent's distance from agent 0, and its parent. Older versions of scipy take only 32-bit indices."""
    narrow = sp.csr_array((links.data, links.indices.astype(np.int32), links.indptr.astype(np.int32)), links.shape)
    return csgraph.shortest_path(narrow, unweighted=True, indices=0, return_predecessors=True)


def _large_gap(weights: sp.csr_array) -> float:
    """Graphs that mix slowly factorise cheaply; for the others Lanczos converges quickly."""
    from scipy.sparse.linalg import ArpackNoConvergence, LinearOperator, eigsh

    size = weights.shape[0]
    start = np.random.default_rng(0).normal(size=size)
    hops = hops_from_the_first(weights)[0].max()
    try:
        if hops > 3 * np.log2(size):
            laplacian = sp.csc_array(sp.eye_array(size) - weights)
            return float(eigsh(laplacian, 2, sigma=-1e-10, v0=start, tol=1e-4)[0].max())
        centred = LinearOperator(weights.shape, lambda v: weights @ v - v.mean(), dtype=float)
        return float(1 - eigsh(centred, 1, which="LA", v0=start, tol=1e-3, maxiter=50)[0][0])
    except ArpackNoConvergence:
        return float("nan")


def _large_lowest(weights: sp.csr_array) -> float:
    """Lanczos's estimate, less its tolerance. Gershgorin's bound is near −1 on any graph with a hub."""
    from scipy.sparse.linalg import ArpackNoConvergence, eigsh

    size = weights.shape[0]
    start = np.random.default_rng(0).normal(size=size)
    try:
        highest = eigsh(sp.eye_array(size) - weights, 1, which="LA", v0=start, tol=1e-3, maxiter=50)[0][0]
    except ArpackNoConvergence:
        return -1.0
    return round(float(1 - highest), 2) - 0.01
