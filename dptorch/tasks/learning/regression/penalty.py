"""A linear run's penalty: its choice by cross-validation, and what the user is told of it."""

import numpy as np
import torch
from torch import Tensor

from dptorch.config.regression import PENALTIES, cross_validated_term, default_penalty
from dptorch.errors import InputError, listed
from dptorch.problems.linear.optimality import WIDEST
from dptorch.problems.statistics.cross_validation import Penalty, cross_validate
from dptorch.problems.statistics.identification import equivalent_model_on, identified, inverse_on
from dptorch.problems.statistics.pooled import PooledLoss
from dptorch.tasks.learning.models.linear import LinearModel
from dptorch.tasks.learning.regression.weights import FOLD

_RECORDS_FOR_A_COEFFICIENT = 10  # with fewer, a fit follows the noise unless its penalty is tuned
_CLEAR_EFFECT = 3.0  # an effect is clear if its unpenalised |z| exceeds this
_MUCH_SHRINKAGE = 1 / 3  # of a coefficient
_WIDEST_COMPARED = 300  # with more coefficients, an unpenalised refit costs too much for a warning
_ROUGH_TOLERANCE = 1e-9
_EFFECTS_SHOWN = 3


def choose_the_penalty(model: LinearModel, may_share_sums: bool) -> None:
    """Choose the l1 or l2 that is set to ``cv``, if either is. Every rank calls this together."""
    config = model.config
    term = cross_validated_term(config)
    if term is None:
        return
    objective = model.objective
    if not may_share_sums:
        raise InputError(
            f"problem.{term}=cv needs a smooth loss, and sums of raw gradients from all the agents, which this loss, "
            "algorithm or network does not allow. Give a number."
        )
    if term == "l2" and objective.size > WIDEST:
        raise InputError(
            f"problem.l2=cv forms a Hessian, and takes {WIDEST:,} coefficients at most. Try problem.l1=cv."
        )
    if not objective.penalised.any():
        raise InputError(f"problem.unpenalised names every feature, so problem.{term}=cv has nothing to choose.")
    other = objective.l2 if term == "l1" else objective.l1
    penalty = Penalty(term, model.penalty_factors(term), other)
    fold_of = objective.joined_extra(FOLD)
    path = cross_validate(PooledLoss.of(objective), fold_of, config.problem.folds, penalty, config.problem.grid)
    model.path = path
    model.set_penalty(term, float(path.grid[path.best]))


def notes_on_the_penalty(model: LinearModel) -> list[str]:
    """Return a line that states the penalty, and a warning if cross-validation ended at the edge of its grid."""
    config = model.config
    path = model.path
    terms = []
    for term, weight in model.penalty.items():
        if path is not None and term == path.term:
            terms.append(f"{term}={weight:.6g}, by {config.problem.folds}-fold cross-validation")
        elif weight:
            terms.append(f"{term}={weight:g}{', the default' if weight == default_penalty(config, term) else ''}")
    if terms and config.problem.unpenalised:
        terms.append(f"but none on {listed(config.problem.unpenalised)}")
    notes = [f"penalty: {'; '.join(terms) or 'none'}"]
    if path is not None and path.best == len(path.grid) - 1 > 0:
        notes.append(f"cross-validation chose the smallest {path.term} of its grid; problem.grid takes smaller ones")
    return notes


def warnings_on_a_default_penalty(model: LinearModel, point: Tensor) -> list[str]:
    """Warn if a penalty that nobody chose is too weak for so few records, or shrinks a clear effect by much.

    ``point`` is the penalised optimum. Every rank calls this together.
    """
    config = model.config
    defaults = [term for term in PENALTIES if 0 < model.penalty[term] == default_penalty(config, term)]
    if not defaults or len(defaults) < sum(map(bool, model.penalty.values())) or model.path is not None:
        return []
    objective = model.objective
    weights = " and ".join(f"{term}={model.penalty[term]:g}" for term in defaults)
    to_tune = f"problem.{defaults[0]}=cv"
    records = int(objective.records.counts.sum())
    kept = objective.network.all_gather(int(((point != 0) & (objective.penalised > 0)).sum()))[0]
    if kept * _RECORDS_FOR_A_COEFFICIENT > records:
        return [
            f"Warning: the default penalty, {weights}, leaves {kept:,} coefficients for {records:,} records. The model "
            f"may overfit, and {to_tune} would serve better."
        ]
    if objective.size > _WIDEST_COMPARED or objective.size * _RECORDS_FOR_A_COEFFICIENT > records:
        return []
    effects = _shrunk_effects(model, point)
    if not effects:
        return []
    return [
        f"Warning: the default penalty, {weights}, shrinks clear effects by over a third: "
        f"{listed(effects, _EFFECTS_SHOWN)}. For effect sizes use inference=true, and for prediction {to_tune}."
    ]


def _shrunk_effects(model: LinearModel, point: Tensor) -> list[str]:
    """Describe the clear effects that the penalty shrinks by much, in descending order of their unpenalised |z|."""
    objective = model.objective
    pooled = PooledLoss.of(objective)
    hessian = pooled.hessian(point).cpu().numpy()
    kept = np.array(
        objective.network.all_gather(identified(hessian, model.coordinates.order_of_preference()).tolist())[0], int
    )
    penalised = equivalent_model_on(point.cpu().numpy(), hessian, kept)
    is_kept = torch.zeros_like(point, dtype=torch.bool)
    is_kept[kept] = True
    optimum = pooled.minimise(point.new_tensor(penalised), free=is_kept, tolerance=_ROUGH_TOLERANCE)

    hessian = pooled.hessian(optimum).cpu().numpy()
    dispersion = 2 * pooled.value(optimum) if objective.is_quadratic else 1.0
    variances = inverse_on(hessian, identified(hessian, kept)).diagonal() * dispersion / pooled.total_weight
    unpenalised = optimum.cpu().numpy()
    with np.errstate(all="ignore"):
        z_scores = np.where(variances > 0, np.abs(unpenalised) / np.sqrt(variances), 0.0)
        shrinkage = 1 - penalised / unpenalised
    is_shrunk = (z_scores > _CLEAR_EFFECT) & (shrinkage > _MUCH_SHRINKAGE) & (objective.penalised.cpu().numpy() > 0)
    names = model.coordinates.names
    return [f"{names[at]} by {min(shrinkage[at], 1):.0%}" for at in np.argsort(-z_scores) if is_shrunk[at]]
