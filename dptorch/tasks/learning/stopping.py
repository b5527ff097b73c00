"""The stopping rule of a linear model without privacy: when it has converged, and how many rounds it may take."""

import math
from dataclasses import dataclass

import scipy.sparse as sp
import torch
from torch import Tensor

from dptorch.data.dataset import WEIGHT
from dptorch.optim.base.defaults import USUAL_ROUNDS, rounded
from dptorch.optim.base.traits import Traits
from dptorch.problems.linear.objective import LinearObjective
from dptorch.problems.linear.optimality import Optimality
from dptorch.problems.losses import is_shipped_loss
from dptorch.problems.statistics.identification import Support, identified
from dptorch.problems.statistics.pooled import PooledLoss

CONVERGED = 1e-8  # the relative gap that counts as converged
_STOPPING_GAP = 1e-10  # a run stops at this gap once it has taken the usual rounds
_EARLY_STOPPING_GAP = 1e-18  # before that, it stops only if nothing but rounding is left
_EXACT_CAP = 50_000  # rounds, for a method that reaches the optimum
_INEXACT_CAP = 2_000  # for one that only comes near it, so that more rounds gain little
_LEAST_CAP = 500  # however large the problem is
_MOST_WORK = 1e10  # values read in all the rounds


@dataclass(frozen=True)
class Verdict:
    """How a run has ended.

    Attributes:
        converged: Whether every trial is at the optimum.
        gap: The largest relative optimality gap of a trial.
        model: Each trial's mean model, with exact zeros if it has converged.
        separating: The coordinates that have no finite optimum, because they separate the classes.
        refined: Trial 0's model after one more Newton step.
    """

    converged: bool
    gap: float
    model: Tensor
    separating: list[int]
    refined: Tensor


def _is_nonzero(weight: float | Tensor) -> bool:
    return bool(torch.as_tensor(weight).any())


def round_cap(traits: Traits, objective: LinearObjective) -> int:
    """Return the most rounds that a run takes unasked. They are fewer for an inexact method and a large problem."""
    is_exact = traits.exact and (traits.l1 == "proximal" or not _is_nonzero(objective.l1))
    method_cap = traits.most_rounds or (_EXACT_CAP if is_exact else _INEXACT_CAP)

    network = objective.network
    features, _ = objective.records.blocks
    if isinstance(features, Tensor):
        cells = int(objective.records.counts.sum()) * objective.width
    else:
        cells = sum(network.all_gather(sp.csr_array(features).nnz))
    work_per_round = (cells + network.agents * objective.width) * objective.outputs * network.trials
    affordable = max(int(rounded(_MOST_WORK / work_per_round)), _LEAST_CAP)
    return min(method_cap, affordable)


def is_test_round(round_: int, per_doubling: int = 8) -> bool:
    """Return whether convergence is tested now: in every round at first, then ``per_doubling`` times as they double."""
    if round_ <= 0:
        return False
    interval = max(2 ** int(math.log2(round_)) // per_doubling, 1)
    return round_ % interval == 0


class Stopping:
    """Decides from the optimality gap whether a smooth linear model has converged.

    Every rank calls these methods together, and gets rank 0's answer.

    Args:
        objective: The objective that is being minimised.
        tolerance: The relative gap at which to stop, in place of the default.
    """

    def __init__(self, objective: LinearObjective, tolerance: float | None = None) -> None:
        self.objective = objective
        self.optimality = Optimality(objective)
        self.tolerance = tolerance
        self.is_penalised = _is_nonzero(objective.l1) or _is_nonzero(objective.l2)
        # The intercept comes first, so that it is never the one that is named.
        self._unpenalised = list(range(objective.size))
        if self.is_penalised:
            self._unpenalised = (objective.penalised == 0).nonzero()[:, 0].tolist()
        if objective.intercept:
            self._unpenalised.sort(key=lambda position: position % objective.width != objective.width - 1)
        has_a_free_feature = len(self._unpenalised) > objective.outputs * int(objective.intercept)
        self._may_separate = has_a_free_feature and objective.loss.diverges_if_separable

    def is_done(self, solution: Tensor, round_: int) -> bool:
        """Return whether every trial has converged, or never will because its classes are separable."""
        is_early = round_ < USUAL_ROUNDS
        aim = self.tolerance or (_EARLY_STOPPING_GAP if is_early else _STOPPING_GAP)
        assessment = self.optimality.assess(self.optimality.mean(solution), aim)
        is_finished = assessment.gap <= aim
        if not is_early:
            is_finished |= self._separates_completely(assessment.loss)
        return self.objective.network.all_gather(bool(is_finished.all()))[0]

    def verdict(self, solution: Tensor) -> Verdict:
        """Return the verdict on the agents' final models, (rows, size)."""
        model = self.optimality.mean(solution)
        assessment = self.optimality.assess(model)
        own_findings = (float(assessment.gap.max()), self._separating(model[0], assessment.loss[:1]))
        gap, unbounded = self.objective.network.all_gather(own_findings)[0]
        converged = gap <= max(CONVERGED, self.tolerance or 0) and not unbounded
        if converged and _is_nonzero(self.objective.l1):
            model = self._with_exact_zeros(model, assessment.target)
        return Verdict(converged, gap, model, unbounded, assessment.target[0])

    def _separates_completely(self, mean_loss: Tensor) -> Tensor:
        """Return for each trial whether its loss proves that no record is on the wrong side.

        A misclassified record alone has a cross-entropy of at least ln 2. Other losses, and weights, give no such
        bound.
        """
        objective = self.objective
        is_a_cross_entropy = is_shipped_loss(objective.loss) and objective.loss.task != "regression"
        if self.is_penalised or not (self._may_separate and is_a_cross_entropy) or WEIGHT in objective.blocks.extras:
            return torch.zeros_like(mean_loss, dtype=torch.bool)
        return mean_loss * float(self.objective.records.counts.sum()) < math.log(2)

    def _separating(self, point: Tensor, mean_loss: Tensor) -> list[int]:
        """Return the coordinates that separate the classes, or all of them if the Hessian cannot tell which do."""
        if not self._may_separate:
            return []
        is_complete = bool(self._separates_completely(mean_loss))
        if not self.optimality.has_hessian:
            return list(range(len(point))) if is_complete else []
        support = Support.at(PooledLoss.of(self.objective), point)
        if not is_complete:
            return support.separating(point.cpu().numpy(), self._unpenalised)
        kept = identified(support.of_all, self._unpenalised)
        intercepts = self.objective.outputs * int(self.objective.intercept)
        return support.leading(point.cpu().numpy(), kept, kept[intercepts:]) or kept.tolist()

    def _with_exact_zeros(self, model: Tensor, target: Tensor) -> Tensor:
        """Zero what the proximal step to ``target`` zeroes.

        Along a flat direction those zeros can be far away. Setting them alone would then lose the optimum, so the whole
        step is taken.
        """
        zeroed = model.where(target != 0, 0.0)
        is_still_optimal = self.optimality.assess(zeroed).gap <= CONVERGED
        return zeroed.where(is_still_optimal[:, None], target)
