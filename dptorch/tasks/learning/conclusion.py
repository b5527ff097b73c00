"""What a linear run without privacy says of its own result: whether it converged, and what it found."""

from dataclasses import dataclass, field

import torch
from torch import Tensor

from dptorch.data.dataset import Dataset
from dptorch.errors import listed
from dptorch.optim.base.traits import Traits
from dptorch.problems.linear.inference import Fit, fit_of
from dptorch.problems.losses import is_shipped_loss
from dptorch.tasks.learning.models.coefficients import coordinate_names, order_of_preference
from dptorch.tasks.learning.stopping import Stopping, Verdict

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
    """

    converged: bool | None = None
    lines: list[str] = field(default_factory=list)
    model: Tensor | None = None
    fit: Fit | None = None


def conclude(stopping: Stopping, solution: Tensor, dataset: Dataset, traits: Traits, remedy: str) -> Conclusion:
    """Judge a run on a smooth loss by its test of optimality. Every rank calls this together."""
    objective = stopping.objective
    verdict = stopping.verdict(solution)
    names = coordinate_names(dataset, objective.outputs, objective.intercept)
    if verdict.separating:
        return Conclusion(False, [_on_separation([names[position] for position in verdict.separating])])
    if not verdict.converged:
        measured_gap = verdict.gap if stopping.optimality.has_hessian else None
        return Conclusion(False, [_on_stopping_short(measured_gap, remedy)])

    line = f"Converged: the objective is within {max(verdict.gap, _SMALLEST_GAP):.0e} of its least value, relatively."
    if torch.as_tensor(objective.l1).any():
        return Conclusion(True, [line, _on_the_selection(verdict.model[0], names, objective.l1)], verdict.model[0])
    is_a_likelihood = is_shipped_loss(objective.loss)  # the inverse Hessian of another loss is no covariance
    if stopping.is_penalised or not (traits.inference and is_a_likelihood):
        return Conclusion(True, [line])
    fit = _fit_with_covariance(stopping, verdict, dataset)
    return Conclusion(True, [line, _on_the_inference(fit, names)], verdict.model.new_tensor(fit.values), fit)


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
        f"{NOT_CONVERGED}, since the classes are separable, at least in part, by: {listed(names)}. "
        "No finite coefficients are optimal. Add a penalty such as problem.l2=0.001, or leave those columns out."
    )


def _on_the_selection(model: Tensor, names: list[str], l1: float | Tensor) -> str:
    is_penalised = (torch.as_tensor(l1).expand(model.shape) > 0).to(model.device)
    positions = ((model != 0) & is_penalised).nonzero()[:, 0].tolist()
    count = f"It kept {len(positions):,} of {int(is_penalised.sum()):,} features"
    if not positions:
        return f"{count}."
    return f"{count}: {listed([names[position] for position in positions], _NAMES_SHOWN)}."


def _fit_with_covariance(stopping: Stopping, verdict: Verdict, dataset: Dataset) -> Fit:
    objective = stopping.objective
    point = verdict.model[0]
    order = order_of_preference(dataset, objective.outputs, objective.intercept)
    hessian = stopping.optimality.hessian(point)
    mean_squared_error = 2 * verdict.loss if objective.is_quadratic else None  # the squared loss is halved
    records = int(objective.records.counts.sum())
    return fit_of(point.cpu().numpy(), hessian.cpu().numpy(), order, records, mean_squared_error)


def _on_the_inference(fit: Fit, names: list[str]) -> str:
    line = "The coefficients have standard errors, 95% intervals and p-values."
    identified = set(fit.kept.tolist())
    fixed = [name for position, name in enumerate(names) if position not in identified]
    if fixed:
        line += f" These are reference levels or redundant, and are fixed at 0: {listed(fixed, _NAMES_SHOWN)}."
    return line
