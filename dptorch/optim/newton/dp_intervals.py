"""This module holds the form of dp_newton that also estimates the covariance of its coefficients.

Reference: Avella-Medina, Bradshaw and Loh, "Differentially Private Inference via Noisy Optimization", 2023.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from dptorch.comm.network import Network
from dptorch.errors import InputError, require_choice
from dptorch.optim.base.defaults import Settings, Situation
from dptorch.optim.base.optimizer import AgentOptimizer
from dptorch.optim.base.options import Closure, Params
from dptorch.optim.base.state import State
from dptorch.optim.newton import residual_scale
from dptorch.optim.newton.bounded_scores import BoundedScores
from dptorch.optim.newton.dp_newton import DPNewton
from dptorch.optim.newton.noisy_matrix import NoisyMatrix
from dptorch.privacy.budget import Budget
from dptorch.privacy.gradient_forms import PerSampleGradients
from dptorch.problems.linear.objective import LinearObjective
from dptorch.problems.linear.whitening import ByGram
from dptorch.problems.losses import Loss, is_shipped_loss

PILOT_SHARE = 0.2
"""This share of the rounds goes to the pilot estimate. The rest is divided among at most ``NEWTON_STEPS`` steps."""
NEWTON_STEPS = 6
ROW_NORM = 0.9
"""A record is down-weighted if its whitened norm, typically 1, exceeds R. R is this, or more with a large budget."""
HESSIAN_TERM = 3.0
"""A record's term in a logistic Hessian is at most this many times R² times the curvature at the base rate."""
HUBER_THRESHOLD = 2.8
"""Residuals are clipped at this many times R times their scale."""
SHARES = {
    "likelihood": {"first_hessian": 0.08, "hessian": 0.14},
    "least squares": {"residuals": 0.02, "first_hessian": 0.06, "hessian": 0.1, "variance": 0.04},
    "sandwich": {"first_hessian": 0.06, "hessian": 0.12, "scores": 0.2},
    "least-squares sandwich": {"residuals": 0.02, "first_hessian": 0.05, "hessian": 0.08, "scores": 0.22},
}
"""For each kind of covariance, the statistics that it releases beside the Gram matrix, with their budget shares."""

_LARGEST_HESSIAN_TERM = 1.5  # caps a Hessian term at this many times R² times the loss's largest curvature
# A score's bound grows as this power of ``gram_clip``, which grows with the budget.
# The power is below 1 so that the noise on the squared scores still vanishes.
_BOUND_GROWTH = 0.7
_FEWEST_ROUNDS = 10
_MOST_COEFFICIENTS = 100


@dataclass(frozen=True)
class Intervals:
    """This holds the uncertainty of a finished run's coefficients, with a row for each agent and trial.

    Attributes:
        covariances: Their covariance from the noise and the sampling, (rows, size, size).
        shortfalls: Roughly the factor by which the records or ε must grow for the covariance to be trusted, (rows,).
            It is trusted where this is at most 1.
        weakest: The direction of the whitened Hessian's least eigenvalue, as a change of coefficients, (rows, size).
    """

    covariances: Tensor
    shortfalls: Tensor
    weakest: Tensor


class DPNewtonWithIntervals(DPNewton):
    """This solves the estimating equation of ``bounded_scores`` by noisy Newton steps, and estimates the covariance.

    1. The first rounds are those of ``DPNewton``, and give a pilot estimate.
    2. A first noisy Hessian, at the pilot, refines the whitening and serves for the intermediate Newton steps.
    3. Each later round releases the noisy mean score g(v) at a point v. Every few rounds, v moves to the estimate.
    4. The last round releases a second noisy Hessian H, the mean of f·ψ′·uuᵀ, for the final step and the covariance.

    In whitened coordinates, with means taken over the rounds of stage 3,

        θ = the mean of v − H⁻¹g(v),    Cov θ = H⁻¹MH⁻¹/N + (s² + σ²‖θ − v̄‖²)·H⁻²

    The first term is the sampling error for N records.
    For a sandwich estimator, M is the noisy mean of the scores' outer products.
    Otherwise M is H, which for least squares is multiplied by the residual variance.
    The second term is the privacy noise, whose standard deviation is s on the mean of the g, and σ on H.

    Args:
        covariance: The kind of covariance, which is a key of ``SHARES`` and decides which statistics are released.
    """

    traits = replace(DPNewton.traits, private_rounds=50)
    _not_replayed = ("seed",)  # the average is the pilot, which shapes every later message
    state_spec = {
        "pilot": State("The average of the first rounds"),
        "threshold": State("Where Huber's function clips a residual"),
        "newton_whitening": State("The matrix B that whitens the rows after the pilot, flattened"),
        "first_inverse": State("The first Hessian's inverse for those rows, flattened"),
        "hessian": State("The released Hessian H, packed"),
        "point": State("The point v of the current Newton step"),
        "mean_point": State("The mean v̄ of those points"),
        "mean_score": State("The mean ḡ of the gradients that were released at them"),
        "spread": State("The released variance, or the released squared scores"),
    }

    def __init__(self, params: Params, network: Network, *, covariance: str = "likelihood", **options: Any) -> None:
        require_choice("covariance", covariance, SHARES)
        if not options.pop("adaptive", True) or options.get("whitening", "gram") != "gram":
            raise InputError("inference=true needs a Gram matrix, and adapts to its releases. Leave those keys out.")
        super().__init__(params, network, adaptive=True, **options)
        self.covariance = covariance
        self._cached_scores: BoundedScores | None = None

    @classmethod
    def reserved_shares(cls, settings: Settings, budget: Budget) -> dict[str, float]:
        return super().reserved_shares(settings, budget) | SHARES[settings.get("covariance") or "likelihood"]

    def _require_suitable(self, situation: Situation) -> None:
        super()._require_suitable(situation)
        if situation.size > _MOST_COEFFICIENTS:
            raise InputError(
                f"With a budget, inference=true takes {_MOST_COEFFICIENTS} coefficients at most, and this model has "
                f"{situation.size:,}. Choose its columns with data.formula."
            )
        if situation.rounds < _FEWEST_ROUNDS:
            raise InputError(f"With a budget, inference=true needs {_FEWEST_ROUNDS} rounds at least. Leave rounds out.")

    @property
    def _adaptive_rounds(self) -> int:
        """This is the number of rounds of the pilot."""
        return round(PILOT_SHARE * self._rounds)

    def update(self, x: Tensor, closure: Closure) -> Tensor:
        if self.round <= self._adaptive_rounds:
            return super().update(x, closure)
        objective = self.linear(closure)
        memory = self.memory
        done = self.round - self._adaptive_rounds - 1  # the rounds finished since the pilot
        if done == 0:
            self._begin_newton_steps(objective, x)
        elif done % math.ceil((self._rounds - self._adaptive_rounds) / NEWTON_STEPS) == 0:
            memory["point"] = x.clone()
        scores = self._scores(objective)
        released = self._released_mean(objective, scores.gradient_terms(memory["point"], self._gaussian.clip))
        memory["mean_score"] = memory["mean_score"].lerp(released * self._score_scale(scores), 1 / (done + 1))
        memory["mean_point"] = memory["mean_point"].lerp(memory["point"], 1 / (done + 1))
        estimate = self._newton_step(scores, memory["first_inverse"].view_as(scores.whitening))
        if self.round < self._rounds:
            return estimate
        memory["hessian"] = self._release("hessian", objective, scores.hessian_terms(estimate)) * scores.hessian_bound
        estimate = self._newton_step(scores, self._hessian(objective).inverse)
        self._release_score_variance(objective, estimate)
        return estimate

    def _newton_step(self, scores: BoundedScores, inverse: Tensor) -> Tensor:
        """Return v̄ − H⁻¹ḡ for this ``inverse`` of H."""
        return self.memory["mean_point"] - (self.memory["mean_score"][:, None] @ inverse @ scores.whitening)[:, 0]

    def _begin_newton_steps(self, objective: LinearObjective, x: Tensor) -> None:
        """Fix the pilot and Huber's threshold, and release the first Hessian."""
        memory = self.memory
        pilot = super().solution
        memory.update(pilot=pilot, point=pilot, mean_point=pilot, mean_score=torch.zeros_like(x))
        memory["threshold"] = torch.ones_like(x[:, :1])  # a logistic residual is never larger
        if objective.is_quadratic:
            unit = self.margin_scale or 1.0
            histogram = self._release("residuals", objective, residual_scale.histogram_terms(objective, pilot, unit))
            scale = residual_scale.scale_from(histogram, self._deviation_of("residuals", objective), unit)
            memory["threshold"] = HUBER_THRESHOLD * self._row_norm(objective) * scale

        by_gram, _, _ = self._whitened_rows(objective)
        assert isinstance(by_gram, ByGram)
        scores = self._scores_for(objective, by_gram.matrix)
        packed = self._release("first_hessian", objective, scores.hessian_terms(pilot)) * scores.hessian_bound
        first = NoisyMatrix(packed, self._deviation_of("first_hessian", objective) * scores.hessian_bound)
        memory["newton_whitening"] = (first.whitening @ by_gram.matrix).flatten(1)
        undone = torch.linalg.inv(first.whitening)  # to express the inverse in the refined coordinates
        memory["first_inverse"] = (undone @ first.inverse @ undone).flatten(1)

    def _release_score_variance(self, objective: LinearObjective, estimate: Tensor) -> None:
        """Release what the sampling error needs beside the Hessian: the squared scores, or the residuals' variance."""
        scores = self._scores(objective)
        if "scores" in SHARES[self.covariance]:
            self.memory["spread"] = self._release("scores", objective, scores.squared_scores(estimate))
        elif "variance" in SHARES[self.covariance]:
            self.memory["spread"] = self._release("variance", objective, scores.variance_terms(estimate))

    def _release(self, name: str, objective: LinearObjective, terms: PerSampleGradients) -> Tensor:
        """Release the noisy mean of the records' ``terms``, each clipped to norm 1.

        No two terms may have a negative inner product, since the sensitivity in ``Reserve`` relies on that.
        """
        sums = self._gaussian.statistic(name, terms, 1.0, by_tile=objective.records.tiles is not None)
        return self.mean(name, sums) * objective.public_scale

    def _deviation_of(self, name: str, objective: LinearObjective) -> float:
        """Return the standard deviation of the noise on the mean that ``_release`` gives for ``name``."""
        mechanism = self._gaussian
        return mechanism.reserve.deviation(name, 1.0) * mechanism.noise.average_deviation * objective.public_scale

    def _row_norm(self, objective: LinearObjective) -> float:
        """Return R, which grows with the budget so that the leverage weights f tend to 1.

        For least squares a score's bound is R times Huber's threshold, so each grows by the square root of the factor.
        """
        growth = (self.gram_clip or 1.0) ** _BOUND_GROWTH
        return ROW_NORM * (math.sqrt(growth) if objective.is_quadratic else growth)

    def _scores_for(self, objective: LinearObjective, whitening: Tensor) -> BoundedScores:
        memory = self.memory
        typical_term = HESSIAN_TERM * self._adaptation(objective).curvature
        row_norm = self._row_norm(objective)
        bound = row_norm**2 * typical_term.clamp(max=_LARGEST_HESSIAN_TERM * objective.loss.curvature)
        return BoundedScores(objective, whitening, memory["pilot"], memory["threshold"], row_norm, bound)

    def _scores(self, objective: LinearObjective) -> BoundedScores:
        if self._cached_scores is None or self._cached_scores.pilot is not self.memory["pilot"]:
            whitening = self.memory["newton_whitening"].view(-1, objective.width, objective.width)
            self._cached_scores = self._scores_for(objective, whitening)
        return self._cached_scores

    def _score_scale(self, scores: BoundedScores) -> Tensor:
        """Return the factor that undoes the scaling of the released scores to the clipping norm."""
        return scores.threshold * scores.row_norm / self._gaussian.clip

    def _hessian(self, objective: LinearObjective) -> NoisyMatrix:
        deviation = self._deviation_of("hessian", objective) * self._scores(objective).hessian_bound
        return NoisyMatrix(self.memory["hessian"], deviation)

    def intervals(self) -> Intervals:
        """Return the covariance of ``solution``, once all the rounds are done."""
        objective = self._linear_objective
        assert objective is not None
        memory = self.memory
        scores = self._scores(objective)
        whitening = scores.whitening
        hessian = self._hessian(objective)
        inverse = hessian.inverse
        rounds = self._rounds - self._adaptive_rounds
        gradient_noise = self._deviation * self._score_scale(scores) / math.sqrt(rounds)
        last_step = torch.linalg.solve(whitening.mT, self.flat() - memory["mean_point"])
        noise_variance = gradient_noise.square() + hessian.deviation.square() * last_step.square().sum(1, keepdim=True)
        sampling = self._sampling_covariance(objective, inverse) / float(objective.public_counts.sum())
        whitened = sampling + noise_variance[..., None] * inverse @ inverse
        weakest = (hessian.weakest[:, None] @ whitening)[:, 0]
        return Intervals(whitening.mT @ whitened @ whitening, hessian.shortfalls[:, 0], weakest)

    def _sampling_covariance(self, objective: LinearObjective, inverse: Tensor) -> Tensor:
        """Return H⁻¹MH⁻¹."""
        scores = self._scores(objective)
        if "scores" in SHARES[self.covariance]:
            deviation = torch.full_like(scores.threshold, self._deviation_of("scores", objective))
            unit = (scores.threshold * scores.row_norm).square()[..., None]
            return inverse @ NoisyMatrix(self.memory["spread"], deviation).positive @ inverse * unit
        if "variance" in SHARES[self.covariance]:
            means = self.memory["spread"].clamp(min=self._deviation_of("variance", objective))
            return inverse * scores.variance(means)[..., None]
        return inverse

    @property
    def solution(self) -> Tensor:
        """Return each row's estimate. Where its Hessian cannot be trusted, that is the pilot, shrunk for its noise."""
        objective = self._linear_objective
        if objective is None or "hessian" not in self.memory:
            return super().solution
        return self.flat().where(self._hessian(objective).shortfalls <= 1, self.memory["pilot"])

    def closing_warnings(self) -> list[str]:
        return []  # the caller of ``intervals`` gives a more specific warning


def with_intervals(kind: type[AgentOptimizer]) -> type[AgentOptimizer]:
    """Return the variant of an algorithm that gives private intervals, or raise an error if it has none.

    An algorithm that refuses a budget is returned unchanged.
    """
    if kind is DPNewton:
        return DPNewtonWithIntervals
    if kind.traits.budget == "refused":
        return kind
    raise InputError(
        "With a budget, inference=true needs algorithm=dp_newton, and so full batches and a perfect network."
    )


def covariance_for(loss: Loss, is_robust: bool) -> str:
    """Return the kind of covariance that suits a loss, or raise an error if it has no private intervals."""
    if not (is_shipped_loss(loss) and (loss.is_quadratic or loss.has_logit_link)):
        raise InputError(
            f"With a budget, inference=true is for linear and logistic models, and not for the {loss.name} loss. Leave "
            "it out, for coefficients without intervals."
        )
    if loss.is_quadratic:
        return "least-squares sandwich" if is_robust else "least squares"
    return "sandwich" if is_robust else "likelihood"
