"""What a linear run without privacy says of its own result."""

from dataclasses import dataclass, field

import torch
from torch import Tensor

from dptorch.data.dataset import Dataset
from dptorch.errors import listed
from dptorch.optim.base.traits import Traits
from dptorch.problems.linear.inference import Fit, fit_of
from dptorch.tasks.learning.models.coefficients import coordinate_names, order_of_preference
from dptorch.tasks.learning.stopping import Stopping, Verdict

_ROUGHLY_OPTIMAL = 1e-4  # the reference for a loss with kinks is itself no better


@dataclass(frozen=True)
class Conclusion:
    """``model`` is trial 0's, if it is not simply the agents' mean."""

    converged: bool | None = None
    lines: list[str] = field(default_factory=list)
    model: Tensor | None = None
    fit: Fit | None = None


def conclude(stopping: Stopping, solution: Tensor, dataset: Dataset, traits: Traits, remedy: str) -> Conclusion:
    """Every rank calls this together."""
    objective, verdict = stopping.objective, stopping.verdict(solution)
    names = coordinate_names(dataset, objective.outputs, objective.intercept)
    if verdict.separating:
        return Conclusion(False, [_separable([names[position] for position in verdict.separating])])
    if not verdict.converged:
        return Conclusion(False, [_short(verdict.gap, remedy, stopping.optimality.has_hessian)])
    lines = [f"Converged: the objective is within {max(verdict.gap, 1e-15):.0e} of its least value, relatively."]
    if torch.as_tensor(objective.l1).any():
        return Conclusion(True, [*lines, _kept(verdict.model[0], names, objective.l1)], verdict.model[0])
    if stopping.is_penalised or not traits.inference:
        return Conclusion(True, lines)
    fit = _fit(stopping, verdict, dataset)
    return Conclusion(True, [*lines, _inference(fit, names)], verdict.model.new_tensor(fit.values), fit)


def conclude_by_reference(gap: float | None, remedy: str) -> Conclusion:
    """For a loss with kinks, which has no test of optimality."""
    if gap is None:
        return Conclusion(None, ["This loss has no test of optimality. Check that the objective has levelled off."])
    return Conclusion(True) if gap <= _ROUGHLY_OPTIMAL else Conclusion(False, [_short(gap, remedy, True)])


def _short(gap: float, remedy: str, is_measured: bool) -> str:
    size = f": the objective can still fall by about {100 * min(gap, 1):.2g}%" if is_measured else ""
    return f"Warning: this run did not converge{size}, and its coefficients may be far off. {remedy}"


def _separable(names: list[str]) -> str:
    return (
        f"Warning: this run did not converge, since the classes are separable, at least in part, by: {listed(names)}. "
        "No finite coefficients are optimal. Add a penalty such as problem.l2=0.001, or leave those columns out."
    )


def _kept(model: Tensor, names: list[str], l1: float | Tensor) -> str:
    is_penalised = torch.as_tensor(l1).expand(model.shape) > 0
    kept = [names[position] for position in ((model != 0) & is_penalised.to(model.device)).nonzero()[:, 0].tolist()]
    return f"It kept {len(kept):,} of {int(is_penalised.sum()):,} features" + (
        f": {listed(kept, 20)}." if kept else "."
    )


def _fit(stopping: Stopping, verdict: Verdict, dataset: Dataset) -> Fit:
    objective, point = stopping.objective, verdict.model[0]
    order = order_of_preference(dataset, objective.outputs, objective.intercept)
    hessian, mse = stopping.optimality.hessian(point), 2 * verdict.loss if objective.is_quadratic else None
    return fit_of(point.cpu().numpy(), hessian.cpu().numpy(), order, int(objective.records.counts.sum()), mse)


def _inference(fit: Fit, names: list[str]) -> str:
    kept = set(fit.kept.tolist())
    fixed = [name for position, name in enumerate(names) if position not in kept]
    references = f" These are reference levels or redundant, and are fixed at 0: {listed(fixed, 20)}." if fixed else ""
    return f"coefficients.csv has standard errors, 95% intervals and p-values.{references}"
