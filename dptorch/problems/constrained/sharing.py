"""Costs of the sum of the agents' states, and the pooled optimum of EV charging.

The problem is that of Han, Topcu and Pappas, "Differentially Private Distributed Constrained Optimization" (2016).
"""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from numpy.typing import ArrayLike
from scipy.optimize import nnls
from torch import Tensor

from dptorch.errors import require_positive

_DUALITY_GAP = 1e-12  # relative to the cost; Frank-Wolfe stops below it
_VERTICES_PER_SLOT = 50  # a limit that only a stalled search reaches
_NNLS_ITERATIONS_PER_ROW = 100  # far above scipy's default, since the vertices are nearly collinear


class SharedCost:
    """A cost U that all the agents share, from any smooth torch function of the sum of their states.

    Args:
        function: From one sum, (size,), to a number.
        lipschitz: The Lipschitz constant of ∇U, in ℓ2. It is taken on trust, so a guarantee is conditional.
    """

    assumptions: Sequence[str] = ("the given Lipschitz constant and sensitivity hold",)

    def __init__(self, function: Callable[[Tensor], Tensor], lipschitz: float) -> None:
        require_positive(lipschitz=lipschitz)
        self.function = function
        self.lipschitz = lipschitz

    def values(self, totals: Tensor) -> Tensor:
        """Return U at each trial's sum, from (trials, size) to (trials,)."""
        return torch.vmap(self.function)(totals)

    def gradient(self, totals: Tensor) -> Tensor:
        """Return ∇U at each trial's sum, (trials, size)."""
        _, gradient = torch.autograd.functional.vjp(lambda points: self.values(points).sum(), totals)
        return gradient


class LoadFlattening(SharedCost):
    """The cost of an uneven load on the grid, U = ½‖d + Σ r / m‖², for the vehicles' charging rates r.

    Args:
        base_load: A household's load d in each slot.
        households: Their number m.
    """

    assumptions = ()

    def __init__(self, base_load: ArrayLike, households: float) -> None:
        require_positive(households=households)
        self.base_load = torch.as_tensor(base_load, dtype=torch.float64)
        self.households = households
        super().__init__(self._cost, households**-2.0)

    def _cost(self, total: Tensor) -> Tensor:
        return self.load(total).square().sum() / 2

    def load(self, totals: Tensor) -> Tensor:
        """Return a household's mean load in each slot, given the sums of the charging rates."""
        return self.base_load.to(totals) + totals / self.households

    def gradient(self, totals: Tensor) -> Tensor:
        return self.load(totals) / self.households


def flattest_load(cost: LoadFlattening, limits: np.ndarray, energy: np.ndarray, weights: np.ndarray) -> Tensor:
    """Return the optimal Σ r over charging sets, by the fully corrective Frank-Wolfe method.

    Args:
        cost: The base load and the number of households.
        limits: Each group's highest rate in each slot, (groups, slots).
        energy: The sum of rates that a vehicle of each group needs.
        weights: The number of vehicles in each group.
    """
    base_load = cost.base_load.numpy()
    limits_by_slot = np.ascontiguousarray(limits.T)

    def cheapest_vertex(prices: np.ndarray) -> np.ndarray:
        """Return the load if every vehicle fills the cheapest slots first."""
        load = base_load.copy()
        needed = energy.copy()
        for slot in np.argsort(prices):
            taken = np.minimum(needed, limits_by_slot[slot])
            needed -= taken
            load[slot] += weights @ taken / cost.households
        return load

    vertices = cheapest_vertex(base_load)[:, None]
    load = vertices[:, 0]
    for _ in range(_VERTICES_PER_SLOT * len(base_load)):
        candidate = cheapest_vertex(load)
        if load @ (load - candidate) <= _DUALITY_GAP * (load @ load):
            break
        vertices = np.column_stack([vertices, candidate])
        shares = _shares_of_the_nearest_point(vertices)
        if not shares[-1]:  # the new vertex does not help, so only rounding is left
            break
        load = vertices @ shares / shares.sum()
        vertices = vertices[:, shares > 0]
    return torch.tensor((load - base_load) * cost.households)


def _shares_of_the_nearest_point(vertices: np.ndarray) -> np.ndarray:
    """Return the columns' weights, up to a factor, in the point of their convex hull that is nearest to 0.

    They solve a non-negative least-squares problem with one more row, which pulls their sum towards 1.
    """
    system = np.vstack([vertices, np.ones(vertices.shape[1])])
    right_side = np.eye(len(system))[-1]
    shares, _ = nnls(system, right_side, maxiter=_NNLS_ITERATIONS_PER_ROW * len(system))
    return shares
