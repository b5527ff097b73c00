"""The communication graph: who may send to whom, and with which mixing weights."""

from collections.abc import Hashable
from functools import cached_property

import networkx as nx
import numpy as np
import scipy.sparse as sp
from scipy.sparse import csgraph

from dptorch._utils.arrays import MatrixLike
from dptorch.comm.spectrum import estimate_lowest_eigenvalue, estimate_spectral_gap
from dptorch.errors import InputError, listed

_DENSE_SPECTRUM_UP_TO = 1000  # agents; a full decomposition takes cubic time
_GOOD_ENOUGH_LOWER_BOUND = -0.4  # a bound on λ_min(W) above this costs little step size, and saves an iteration
_SUM_TOLERANCE = 1e-9  # for rounding in a user's weights
_SYMMETRY_TOLERANCE = 1e-12
_MOST_COMPONENTS_SHOWN = 5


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
        self.adjacency.data[:] = 1.0  # parallel edges count once
        self.directed = graph.is_directed() and (self.adjacency != self.adjacency.T).nnz > 0
        self.degrees = np.diff(self.adjacency.indptr)
        self._require_connected(list(graph.nodes))
        self._given_weights = None if weights is None else self._validate_weights(weights)

    def _require_connected(self, node_names: list[Hashable]) -> None:
        """Raise an error that lists the graph's components, unless it has only one."""
        count, component_of = csgraph.connected_components(self.adjacency, connection="strong")
        if count == 1:
            return
        shown = []
        for component in range(min(count, _MOST_COMPONENTS_SHOWN)):
            nodes = [node_names[agent] for agent in np.flatnonzero(component_of == component)]
            shown.append(f"{{{listed(nodes)}}}")
        if count > _MOST_COMPONENTS_SHOWN:
            shown.append("...")
        kind = "strongly connected" if self.directed else "connected"
        raise InputError(
            f"The graph is not {kind}, so its agents cannot agree. It has {count} disconnected parts: "
            f"{'; '.join(shown)}. Add edges between the parts, or run each part alone."
        )

    def require_connected_among(self, stays: np.ndarray) -> None:
        """Raise an error unless the agents in the mask ``stays`` are connected without the others."""
        kept = np.flatnonzero(stays)
        count, _ = csgraph.connected_components(self.adjacency[kept][:, kept], connection="strong")
        if count > 1:
            raise InputError("Without the agents that leave, the graph falls apart. Add edges, or let others leave.")

    def require_undirected(self, what: str) -> None:
        """Raise an error if the graph is directed. ``what`` names the method that needs symmetric weights."""
        if self.directed:
            raise InputError(
                f"{what} needs symmetric weights, and so an undirected graph, but this graph is directed. "
                "Use push_pull, or an undirected topology."
            )

    def _validate_weights(self, weights: MatrixLike) -> sp.csr_array:
        """Return a user's weights as a sparse matrix, or raise an error unless they are a mixing matrix here."""
        self.require_undirected("A given weight matrix")
        matrix = sp.csr_array(weights, dtype=float)
        if matrix.shape != self.adjacency.shape:
            raise InputError(f"The weights must be {self.agents} by {self.agents}, not {matrix.shape}.")
        if not (matrix.data >= 0).all():
            raise InputError("The weights are not stochastic: every entry must be a number of at least 0.")
        for axis, line in ((1, "row"), (0, "column")):
            sums = matrix.sum(axis=axis)
            worst = int(np.abs(sums - 1).argmax())
            if abs(sums[worst] - 1) > _SUM_TOLERANCE:
                raise InputError(
                    f"The weights are not doubly stochastic: {line} {worst} sums to {sums[worst]:.10g}, not 1."
                )
        if abs(matrix - matrix.T).max() > _SYMMETRY_TOLERANCE:
            raise InputError("The weights are not symmetric: w[i, j] must equal w[j, i].")
        has_other_edges = (off_diagonal(matrix).sign() != self.adjacency).nnz > 0
        if has_other_edges or not (matrix.diagonal() > 0).all():
            raise InputError("The weights must be positive on the edges and the diagonal, and 0 elsewhere.")
        return matrix

    @cached_property
    def weights(self) -> sp.csr_array:
        """The symmetric, doubly stochastic mixing matrix W. A directed graph has none."""
        if self._given_weights is not None:
            return self._given_weights
        self.require_undirected("Metropolis mixing")
        rows, columns = self.adjacency.nonzero()
        entries = 1 / (1 + np.maximum(self.degrees[rows], self.degrees[columns]))
        on_edges = sp.csr_array((entries, (rows, columns)), shape=self.adjacency.shape)
        return sp.csr_array(on_edges + sp.diags_array(1 - on_edges.sum(axis=1)))

    @cached_property
    def row_stochastic(self) -> sp.csr_array:
        """The matrix with equal weights over each agent's in-neighbours and itself."""
        with_self_loops = self.adjacency + sp.eye_array(self.agents)
        return sp.csr_array(sp.diags_array(1 / with_self_loops.sum(axis=1)) @ with_self_loops)

    @cached_property
    def column_stochastic(self) -> sp.csr_array:
        """The matrix with equal weights over each agent's out-neighbours and itself."""
        with_self_loops = self.adjacency + sp.eye_array(self.agents)
        return sp.csr_array(with_self_loops @ sp.diags_array(1 / with_self_loops.sum(axis=0)))

    @cached_property
    def _spectrum(self) -> np.ndarray:
        """The eigenvalues of W in rising order. For a directed graph, the moduli of those of ``row_stochastic``."""
        if self.directed:
            return np.sort(np.abs(np.linalg.eigvals(self.row_stochastic.toarray())))
        return np.linalg.eigvalsh(self.weights.toarray())

    @cached_property
    def spectral_gap(self) -> float:
        """The gap 1 − λ₂(W), or that of ``row_stochastic`` on a directed graph. It is NaN if too costly to find."""
        if self.agents == 1:
            return 1.0
        if self.agents <= _DENSE_SPECTRUM_UP_TO:
            return float(1 - self._spectrum[-2])
        if self.directed:
            return float("nan")
        distances, _ = breadth_first_tree(self.weights)
        return estimate_spectral_gap(self.weights, depth=distances.max())

    @cached_property
    def lowest_eigenvalue(self) -> float:
        """The eigenvalue λ_min(W), which limits stable step sizes. On a large or directed graph, a figure below it."""
        if self.directed:
            return _gershgorin_bound(self.row_stochastic)
        if self.agents <= _DENSE_SPECTRUM_UP_TO:
            return float(self._spectrum[0])
        bound = _gershgorin_bound(self.weights)
        if bound > _GOOD_ENOUGH_LOWER_BOUND:
            return bound
        return max(bound, estimate_lowest_eigenvalue(self.weights))


def _gershgorin_bound(weights: sp.csr_array) -> float:
    """Return a lower bound on the eigenvalues of a stochastic matrix. It is near −1 on any graph with a hub."""
    return float(2 * weights.diagonal().min() - 1)


def off_diagonal(matrix: MatrixLike) -> sp.csr_array:
    """Return ``matrix`` without its diagonal, and with no stored zeros."""
    result = sp.csr_array(sp.triu(matrix, 1) + sp.tril(matrix, -1))
    result.eliminate_zeros()
    return result


def breadth_first_tree(links: sp.csr_array) -> tuple[np.ndarray, np.ndarray]:
    """Return each agent's distance from agent 0 in hops, and its parent on a shortest path."""
    indices = links.indices.astype(np.int32)  # older versions of scipy take only 32-bit indices
    row_starts = links.indptr.astype(np.int32)
    graph = sp.csr_array((links.data, indices, row_starts), links.shape)
    return csgraph.shortest_path(graph, unweighted=True, indices=0, return_predecessors=True)
