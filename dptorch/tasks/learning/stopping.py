"""When a linear model without privacy has converged."""

import math
from dataclasses import dataclass

import scipy.sparse as sp
import torch
from torch import Tensor

from dptorch.optim.base.defaults import USUAL_ROUNDS, rounded
from dptorch.optim.base.traits import Traits
from dptorch.problems.linear.inference import separating
from dptorch.problems.linear.objective import LinearObjective
from dptorch.problems.linear.optimality import Optimality

CONVERGED = 1e-8  # the relative gap that counts as converged
_AIM, _EARLY_AIM = 1e-10, 1e-18  # the gaps at which a run stops: after the usual rounds, and before them
_EXACT_CAP, _INEXACT_CAP, _LEAST_CAP = 50_000, 2_000, 500
_MOST_WORK = 1e10  # values read in all the rounds


@dataclass(frozen=True)
class Verdict:
    """``model`` is each trial's mean model, with exact zeros if it has converged. ``separating`` are the coordinates
    that have no finite optimum, and ``loss`` is trial 0's mean loss."""

    converged: bool
    gap: float
    model: Tensor
    separating: list[int]
    loss: float


def round_cap(traits: Traits, objective: LinearObjective) -> int:
    """Lower for a method that only comes near the optimum, and for a large problem."""
    is_exact = traits.exact and (traits.l1 == "proximal" or not torch.as_tensor(objective.l1).any())
    network, features = objective.network, objective.records.blocks[0]
    is_dense, records = isinstance(features, Tensor), int(objective.records.counts.sum())
    cells = records * objective.width if is_dense else sum(network.all_gather(sp.csr_array(features).nnz))
    work = (cells + network.agents * objective.width) * objective.outputs * network.trials
    affordable = max(int(rounded(_MOST_WORK / work)), _LEAST_CAP)
    return min(traits.most_rounds or (_EXACT_CAP if is_exact else _INEXACT_CAP), affordable)


def is_test_round(round_: int, per_doubling: int = 8) -> bool:
    """Every round at first, and then ``per_doubling`` times as the rounds double."""
    return round_ > 0 and round_ % max(2 ** int(math.log2(round_)) // per_doubling, 1) == 0


class Stopping:
    """Every rank calls these methods together, and gets rank 0's answer."""

    def __init__(self, objective: LinearObjective, tolerance: float | None = None) -> None:
        self.objective, self.optimality, self.tolerance = objective, Optimality(objective), tolerance
        self.is_penalised = any(bool(torch.as_tensor(weight).any()) for weight in (objective.l1, objective.l2))
        self._may_separate = not self.is_penalised and objective.loss.task != "regression"

    def is_done(self, solution: Tensor, round_: int) -> bool:
        aim = self.tolerance or (_EARLY_AIM if round_ < USUAL_ROUNDS else _AIM)
        found = self.optimality.assess(self.optimality.mean(solution), aim)
        is_hopeless = self._fits_every_record(found.loss) & (round_ >= USUAL_ROUNDS)
        return self.objective.network.all_gather(bool(((found.gap <= aim) | is_hopeless).all()))[0]

    def _fits_every_record(self, loss: Tensor) -> Tensor:
        """A total loss below ln 2 leaves none on the wrong side."""
        return (loss * float(self.objective.records.counts.sum()) < math.log(2)) & self._may_separate

    def verdict(self, solution: Tensor) -> Verdict:
        mean = self.optimality.mean(solution)
        found = self.optimality.assess(mean)
        unbounded = self._separating(mean[0], found.loss[:1])
        gap, unbounded = self.objective.network.all_gather((float(found.gap.max()), unbounded))[0]
        converged = gap <= max(CONVERGED, self.tolerance or 0) and not unbounded
        if converged and torch.as_tensor(self.objective.l1).any():
            mean = self._with_zeros(mean, found.target)
        return Verdict(converged, gap, mean, unbounded, float(found.loss[0]))

    def _separating(self, point: Tensor, loss: Tensor) -> list[int]:
        if not self._may_separate:
            return []
        found = []
        if self.optimality.has_hessian:
            found = separating(*(self.optimality.hessian(at).cpu().numpy() for at in (point, 0 * point)))
        return found or list(range(len(point))) * bool(self._fits_every_record(loss))

    def _with_zeros(self, mean: Tensor, target: Tensor) -> Tensor:
        """Zero what the proximal step zeroes. Along a flat direction that can be far, and then take the whole step."""
        zeroed = mean.where(target != 0, 0.0)
        return zeroed.where((self.optimality.assess(zeroed).gap <= CONVERGED)[:, None], target)
