"""What a linear run without privacy says of its own result: whether it converged, and what it found."""

from dataclasses import dataclass, field

import torch
from torch import Tensor

from dptorch.errors import listed
from dptorch.optim.base.traits import Traits
from dptorch.problems.statistics.inference import Fit
from dptorch.tasks.learning.models.linear import LinearModel
from dptorch.tasks.learning.regression.inference import Inference, has_a_covariance, infer
from dptorch.tasks.learning.regression.penalty import warnings_on_a_default_penalty
from dptorch.tasks.learning.stopping import CONVERGED, Stopping, Verdict

NOT_CONVERGED = "Warning: this run did not converge"
_ROUGHLY_OPTIMAL = 1e-4  # the reference for a non-smooth loss is itself no better
_SMALLEST_GAP = 1e-15  # a smaller one is lost in rounding
_NAMES_SHOWN = 20


@dataclass(frozen=True)
class Conclusion:
    """The judgement on a finished run.

    Attributes:
        converged: Whether it reached the optimum, or None if no test applies.
        lines: What to tell the user.
        model: Trial 0's model, if it is not simply the agents' mean.
        fit: The covariance of an unpenalised model, from which its standard errors follow.
        goodness: Its deviance, AIC and the like.
    """

    converged: bool | None = None
    lines: list[str] = field(default_factory=list)
    model: Tensor | None = None
    fit: Fit | None = None
    goodness: dict[str, float] = field(default_factory=dict)


def conclude(stopping: Stopping, solution: Tensor, model: LinearModel, traits: Traits, remedy: str) -> Conclusion:
    """Judge a run on a smooth loss by its test of optimality. Every rank calls this together."""
    objective = stopping.objective
    verdict = stopping.verdict(solution)
    point = verdict.model[0]
    names = model.coordinates.names
    wants_errors = (traits.inference or model.config.inference) and not stopping.is_penalised
    if wants_errors and has_a_covariance(model) and verdict.gap <= max(CONVERGED, stopping.tolerance or 0):
        return _with_inference(infer(model, point), verdict)
    if verdict.separating:
        return Conclusion(False, [_on_separation([names[position] for position in verdict.separating])])
    if not verdict.converged:
        measured_gap = verdict.gap if stopping.optimality.has_hessian else None
        return Conclusion(False, [_on_stopping_short(measured_gap, remedy)])

    lines = [_on_converging(verdict), *warnings_on_a_default_penalty(model, point)]
    if torch.as_tensor(objective.l1).any():
        return Conclusion(True, [*lines, _on_the_selection(point, names, objective.l1)], point)
    seeks_only_the_optimum = model.config.data.precondition and stopping.optimality.has_hessian  # as an estimator does
    return Conclusion(True, lines, verdict.refined if seeks_only_the_optimum else None)


def _with_inference(inference: Inference, verdict: Verdict) -> Conclusion:
    line = _on_converging(verdict)
    if inference.infinite:
        line = f"{_on_separation(inference.infinite)} The coefficients that have a standard error are not affected."
    point = verdict.model.new_tensor(inference.fit.values)
    return Conclusion(not inference.infinite, [line, *inference.lines], point, inference.fit, inference.goodness)


def _on_converging(verdict: Verdict) -> str:
    return f"Converged: the objective is within {max(verdict.gap, _SMALLEST_GAP):.0e} of its least value, relatively."


def conclude_by_reference(gap: float | None, remedy: str) -> Conclusion:
    """Judge a run on a non-smooth loss, which has no test of optimality, by its ``gap`` to the pooled optimum."""
    if gap is None:
        return Conclusion(None, ["This loss has no test of optimality. Check that the objective has levelled off."])
    if gap <= _ROUGHLY_OPTIMAL:
        return Conclusion(True)
    return Conclusion(False, [_on_stopping_short(gap, remedy)])


def _on_stopping_short(gap: float | None, remedy: str) -> str:
    extent = "" if gap is None else f": the objective can still fall by about {100 * min(gap, 1):.2g}%"
    return f"{NOT_CONVERGED}{extent}, and its coefficients may be far off. {remedy}"


def _on_separation(names: list[str]) -> str:
    return (
        f"{NOT_CONVERGED}, since the outcomes are separable, at least in part, by: {listed(names)}. "
        "No finite coefficients are optimal, as for a level with no events. Merge such levels, leave those columns "
        "out, or add a penalty such as problem.l2=0.001."
    )


def _on_the_selection(model: Tensor, names: list[str], l1: float | Tensor) -> str:
    is_penalised = (torch.as_tensor(l1).expand(model.shape) > 0).to(model.device)
    positions = ((model != 0) & is_penalised).nonzero()[:, 0].tolist()
    count = f"It kept {len(positions):,} of {int(is_penalised.sum()):,} features"
    if not positions:
        return f"{count}."
    return f"{count}: {listed([names[position] for position in positions], _NAMES_SHOWN)}."
