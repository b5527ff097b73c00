"""This module solves ADMM's subproblem for a linear model, by Newton's method."""

from dataclasses import dataclass
from typing import TypeGuard

import torch
from torch import Tensor

from dptorch.optim.base.optimizer import add_scaled
from dptorch.optim.base.options import Setting
from dptorch.problems.linear.objective import LinearObjective
from dptorch.problems.linear.quadratic import Quadratic

_WIDEST_QUADRATIC = 1200  # parameters; a quadratic loss is factored once
_WIDEST = 400  # any other loss needs new factors in each round
_MOST_ENTRIES = 3e7  # in all the agents' Hessians
_STEPS_FOR_A_HESSIAN = 4
# These two are decreases of a loss of about 1.
_VISIBLE_DECREASE = 1e-11  # a smaller one is lost in the rounding of its values, so a line search cannot see it
_NEGLIGIBLE_DECREASE = 1e-26  # a smaller one is lost in the rounding of its gradient too
_ARMIJO_SHARE = 0.1  # of the predicted decrease, which a step must achieve
_MOST_HALVINGS = 40


def suits_newton(closure: object) -> TypeGuard[LinearObjective]:
    """Return whether ``closure`` is a smooth linear model on all its records, whose Hessians are small enough.

    A subclass of ``LinearObjective`` does not qualify, since its gradient may not match its Hessian.
    """
    if type(closure) is not LinearObjective or not closure.loss.smooth or closure.batch_size:
        return False
    widest = _WIDEST_QUADRATIC if closure.is_quadratic else _WIDEST
    entries = closure.network.agents * closure.network.trials * closure.size**2
    return closure.size <= widest and entries <= _MOST_ENTRIES


@dataclass(frozen=True)
class Penalty:
    """This is ADMM's penalty ρM.

    Args:
        rho: The number ρ, or one for each row.
        metric: The matrix M, (trials, size, size), or None for the identity.
        degrees: Each row's number of neighbours d_k, (rows, 1).
    """

    rho: Setting
    metric: Tensor | None
    degrees: Tensor

    def times(self, value: Tensor) -> Tensor:
        """Return ρM times each row of ``value``."""
        if self.metric is None:
            return self.rho * value
        by_trial = value.view(-1, len(self.metric), value.shape[1]).transpose(0, 1)
        return self.rho * torch.bmm(by_trial, self.metric).transpose(0, 1).reshape(value.shape)

    def hessians(self, size: int) -> Tensor:
        """Return each row's Hessian of d_k βᵀρMβ, (rows, size, size)."""
        metric = torch.eye(size).to(self.degrees)[None] if self.metric is None else self.metric
        agents = len(self.degrees) // len(metric)
        return (2 * self.rho * self.degrees)[..., None] * metric.repeat(agents, 1, 1)


class NewtonSolver:
    """This solver keeps a quadratic loss's factors for as long as the terms stay, which changes no result."""

    def __init__(self) -> None:
        self._terms: tuple[object, ...] = ()
        self._model: Quadratic | None = None

    def __reduce__(self) -> tuple[type["NewtonSolver"], tuple[()]]:
        """Leave the factors out of a copy."""
        return type(self), ()

    def minimise(
        self,
        objective: LinearObjective,
        start: Tensor,
        linear: Tensor,
        penalty: Penalty,
        l1: Setting,
        l2: Setting,
        tolerance: float,
        most_steps: int,
    ) -> Tensor:
        """Return the minimiser of f_k(β) + linearᵀβ + d_k (β − start)ᵀ ρM (β − start) + the regulariser."""
        problem = _Subproblem(objective, start, linear, penalty, l1, l2)
        if not objective.is_quadratic:
            return problem.iterate(tolerance, most_steps)
        terms = (objective, penalty.rho, penalty.metric, l1, l2)
        if self._model is None or not all(map(_is_unchanged, self._terms, terms)):
            self._model = problem.model(start)
            self._terms = tuple(term.clone() if isinstance(term, Tensor) else term for term in terms)
        return self._model.minimise(start, add_scaled(objective.gradient(start) + linear, start, l2))


def _is_unchanged(before: object, now: object) -> bool:
    if isinstance(before, Tensor) and isinstance(now, Tensor):
        return torch.equal(before, now)
    return type(before) is type(now) and before == now


@dataclass(frozen=True)
class _Subproblem:
    """These are the terms of one round's subproblem, as ``NewtonSolver.minimise`` describes them."""

    objective: LinearObjective
    start: Tensor
    linear: Tensor
    penalty: Penalty
    l1: Setting
    l2: Setting

    def model(self, x: Tensor) -> Quadratic:
        """Return the second-order model at ``x``, with the ℓ1 term as it is."""
        hessians = self.objective.hessian(x).add_(self.penalty.hessians(x.shape[1]))
        hessians.diagonal(dim1=1, dim2=2).add_(self.l2)
        return Quadratic(hessians, self.l1)

    def iterate(self, tolerance: float, most_steps: int) -> Tensor:
        """Take damped Newton steps until they are ``tolerance`` times as long as the first, in the Hessian's norm."""
        x = self.start
        first_decrease = None
        for count in range(most_steps):
            if count % _STEPS_FOR_A_HESSIAN == 0:
                model = self.model(x)
            gradient = add_scaled(self.objective.gradient(x) + self.linear + 2 * self._pull(x), x, self.l2)
            step = model.minimise(x, gradient) - x
            decrease = (step * model.times(step)).sum(1, keepdim=True)
            if first_decrease is None:
                first_decrease = decrease
            x = x + self._line_search(x, step, decrease)
            if not (decrease > tolerance**2 * first_decrease + _NEGLIGIBLE_DECREASE).any():
                break
        return x

    def _line_search(self, x: Tensor, step: Tensor, decrease: Tensor) -> Tensor:
        """Return each row's step, halved until it achieves enough of its predicted ``decrease`` (Armijo's rule)."""
        if not (decrease > _VISIBLE_DECREASE).any():
            return step
        before = self._values(x)
        for _ in range(_MOST_HALVINGS):
            is_enough = self._values(x + step) <= before - _ARMIJO_SHARE * decrease
            too_long = (decrease > _VISIBLE_DECREASE) & ~is_enough
            if not too_long.any():
                break
            step = step.where(~too_long, step / 2)
            decrease = decrease.where(~too_long, decrease / 2)
        return step

    def _pull(self, x: Tensor) -> Tensor:
        """Return d_k ρM (x − start), which is half the penalty's gradient."""
        return self.penalty.degrees * self.penalty.times(x - self.start)

    def _values(self, x: Tensor) -> Tensor:
        """Return each row's value of the subproblem, up to a constant."""
        other_terms = (x - self.start) * (self.linear + self._pull(x)) + x.abs() * self.l1 + x.square() * self.l2 / 2
        return self.objective.values(x[:, None]) + other_terms.sum(1, keepdim=True)
