"""Centralized solutions of constrained problems, and the bound on their Lagrange multipliers."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import ArrayLike
from scipy.optimize import minimize, nnls
from torch import Tensor
from torch.autograd.functional import hessian, jacobian, vjp

from dptorch.errors import InputError
from dptorch.problems.constrained.constraints import Constraints

Cost = Callable[[Tensor], Tensor]
"""The total cost Σ f_i, as a function of the joint state."""

_SOLVER_OPTIONS = {"maxiter": 2000, "ftol": 1e-14}  # near the limits of float64
_ACTIVE = 1e-5  # a constraint within this of 0 is active, and one above it is violated
_AT_A_BOUND = 1e-7  # a coordinate within this of the box's edge is held there
_MOST_NEWTON_STEPS = 30
_SHORTEST_STEP = 1e-7  # a shorter Newton step has converged
_LONGEST_STEP = 0.05  # a longer one is no refinement, and may leave the active set
_LEAST_BOUND = 1e-12  # the set of multipliers must have a positive radius


class SaddlePoint(NamedTuple):
    """The least total cost, the joint state that attains it, and the constraints' Lagrange multipliers."""

    value: float
    x: Tensor
    multipliers: Tensor


def _minimise(cost: Cost, constraints: Constraints, constrained: bool) -> Tensor:
    """Return scipy's minimiser of the cost on the box, under g ≤ 0 too if ``constrained``."""

    def value_and_gradient(point: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = vjp(cost, torch.tensor(point))
        return float(value), gradient.numpy()

    def negated_entries(point: np.ndarray) -> np.ndarray:  # scipy's inequalities are ≥ 0
        return -constraints.entries(torch.tensor(point)[None])[0].numpy()

    count = constraints.count
    box = torch.stack([constraints.lower, constraints.upper], dim=1).numpy()
    arguments: dict[str, object] = {"jac": True, "bounds": box, "options": dict(_SOLVER_OPTIONS)}
    if constrained:
        arguments["method"] = "SLSQP"
        arguments["constraints"] = {
            "type": "ineq",
            "fun": lambda point: negated_entries(point)[:count],
            "jac": lambda point: negated_entries(point)[count:].reshape(count, -1),
        }
    return torch.tensor(minimize(value_and_gradient, box.mean(1), **arguments).x)


def constrained_optimum(cost: Cost, constraints: Constraints) -> SaddlePoint:
    """Return the saddle point of the pooled problem's Lagrangian.

    SLSQP finds it, and Newton's method on the active constraints then settles the flat directions.

    Args:
        cost: The total cost, as a function of the joint state.
        constraints: The coupling constraints, with their box.
    """
    x = _minimise(cost, constraints, constrained=True)
    values = constraints.values(x)
    if (values > _ACTIVE).any():
        raise InputError(f"No point of the box was found that meets constraint {int(values.argmax())}. Relax it.")
    active = values > -_ACTIVE
    free = (x > constraints.lower + _AT_A_BOUND) & (x < constraints.upper - _AT_A_BOUND)
    multipliers = torch.zeros_like(values)
    if active.any() and free.any():  # stationarity asks for ∇f + Σ μ_j ∇g_j = 0, with μ ≥ 0
        normals = jacobian(constraints.values, x)[active][:, free]
        multipliers[active] = torch.tensor(nnls(normals.T, -jacobian(cost, x)[free])[0])
    x, multipliers = _refine(cost, constraints, torch.cat([x, multipliers]), torch.cat([free, active]))
    return SaddlePoint(float(cost(x)), x, multipliers.clamp(min=0))


def _refine(cost: Cost, constraints: Constraints, joint: Tensor, moving: Tensor) -> tuple[Tensor, Tensor]:
    """Take Newton steps on the ``moving`` entries of ``joint``, which is x and then μ, and return x and μ."""
    dimension = constraints.dimension

    def lagrangian(point: Tensor) -> Tensor:
        return cost(point[:dimension]) + point[dimension:] @ constraints.values(point[:dimension])

    for _ in range(_MOST_NEWTON_STEPS):
        kkt_matrix = hessian(lagrangian, joint)[moving][:, moving]
        step, is_singular = torch.linalg.solve_ex(kkt_matrix, jacobian(lagrangian, joint)[moving])
        if is_singular or not _SHORTEST_STEP < step.norm() < _LONGEST_STEP:
            break
        joint[moving] -= step
    return joint[:dimension], joint[dimension:]


def slater_bound(cost: Cost, constraints: Constraints, point: ArrayLike) -> float:
    """Return a bound on the optimal Lagrange multipliers, from a strictly feasible ``point`` x̄.

        ‖μ*‖₁ ≤ (f(x̄) − min f over the box) / min_j −g_j(x̄)

    The cloud needs only this number, which is public; it never needs the costs.

    Args:
        cost: The total cost, as a function of the joint state.
        constraints: The coupling constraints, with their box.
        point: A point at which every constraint is strictly met.
    """
    point = torch.as_tensor(point, dtype=torch.float64).expand(constraints.dimension)
    if not ((point >= constraints.lower) & (point <= constraints.upper)).all():
        raise InputError("The Slater point lies outside the box. Choose one inside it.")
    values = constraints.values(point)
    if not (values < 0).all():
        worst = int(values.argmax())
        raise InputError(
            f"The Slater point is not strictly feasible: constraint {worst} is {values[worst]:.6g} there, and "
            "must be below 0. Choose another point."
        )
    least_cost = cost(_minimise(cost, constraints, constrained=False))
    least_slack = -values.max()
    return max(float((cost(point) - least_cost) / least_slack), _LEAST_BOUND)
