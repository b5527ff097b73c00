"""The weight of a penalty, by cross-validation along a warm-started path.

For each fold, the model is fitted on the other folds at every weight of a falling grid, starting from the last
solution. The weight with the least mean held-out deviance wins, as in scikit-learn's ``LassoCV``.

Reference: Friedman, Hastie and Tibshirani, "Regularization Paths for Generalized Linear Models via Coordinate
Descent", 2010.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from dptorch.errors import InputError
from dptorch.problems.statistics.pooled import PooledLoss

_TOLERANCE = 1e-10  # the relative decrease at which a fit on the path stops
_L1_GRID = np.logspace(0, -3, 100)  # times the least l1 that zeroes every coefficient, as in LassoCV
_L2_GRID = np.logspace(3, -6, 46)  # times the mean curvature of the loss along a coefficient


@dataclass(frozen=True)
class Penalty:
    """This is an elastic-net penalty in which one of the two weights is still to be chosen.

    Attributes:
        term: The term whose weight is sought: ``l1`` or ``l2``.
        factors: What that weight is multiplied by at each coordinate, which is 0 where it is unpenalised.
        other: The other term's weight at each coordinate.
    """

    term: str
    factors: Tensor
    other: float | Tensor

    def at(self, weight: float) -> tuple[float | Tensor, float | Tensor]:
        """Return l1 and l2 for each coordinate."""
        if self.term == "l1":
            return weight * self.factors, self.other
        return self.other, weight * self.factors


@dataclass(frozen=True)
class PenaltyPath:
    """The result of a cross-validation.

    Attributes:
        term: ``l1`` or ``l2``.
        grid: The weights that were tried, from the largest down.
        errors: The mean held-out deviance, (weights, folds). For least squares that is the mean squared error.
        models: The path of the fit on all the records, for the penalised coefficients only,
            (weights, coefficients).
    """

    term: str
    grid: np.ndarray
    errors: np.ndarray
    models: np.ndarray

    @property
    def best(self) -> int:
        """The position in the grid of the weight with the least mean error."""
        return int(np.nan_to_num(self.errors.mean(1), nan=np.inf).argmin())

    @property
    def standard_errors(self) -> np.ndarray:
        """The standard error of each weight's mean error, over the folds."""
        return self.errors.std(1, ddof=1) / np.sqrt(self.errors.shape[1])


def cross_validate(
    pooled: PooledLoss, fold_of: Tensor, folds: int, penalty: Penalty, grid: Sequence[float]
) -> PenaltyPath:
    """Return the path over ``grid``, or over a default one if that is empty. Every rank calls this together.

    ``fold_of`` has the fold of each of the loss's records, (1, records).
    """
    is_unpenalised = penalty.factors == 0
    null = pooled.minimise(torch.zeros_like(penalty.factors), free=is_unpenalised)
    weights = np.sort(grid)[::-1] if len(grid) else _default_grid(pooled, null, penalty)
    weights = np.array(pooled.network.all_gather(weights.tolist())[0])

    errors = []
    for fold in range(folds):
        held_out = pooled.on(fold_of == fold)
        if not 0 < held_out.total_weight < pooled.total_weight:
            raise InputError(f"There are too few records with a weight for {folds} folds. Lower problem.folds.")
        models = _path(pooled.on(fold_of != fold), null, penalty, weights)
        errors.append([2 * held_out.value(model) for model in models])
    on_all_folds = torch.stack(list(_path(pooled, null, penalty, weights)))
    return PenaltyPath(penalty.term, weights, np.array(errors).T, on_all_folds[:, ~is_unpenalised].cpu().numpy())


def _path(pooled: PooledLoss, start: Tensor, penalty: Penalty, weights: np.ndarray) -> Iterator[Tensor]:
    model = start
    for weight in weights.tolist():
        model = pooled.minimise(model, *penalty.at(weight), tolerance=_TOLERANCE)
        yield model


def _default_grid(pooled: PooledLoss, null: Tensor, penalty: Penalty) -> np.ndarray:
    """Return a falling grid, from a penalty that gives about the ``null`` model to almost no penalty.

    The null model is the best one whose penalised coefficients are all 0.
    """
    is_penalised = penalty.factors > 0
    if penalty.term == "l1":
        return _L1_GRID * float((pooled.gradient(null).abs() / penalty.factors)[is_penalised].max())
    diagonal = pooled.network.sum_over_ranks(pooled.records.diagonal_sums(null[None])[0]) / pooled.total_weight
    return _L2_GRID * float((diagonal / penalty.factors)[is_penalised].mean())
