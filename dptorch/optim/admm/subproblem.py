"""Newton's method on ADMM's subproblem, for linear models."""

from dataclasses import dataclass
from typing import TypeGuard

import torch
from torch import Tensor

from dptorch.optim.base.optimizer import add_scaled
from dptorch.optim.base.options import Setting
from dptorch.problems.linear.objective import LinearObjective
from dptorch.problems.linear.quadratic import Quadratic

_WIDEST_QUADRATIC, _WIDEST = 1200, 400  # any other loss needs new factors in each round
_MOST_ENTRIES = 3e7  # in all the agents' Hessians
_STEPS_FOR_A_HESSIAN = 4
_VISIBLE, _NEGLIGIBLE = 1e-11, 1e-26  # a decrease of a loss of about 1: in its values, and at all


def suits_newton(closure: object) -> TypeGuard[LinearObjective]:
    if type(closure) is not LinearObjective or not closure.loss.smooth or closure.batch_size:
        return False
    entries = closure.network.agents * closure.network.trials * closure.size**2
    return closure.size <= (_WIDEST_QUADRATIC if closure.is_quadratic else _WIDEST) and entries <= _MOST_ENTRIES


@dataclass(frozen=True)
class Penalty:
    """ρM, where ``metric`` M is (trials, size, size), or None for the identity. ``degrees`` is (rows, 1)."""

    rho: Setting
    metric: Tensor | None
    degrees: Tensor

    def times(self, value: Tensor) -> Tensor:
        if self.metric is None:
            return self.rho * value
        by_trial = value.view(-1, len(self.metric), value.shape[1]).transpose(0, 1)
        return self.rho * torch.bmm(by_trial, self.metric).transpose(0, 1).reshape(value.shape)

    def hessians(self, size: int) -> Tensor:
        """Of d_k βᵀρMβ."""
        rows, metric = len(self.degrees), torch.eye(size).to(self.degrees)[None] if self.metric is None else self.metric
        return (2 * self.rho * self.degrees)[..., None] * metric.repeat(rows // len(metric), 1, 1)


class NewtonSolver:
    """It keeps a squared loss's factors for as long as the terms stay. The result does not depend on that."""

    def __init__(self) -> None:
        self._terms: tuple[object, ...] = ()
        self._model: Quadratic | None = None

    def __reduce__(self) -> tuple[type["NewtonSolver"], tuple[()]]:
        return type(self), ()

    def minimise(
        self,
        objective: LinearObjective,
        start: Tensor,
        slope: Tensor,
        penalty: Penalty,
        l1: Setting,
        l2: Setting,
        tolerance: float,
        most_steps: int,
    ) -> Tensor:
        """f_k(β) + slopeᵀβ + d_k (β − start)ᵀ ρM (β − start) + the regulariser."""
        problem = _Subproblem(objective, start, slope, penalty, l1, l2)
        if not objective.is_quadratic:
            return problem.iterate(tolerance, most_steps)
        terms = objective, penalty.rho, penalty.metric, l1, l2
        if self._model is None or not all(map(_is_unchanged, self._terms, terms)):
            self._model = problem.model(start)
            self._terms = tuple(term.clone() if isinstance(term, Tensor) else term for term in terms)
        return self._model.minimise(start, add_scaled(objective.gradient(start) + slope, start, l2))


def _is_unchanged(before: object, now: object) -> bool:
    if isinstance(before, Tensor) and isinstance(now, Tensor):
        return torch.equal(before, now)
    return type(before) is type(now) and before == now


@dataclass(frozen=True)
class _Subproblem:
    objective: LinearObjective
    start: Tensor
    slope: Tensor
    penalty: Penalty
    l1: Setting
    l2: Setting

    def model(self, x: Tensor) -> Quadratic:
        hessians = self.objective.hessian(x).add_(self.penalty.hessians(x.shape[1]))
        hessians.diagonal(dim1=1, dim2=2).add_(self.l2)
        return Quadratic(hessians, self.l1)

    def _pull(self, x: Tensor) -> Tensor:
        return self.penalty.degrees * self.penalty.times(x - self.start)

    def _values(self, x: Tensor) -> Tensor:
        public = (x - self.start) * (self.slope + self._pull(x)) + x.abs() * self.l1 + x.square() * self.l2 / 2
        return self.objective.values(x[:, None]) + public.sum(1, keepdim=True)

    def iterate(self, tolerance: float, most_steps: int) -> Tensor:
        x, first = self.start, None
        for count in range(most_steps):
            if count % _STEPS_FOR_A_HESSIAN == 0:
                model = self.model(x)
            gradient = add_scaled(self.objective.gradient(x) + self.slope + 2 * self._pull(x), x, self.l2)
            step = model.minimise(x, gradient) - x
            promised = (step * model.times(step)).sum(1, keepdim=True)
            first = promised if first is None else first
            x = x + self._shortened(x, step, promised)
            if not (promised > tolerance**2 * first + _NEGLIGIBLE).any():
                break
        return x

    def _shortened(self, x: Tensor, step: Tensor, promised: Tensor) -> Tensor:
        """Armijo's rule."""
        if not (promised > _VISIBLE).any():
            return step
        before = self._values(x)
        for _ in range(40):
            too_long = (promised > _VISIBLE) & ~(self._values(x + step) <= before - 0.1 * promised)
            if not too_long.any():
                break
            step, promised = step.where(~too_long, step / 2), promised.where(~too_long, promised / 2)
        return step
