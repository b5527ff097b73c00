"""The standard errors of an unpenalised run without privacy, and what the user must know to read them."""

from dataclasses import dataclass

import numpy as np
from torch import Tensor

from dptorch.config.keys import Config
from dptorch.data.columns import MISSING_LEVEL, UNLISTED_LEVEL
from dptorch.errors import InputError, listed
from dptorch.problems.linear.optimality import WIDEST
from dptorch.problems.losses import is_shipped_loss
from dptorch.problems.statistics.goodness import goodness_of_fit
from dptorch.problems.statistics.identification import Support
from dptorch.problems.statistics.inference import Fit, Weighting, unpenalised_fit
from dptorch.problems.statistics.pooled import PooledLoss
from dptorch.tasks.learning.models.linear import LinearModel

_NAMES_SHOWN = 20
_OVERDISPERSED = 1.5  # Pearson's χ² for each degree of freedom
_ROUNDING = 1e-6  # of a number of events that was computed as weight × proportion


@dataclass(frozen=True)
class Inference:
    """This holds an unpenalised fit, and the report on it.

    Attributes:
        fit: The coefficients and their covariance.
        goodness: The deviance, AIC and the like, for a shipped loss.
        lines: What to tell the user.
        infinite: The names of the coefficients with no finite estimate, except the levels (missing) and (unlisted).
    """

    fit: Fit
    goodness: dict[str, float]
    lines: list[str]
    infinite: list[str]


def has_a_covariance(model: LinearModel) -> bool:
    """Return whether the model's covariance is known.

    A user's loss need not be a negative log-likelihood, so only the sandwich estimator is valid for it.
    """
    is_robust = model.config.problem.standard_errors == "robust"
    return model.objective.size <= WIDEST and (is_robust or is_shipped_loss(model.loss))


def require_inference(model: LinearModel, may_share_sums: bool) -> None:
    """Raise an error before the first round, unless a run without privacy can give what ``inference`` asks for."""
    if not may_share_sums:
        raise InputError(
            "inference=true needs a smooth loss, and the summed Hessians of all the agents, which this loss, algorithm "
            "or network does not allow. Use problem=linear, logistic or poisson, with no algorithm named."
        )
    if model.objective.size > WIDEST:
        raise InputError(
            f"inference=true takes {WIDEST:,} coefficients at most, and this model has {model.objective.size:,}."
        )
    if not has_a_covariance(model):
        raise InputError("Your loss may be no likelihood, so inference=true needs problem.standard_errors=robust.")


def infer(model: LinearModel, point: Tensor) -> Inference:
    """Return the inference at the optimum ``point``. Every rank calls this together."""
    config = model.config
    pooled = PooledLoss.of(model.objective)
    support = Support.at(pooled, point)
    is_usable = support.of_unsaturated.diagonal() > 0
    order = model.coordinates.order_of_preference(is_usable)
    weighting = Weighting(model.dataset.weight_unit, config.data.weights_are == "frequencies")
    fit = unpenalised_fit(pooled, point, order, weighting, robust=config.problem.standard_errors == "robust")
    goodness = (
        goodness_of_fit(pooled, fit, weighting, model.coordinates.is_intercept) if is_shipped_loss(model.loss) else {}
    )

    names = model.coordinates.names
    infinite = [names[at] for at in np.flatnonzero(fit.is_infinite(np.eye(len(names))))]
    # The levels for missing and unlisted cells are reported apart.
    gaps = [name for name in infinite if MISSING_LEVEL in name or UNLISTED_LEVEL in name]
    lines = _on_the_fit(model, goodness) + _on_fixed_coefficients(
        model, fit, model.coordinates.references(is_usable), support
    )
    if gaps:
        lines.append(f"All the rows of {listed(gaps)} have one outcome, so they do not bear on the other coefficients.")
    lines += _on_the_errors(config, pooled, weighting, goodness)
    return Inference(fit, goodness, lines, [name for name in infinite if name not in gaps])


def on_the_event(model: LinearModel) -> list[str]:
    """Say which of two classes the coefficients are for."""
    labels = model.dataset.labels
    if len(labels) != 2 or model.objective.outputs != 1:
        return []
    return [f"They are for the log odds of {labels[1]} against {labels[0]}."]


def _on_the_fit(model: LinearModel, goodness: dict[str, float]) -> list[str]:
    kind = "robust (HC0) standard errors" if model.config.problem.standard_errors == "robust" else "standard errors"
    lines = [f"The coefficients have {kind}, 95% intervals and p-values.", *on_the_event(model)]
    if goodness:
        r2 = f", R² {goodness['r2']:.4f}" if "r2" in goodness else ""
        lines.append(
            f"{goodness['observations']:,.10g} observations. Deviance {goodness['deviance']:.7g} on "
            f"{goodness['residual_df']:,.10g} degrees of freedom, null deviance {goodness['null_deviance']:.7g}, "
            f"AIC {goodness['aic']:.2f}{r2}."
        )
    return lines


def _on_fixed_coefficients(model: LinearModel, fit: Fit, candidates: set[int], support: Support) -> list[str]:
    """Name the coefficients that are fixed at 0, and warn of those whose columns are collinear with others.

    ``candidates`` holds the coordinates of the reference levels, which are expected to be fixed.
    """
    names = model.coordinates.names
    fixed = np.setdiff1d(np.arange(len(names)), fit.kept).tolist()
    references = [names[at] for at in fixed if at in candidates]
    empty = [names[at] for at in fixed if at not in candidates and not support.of_all[at, at] > 0]
    redundant = [names[at] for at in fixed if at not in candidates and support.of_all[at, at] > 0]
    lines = []
    if references:
        lines.append(f"These are reference levels, and are fixed at 0: {listed(references, _NAMES_SHOWN)}.")
    if empty:
        lines.append(f"These are constant or have no rows, and are fixed at 0: {listed(empty, _NAMES_SHOWN)}.")
    if redundant:
        lines.append(
            "Warning: these are redundant, since the other columns determine them to ten digits, and are fixed at 0: "
            f"{listed(redundant, _NAMES_SHOWN)}. Their effects are in the other coefficients. Check for a "
            "repeated column, a reference level with no rows, or powers of a column that is not centred."
        )
    return lines


def _on_the_errors(config: Config, pooled: PooledLoss, weighting: Weighting, goodness: dict[str, float]) -> list[str]:
    """Say how the weights were interpreted, and warn where the model's standard errors are likely too small."""
    if config.problem.standard_errors == "robust":
        return []
    loss = pooled.records.loss
    remedy = "problem.standard_errors=robust"
    lines = []
    if config.data.weights is not None:
        meaning = "as many equal rows or trials"
        if loss.is_quadratic and not weighting.are_frequencies:
            meaning = "a row's precision"
        events = pooled.weights * weighting.unit * (1.0 if loss.has_log_link else pooled.records.targets)
        has_fractional_counts = not loss.is_quadratic and pooled.total((events - events.round()).abs() > _ROUNDING) > 0
        opening = "Warning: the standard errors take" if has_fractional_counts else "The standard errors take"
        lines.append(f"{opening} a weight for {meaning}. For survey weights they are wrong: use {remedy}.")
    if not loss.is_quadratic and goodness.get("dispersion", 0) > _OVERDISPERSED:
        lines.append(
            f"Warning: the targets vary {goodness['dispersion']:.3g} times as much as the model allows, so the "
            f"standard errors are too small. Use {remedy}."
        )
    return lines
