"""How far a linear model is from the pooled optimum, from sums over the ranks alone."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from dptorch.problems.linear.objective import LinearObjective
from dptorch.problems.linear.quadratic import Quadratic

WIDEST = 2000  # beyond this many parameters, only the Hessian's diagonal is formed
_DIAGONAL_DOUBT = 1e4  # by how much the diagonal may understate a gap
_FLOOR = 1e-8  # of the objective at zero, so that an exact fit has a relative gap too


@dataclass(frozen=True)
class Assessment:
    """One row for each trial. ``gap`` is the objective's excess over its least value, relative to it. ``target`` is
    where a proximal Newton step leads, and ``loss`` the mean loss without the regulariser."""

    gap: Tensor
    target: Tensor
    loss: Tensor


class Optimality:
    """The gap is the decrease that a proximal Newton step promises, which is exact for a squared loss.

    Every rank calls these methods together. They send sums of raw losses, gradients and Hessians.
    """

    def __init__(self, objective: LinearObjective) -> None:
        self.objective, self.network = objective, objective.network
        self.has_hessian = objective.size <= WIDEST

    def _pooled(self, by_row: Tensor) -> Tensor:
        return self.network.sum_over_ranks(self.network.by_agent(by_row).sum(0)) / self.network.agents

    def mean(self, solution: Tensor) -> Tensor:
        """The agents' mean, (trials, size)."""
        return self._pooled(solution)

    @cached_property
    def _at_zero(self) -> tuple[Tensor, Tensor]:
        """The objective, and the diagonal of its Hessian, which is largest there."""
        objective, zero = self.objective, torch.zeros_like(self.objective.weight)
        diagonal = self._pooled(objective.hessian_diagonal(zero)) + objective.l2
        return self._pooled(objective.exact_values(zero[:, None]))[:, 0], diagonal.where(diagonal > 0, 1.0)

    def hessian(self, point: Tensor, trial: int = 0) -> Tensor:
        """Of the mean loss and the ℓ2 term, (size, size)."""
        hessian = self.network.sum_over_ranks(self.objective.summed_hessian(point, trial)) / self.network.agents
        hessian.diagonal().add_(self.objective.l2)
        return hessian

    def assess(self, mean: Tensor, enough: float = float("inf")) -> Assessment:
        """If the diagonal alone shows a gap above ``enough``, that estimate is returned and no Hessian is formed."""
        objective, points = self.objective, mean.repeat(len(self.network.local), 1)
        terms = self._pooled(torch.cat([objective.exact_values(points[:, None]), objective.full_gradient(points)], 1))
        loss, gradient = terms[:, 0], terms[:, 1:] + objective.l2 * mean
        scale = (loss + objective.penalty(mean) + _FLOOR * self._at_zero[0]).clamp(min=1e-300)
        target, decrease = self._by_the_diagonal(mean, gradient)
        if not self.has_hessian:
            return Assessment(_DIAGONAL_DOUBT * decrease / scale, target, loss)
        if self.network.all_gather(bool((decrease / scale <= enough).all()))[0]:
            steps = [self._by_the_hessian(mean[[t]], gradient[[t]], t) for t in range(len(mean))]
            target, decrease = map(torch.cat, zip(*steps, strict=True))
        return Assessment(decrease.abs() / scale, target, loss)

    def _by_the_diagonal(self, mean: Tensor, gradient: Tensor) -> tuple[Tensor, Tensor]:
        diagonal, l1 = self._at_zero[1], self.objective.l1
        free = mean - gradient / diagonal
        target = free - free.clamp(-l1 / diagonal, l1 / diagonal)
        step = target - mean
        return target, -(step * (gradient + diagonal * step / 2) + l1 * (target.abs() - mean.abs())).sum(1)

    def _by_the_hessian(self, point: Tensor, gradient: Tensor, trial: int) -> tuple[Tensor, Tensor]:
        model = Quadratic(self.hessian(point[0], trial)[None], self.objective.l1)
        target = model.minimise(point, gradient)
        return target, model.decrease(point, gradient, target)
