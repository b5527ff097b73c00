"""This module adapts dp_newton's starting point, step size and final shrinkage to what the run has released.

It reads only released values and public statistics, so it is post-processing and costs no budget.
A row of a tensor belongs to one agent in one trial.
In each round a row either measures the base rate (see ``base_rate``) or takes a gradient step.
"""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from dptorch.optim.base.state import State
from dptorch.optim.newton.base_rate import BaseRate
from dptorch.optim.newton.shrinkage import Evidence
from dptorch.problems.linear.objective import LinearObjective
from dptorch.problems.linear.whitening import ByGram, Whitening

CURVATURE_SHARE = 0.5
"""The clipped loss's mean curvature along the path is taken to be this share of the curvature at the start."""
POOR_SIGNAL_SHARE = 0.6
"""A model gets a warning if less than this share of its signal can be told from the noise."""

_GOOD_SIGNAL_SHARE = 0.85  # the warning recommends a budget that would reach this share
_REVERSAL_THRESHOLD = 4  # gradients are opposed if their inner product is below −this × E‖noise‖²
_SLOW_DECAY = 0.7  # an oscillation that keeps this share of its size in a round is not dying out

STATE = {
    "base_rate": State("The estimated share of events"),
    "label_sums": State("The sum of the releases of the labels"),
    "is_measuring": State("1 while the rounds go to the base rate"),
    "start": State("The constant predictor from which the steps began"),
    "steps": State("The number of steps since then"),
    "point_sum": State("The sum of the points at which they took gradients, less the start"),
    "gradient_sum": State("The sum of those released gradients"),
    "last_gradient": State("The last of them"),
    "damping": State("What the step has been multiplied by, for oscillating", initial=1.0),
    "late_sum": State("The sum of the iterates that are averaged"),
    "late_count": State("Their number"),
}


@dataclass(frozen=True)
class Outlook:
    """This holds the public constants of an adaptive run.

    Attributes:
        clip: The clipping norm C.
        deviation: The standard deviation of the noise on one round's pooled gradient.
        rounds: The number of rounds for which the learning rate was chosen.
        horizon: The number of rounds that measure the base rate or take a gradient step.
        average: The share of the last steps whose iterates are averaged.
        curvature: The loss's typical second derivative, unless the base rate gives it.
        margin_scale: The unit of the loss's ``margin_spreads``, which bound the linear predictor's standard deviation.
        offset: A record's typical offset, which the starting intercept makes up for.
    """

    clip: float
    deviation: float
    rounds: int
    horizon: int
    average: float
    curvature: float
    margin_scale: float
    offset: float


class Adaptation:
    """This keeps its state in the optimizer's ``memory``, with one row for each agent and trial."""

    def __init__(
        self, memory: dict[str, Any], objective: LinearObjective, whitening: Whitening, outlook: Outlook
    ) -> None:
        self._memory = memory
        self._objective = objective
        self._whitening = whitening
        self._outlook = outlook
        self.base_rate = None
        if objective.loss.has_logit_link and objective.intercept and objective.width > 1:
            self.base_rate = BaseRate(memory, objective, outlook.clip, outlook.deviation, outlook.horizon)

    def begin(self, x: Tensor) -> None:
        """Set the state up for a run that starts at ``x``."""
        memory = self._memory
        memory["start"] = x.clone()
        for name in ("point_sum", "gradient_sum", "last_gradient", "late_sum"):
            memory[name] = torch.zeros_like(x)
        for name in ("steps", "late_count"):
            memory[name] = torch.zeros_like(x[:, :1])
        memory["damping"] = torch.ones_like(x[:, :1])

    @property
    def is_stepping(self) -> Tensor:
        """Whether the coming round takes a gradient, and does not measure the base rate, (rows, 1)."""
        if self.base_rate is None:
            return torch.ones_like(self._memory["steps"], dtype=torch.bool)
        return ~self.base_rate.is_measuring

    @property
    def clip_factor(self) -> Tensor:
        """This factor, (rows, 1), raises the clipping norm when one class is rare.

        A rare event's residual is nearly 1.
        Clipping it would bias the fit, and would lower the signal as much as the noise.
        """
        row_norm = self._objective.row_norm
        if self.base_rate is None or row_norm is None:
            return torch.ones_like(self._memory["steps"])
        return (row_norm / self._outlook.clip * (2 * self.base_rate.rate - 1).abs()).clamp(min=1)

    def take_in(self, round_: int, point: Tensor, released: Tensor) -> Tensor:
        """Record this round's release at ``point``, and return the gradient that it estimates.

        In a row that is measuring the base rate, the release updates the starting intercept, and the gradient is 0.
        """
        memory = self._memory
        is_stepping = self.is_stepping
        gradient = (released * self.clip_factor).where(is_stepping, 0.0)
        memory["steps"] = memory["steps"] + is_stepping
        memory["point_sum"] = memory["point_sum"] + (point - memory["start"]).where(is_stepping, 0.0)
        memory["gradient_sum"] = memory["gradient_sum"] + gradient
        if self.base_rate is not None and not is_stepping.all():
            self.base_rate.take_in(released, round_)
            intercept = self.base_rate.rate.logit() - self._outlook.offset
            at_the_base_rate = torch.cat([memory["start"][:, :-1], intercept], dim=1)
            memory["start"] = memory["start"].where(is_stepping, at_the_base_rate)
        return gradient

    def damping(self, gradient: Tensor) -> Tensor:
        """Update and return the damping factor of the step size, (rows, 1).

        As in Kesten's rule, it halves when the gradient reverses its direction without becoming much shorter.
        """
        memory = self._memory
        last = memory["last_gradient"]
        noise = (self._outlook.deviation * self.clip_factor).square() * gradient.shape[1]
        is_opposed = (gradient * last).sum(1, keepdim=True) < -_REVERSAL_THRESHOLD * noise
        is_undamped = gradient.norm(dim=1, keepdim=True) > _SLOW_DECAY * last.norm(dim=1, keepdim=True)
        oscillates = is_opposed & is_undamped
        memory["damping"] = memory["damping"].where(~oscillates, memory["damping"] / 2)
        memory["last_gradient"] = gradient.where(~oscillates, 0.0)  # skip the next test, as the momentum lags
        return memory["damping"]

    def _total_steps(self, round_: int) -> Tensor:
        """Return the number of steps that each row will have taken in the end, (rows, 1)."""
        return (self._memory["steps"] + (self._outlook.horizon - round_)).clamp(min=1)

    def step_factor(self, round_: int) -> Tensor:
        """Return the factor for the learning rate, (rows, 1).

        The noise moves the iterate like a random walk, which should go about as far as the optimum is from the start.
        So the factor grows if fewer steps are taken than planned, and falls if a larger clipping norm adds noise.
        If the loss's tuning allows it, the factor is also proportional to the estimate of τ in ``shrinkage``.
        """
        factor = (self._outlook.rounds / self._total_steps(round_)).sqrt() / self.clip_factor
        follows_the_signal = self._objective.loss.tuning.adaptive_newton is not None
        evidence = self.evidence() if follows_the_signal else None
        return factor if evidence is None else factor * evidence.spread

    def iterate(self, round_: int, stepped: Tensor, was_stepping: Tensor) -> Tensor:
        """Return the next iterate, and add it to the tail average if it is late enough.

        A row that has not begun to step stays at its start.
        """
        memory = self._memory
        x = stepped.where(was_stepping, memory["start"])
        is_late = was_stepping & (memory["steps"] > (1 - self._outlook.average) * self._total_steps(round_))
        memory["late_sum"] = memory["late_sum"] + x.where(is_late, 0.0)
        memory["late_count"] = memory["late_count"] + is_late
        return x

    def evidence(self) -> Evidence | None:
        """Return a noisy estimate of the optimum from the released gradients, or None without a Gram matrix."""
        whitening = self._whitening
        if not isinstance(whitening, ByGram):
            return None
        memory = self._memory
        outlook = self._outlook
        steps = memory["steps"].clamp(min=1)
        curvatures = CURVATURE_SHARE * self.curvature[..., None] * whitening.shares
        points = whitening.components_of_a_model(memory["point_sum"] / steps)
        estimates = points - whitening.components(memory["gradient_sum"] / steps) / curvatures
        deviations = (outlook.deviation * self.clip_factor / steps.sqrt())[..., None] / curvatures
        least, most = self._objective.loss.tuning.margin_spreads
        spreads = (least * outlook.margin_scale, most * outlook.margin_scale)
        return Evidence(estimates, deviations.square(), whitening.shares, spreads)

    @property
    def curvature(self) -> Tensor:
        """The loss's second derivative at the start, (rows, 1)."""
        if self.base_rate is None:
            return torch.full_like(self._memory["steps"], self._outlook.curvature)
        return self.base_rate.rate * (1 - self.base_rate.rate)

    def average(self, x: Tensor) -> Tensor:
        """Return the average of the late iterates, or the iterate ``x`` until there is one."""
        counts = self._memory["late_count"]
        return (self._memory["late_sum"] / counts).where(counts > 0, x)

    def shrunk(self, model: Tensor) -> Tensor:
        """Return the model shrunk towards the start, by the factor of least posterior expected loss."""
        evidence = self.evidence()
        if evidence is None or not isinstance(self._whitening, ByGram):
            return model
        start = self._memory["start"]
        return start + evidence.factor(self._whitening.components_of_a_model(model - start)) * (model - start)

    def warnings(self) -> list[str]:
        """Return a warning if the first trial's model is mostly noise, with the budget that would serve."""
        evidence = self.evidence()
        share = 1.0 if evidence is None else float(evidence.signal_share[0])
        if share >= POOR_SIGNAL_SHARE:
            return []
        shortfall = math.sqrt(_odds(_GOOD_SIGNAL_SHARE) / _odds(share))
        return [
            "this budget is small for so few records and so many features. Much of the model is noise, so it was "
            f"shrunk towards a constant, and its effects are too small. About {shortfall:.2g} times the records or ε "
            "would serve"
        ]


def _odds(share: float) -> float:
    return max(share, 1e-6) / (1 - share)
