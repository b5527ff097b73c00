"""The simulated problems of Hale and Egerstedt's two papers on private optimization with a cloud.

The conference paper is "Differentially Private Cloud-Based Multi-Agent Optimization with Constraints" (2015), and the
journal paper is "Cloud-Enabled Differentially Private Multi-Agent Optimization with Constraints".
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from dptorch.problems.constrained.constraints import PolynomialConstraints

_BOX_RADIUS = 10.0  # both papers keep every coordinate in [−10, 10]
_LINEAR = (1, 1.0)  # the (power, coefficient) of the term x
_SQUARE = (2, 1.0)  # and of x²


@dataclass
class PowerCosts:
    """The costs f_i(x) = ``linear``ᵀx + ``weight``·‖x − ``center``‖^``power``, with one row for each agent.

    ``constant`` is added once, to their total.
    """

    linear: Tensor
    weight: Tensor
    center: Tensor
    power: Tensor
    constant: float

    def total(self, x: Tensor) -> Tensor:
        """Return Σ f_i at joint states of shape (..., dimension)."""
        states = x.unflatten(-1, self.center.shape)
        squares = (states - self.center).square().sum(-1, keepdim=True)
        # A plain power of the squares would give autograd 0⁰ at the centre.
        powers = squares * squares.where(self.power > 2, 1.0) ** (self.power / 2 - 1)
        return (self.linear * states).sum((-2, -1)) + (self.weight * powers).sum((-2, -1)) + self.constant

    def for_rows(self, agents: Tensor) -> "PowerCosts":
        """Return the costs of these agents, in their order and on their device."""
        by_agent = (self.linear, self.weight, self.center, self.power)
        linear, weight, center, power = (values.to(agents.device)[agents] for values in by_agent)
        return PowerCosts(linear, weight, center, power, self.constant)

    def gradient(self, x: Tensor) -> Tensor:
        """Return each row's ∇f_i at its own state."""
        offset = x - self.center
        factor = torch.linalg.vector_norm(offset, dim=1, keepdim=True).pow_(self.power - 2)
        return torch.addcmul(self.linear, factor.mul_(self.weight * self.power), offset)


@dataclass
class CloudExample:
    """One paper's problem.

    ``published`` has, for each kind of noise, the paper's Lipschitz constant of g and then those of each ∂g/∂x_i.
    """

    costs: PowerCosts
    constraints: PolynomialConstraints
    published: dict[str, list[float]]


class _Cost(NamedTuple):
    """One agent's cost, linearᵀx + ‖x − center‖^power. A power of 0 leaves the second term out."""

    linear: list[float]
    center: list[float]
    power: int


class _Inequality(NamedTuple):
    """The constraint Σ terms ≤ bound, where ``terms`` maps a coordinate to its (power, coefficient)."""

    terms: dict[int, tuple[int, float]]
    bound: float


def _costs(costs: list[_Cost], constant: float) -> PowerCosts:
    linear, center, power = (torch.tensor(column, dtype=torch.float64) for column in zip(*costs, strict=True))
    has_power = power[:, None] > 0
    return PowerCosts(linear, has_power.double(), center, power[:, None].clamp(min=2), constant)


def _constraints(sizes: list[int], inequalities: list[_Inequality]) -> PolynomialConstraints:
    degree = max(power for terms, _ in inequalities for power, _ in terms.values())
    coefficients = torch.zeros(len(inequalities), sum(sizes), degree + 1, dtype=torch.float64)
    for row, (terms, bound) in enumerate(inequalities):
        coefficients[row, 0, 0] = -bound
        for coordinate, (power, coefficient) in terms.items():
            coefficients[row, coordinate, power] = coefficient
    return PolynomialConstraints(sizes, -_BOX_RADIUS, _BOX_RADIUS, coefficients)


def cloud_7() -> CloudExample:
    """Return the conference paper's problem: seven agents with scalar states, under four constraints."""
    costs = [
        _Cost(linear=[1], center=[9], power=2),
        _Cost(linear=[0], center=[-4], power=4),
        _Cost(linear=[0], center=[1], power=8),
        _Cost(linear=[1], center=[0], power=2),
        _Cost(linear=[0], center=[-3], power=6),
        _Cost(linear=[0], center=[7], power=2),
        _Cost(linear=[0], center=[5], power=2),
    ]
    inequalities = [
        _Inequality({0: _LINEAR, 1: _LINEAR, 2: _LINEAR}, 3.0),
        _Inequality({4: _SQUARE, 5: (4, 1 / 12), 6: (4, 1 / 12)}, 20.0),
        _Inequality({2: _SQUARE, 3: _LINEAR, 5: _LINEAR}, 1.0),
        _Inequality({5: _SQUARE, 6: _SQUARE}, 5.0),
    ]
    published = {"gaussian": [472.567, 0, 0, 2, 0, 2, 100.08, 100.08]}
    return CloudExample(_costs(costs, constant=6.0), _constraints([1] * 7, inequalities), published)


def cloud_10() -> CloudExample:
    """Return the journal paper's problem: ten agents with states in the plane, under six constraints."""
    linear = _Cost(linear=[1, 1], center=[0, 0], power=0)
    costs = [
        linear,
        _Cost(linear=[0, 0], center=[0, 0], power=2),
        _Cost(linear=[0, 0], center=[-7, 7], power=2),
        linear,
        _Cost(linear=[0, 0], center=[-3, -3], power=4),
        linear,
        linear,
        _Cost(linear=[0, 0], center=[-7, 0], power=2),
        linear,
        _Cost(linear=[0, 0], center=[0, 8], power=4),
    ]
    inequalities = [
        _Inequality(dict.fromkeys(range(0, 6), _SQUARE), 10.0),
        _Inequality(dict.fromkeys(range(6, 12), _SQUARE), 50.0),
        _Inequality(dict.fromkeys(range(12, 18), _SQUARE), 50.0),
        _Inequality({0: _SQUARE, 8: _LINEAR, 18: _SQUARE}, 50.0),
        _Inequality({7: _SQUARE, 12: _LINEAR, 17: _LINEAR}, 20.0),
        _Inequality(dict.fromkeys((10, 11, 14, 15), _SQUARE), 30.0),
    ]
    root_8 = 8**0.5
    published = {
        "laplace": [39.82, 4.0, 2.0, 2.0, 2.0, 2.0, 4.0, 2.0, 4.0, 2.0, 2.0],
        "gaussian": [56.71, root_8, 2.0, 2.0, 2.0, 2.0, root_8, 2.0, root_8, 2.0, 2.0],
    }
    return CloudExample(_costs(costs, constant=-22.0), _constraints([2] * 10, inequalities), published)


EXAMPLES = {"cloud_7": cloud_7, "cloud_10": cloud_10}
