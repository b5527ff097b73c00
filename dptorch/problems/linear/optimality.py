"""How far a linear model is from the pooled optimum, from sums over the ranks alone."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from dptorch.problems.linear.objective import LinearObjective
from dptorch.problems.linear.quadratic import Quadratic

WIDEST = 2000  # beyond this many parameters, only the Hessian's diagonal is formed
_DIAGONAL_DOUBT = 1e4  # the factor by which the diagonal may understate a gap
_FLOOR = 1e-8  # of the objective at zero, so that an exact fit has a relative gap too
_TINY = 1e-300  # avoids 0/0 if the objective is zero everywhere


@dataclass(frozen=True)
class Assessment:
    """The state of convergence, with one row for each trial.

    Attributes:
        gap: The objective's excess over its least value, relative to it.
        target: The point to which a proximal Newton step leads.
        loss: The mean loss, without the regulariser.
    """

    gap: Tensor
    target: Tensor
    loss: Tensor


class Optimality:
    """Estimates the optimality gap as the decrease that a proximal Newton step promises, exactly so for least squares.

    Every rank calls these methods together. They send sums of raw losses, gradients and Hessians.
    """

    def __init__(self, objective: LinearObjective) -> None:
        self.objective = objective
        self.network = objective.network
        self._start = objective.weight.clone() if objective.loss.has_log_link else torch.zeros_like(objective.weight)
        self.has_hessian = objective.size <= WIDEST

    def mean(self, solution: Tensor) -> Tensor:
        """Return the mean over all the agents of a tensor with a row for each, (trials, size)."""
        return self.network.sum_over_ranks(self.network.by_agent(solution).sum(0)) / self.network.agents

    @cached_property
    def _at_the_start(self) -> tuple[Tensor, Tensor]:
        """The objective at the start, and the diagonal of its Hessian, which is usually largest there."""
        diagonal = self.mean(self.objective.hessian_diagonal(self._start)) + self.objective.l2
        value = self.mean(self.objective.exact_values(self._start[:, None]))[:, 0]
        return value, diagonal.where(diagonal > 0, 1.0)

    def hessian(self, point: Tensor, trial: int = 0) -> Tensor:
        """Return the Hessian of the mean loss and the ℓ2 term, (size, size)."""
        hessian = self.network.sum_over_ranks(self.objective.summed_hessian(point, trial)) / self.network.agents
        hessian.diagonal().add_(self.objective.l2)
        return hessian

    def assess(self, mean: Tensor, enough: float = float("inf")) -> Assessment:
        """Assess each trial's model, (trials, size).

        If the diagonal alone shows a gap above ``enough``, that estimate is returned and no Hessian is formed.
        """
        objective = self.objective
        points = mean.repeat(len(self.network.local), 1)
        terms = self.mean(torch.cat([objective.exact_values(points[:, None]), objective.full_gradient(points)], 1))
        loss = terms[:, 0]
        gradient = terms[:, 1:] + objective.l2 * mean
        value = loss + objective.penalty(mean)  # negative for some losses, such as Poisson's without its constant
        scale = (value.abs() + _FLOOR * self._at_the_start[0].abs()).clamp(min=_TINY)

        target, decrease = self._diagonal_step(mean, gradient)
        if not self.has_hessian:
            return Assessment(_DIAGONAL_DOUBT * decrease / scale, target, loss)
        may_be_close = bool((decrease / scale <= enough).all())
        if self.network.all_gather(may_be_close)[0]:  # rank 0 decides for all
            steps = [self._newton_step(mean[[trial]], gradient[[trial]], trial) for trial in range(len(mean))]
            target, decrease = map(torch.cat, zip(*steps, strict=True))
        return Assessment(decrease.abs() / scale, target, loss)

    def _diagonal_step(self, mean: Tensor, gradient: Tensor) -> tuple[Tensor, Tensor]:
        """Return the end of a proximal step under the start's diagonal Hessian, and the decrease that it promises."""
        _, diagonal = self._at_the_start
        l1 = self.objective.l1
        unpenalised = mean - gradient / diagonal
        target = unpenalised - unpenalised.clamp(-l1 / diagonal, l1 / diagonal)  # soft thresholding
        step = target - mean
        changes = step * (gradient + diagonal * step / 2) + l1 * (target.abs() - mean.abs())
        return target, -changes.sum(1)

    def _newton_step(self, point: Tensor, gradient: Tensor, trial: int) -> tuple[Tensor, Tensor]:
        """Return the end of one trial's proximal Newton step, and the decrease that it promises."""
        model = Quadratic(self.hessian(point[0], trial)[None], self.objective.l1)
        target = model.minimise(point, gradient)
        return target, model.decrease(point, gradient, target)
