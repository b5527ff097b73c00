"""An unpenalised fit with the covariance of its coefficients, and the Wald statistics that follow from it.

With H = Σ w·ℓ″·xxᵀ and each record's score s = w·ℓ′·x, the covariance is

    by the model      φ H⁻¹, where φ is Σ w·residual² / (n − k) for least squares, and 1 for a likelihood
    robust            H⁻¹ (Σ ssᵀ) H⁻¹, which is the sandwich estimator HC0

A frequency weight w stands for w equal records, so n is then Σ w, and each ssᵀ counts 1/w.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from scipy.special import stdtr, stdtrit
from torch import Tensor

from dptorch.problems.statistics.identification import Support, equivalent_model_on, identified, inverse_on
from dptorch.problems.statistics.pooled import PooledLoss

_UPPER_QUANTILE = 0.975  # of a two-sided 95% interval
_NORMAL_FREEDOM = 1e15  # degrees of freedom at which Student's quantile is the normal one; scipy needs a finite number
_ORTHOGONAL = 1e-6  # the cosine below which a coefficient does not move along an unbounded direction


@dataclass(frozen=True)
class Weighting:
    """What the records' weights mean.

    Attributes:
        unit: What the user's weights were divided by.
        are_frequencies: Whether a weight counts equal records, and is not the precision of one.
    """

    unit: float = 1.0
    are_frequencies: bool = False

    def observations(self, pooled: PooledLoss) -> float:
        """Return the number n of observations. A record of weight 0 is none."""
        return pooled.total_weight * self.unit if self.are_frequencies else pooled.total(pooled.weights > 0)


@dataclass(frozen=True)
class Fit:
    """An unpenalised fit, with the covariance of its coefficients.

    Attributes:
        values: The coefficients, which are 0 outside ``kept``.
        covariance: Their estimated covariance matrix.
        kept: The identified coordinates.
        freedom: The residual degrees of freedom for Student's t, or None for Wald's normal statistics.
        unbounded: A matrix whose columns are the directions in which the loss keeps falling, if there are any.
        scales: The root mean square of each column, which makes angles to those directions independent of units.
    """

    values: np.ndarray
    covariance: np.ndarray
    kept: np.ndarray
    freedom: float | None = None
    unbounded: np.ndarray | None = None
    scales: np.ndarray | None = None

    def is_infinite(self, transform: np.ndarray) -> np.ndarray:
        """Return for each entry of ``transform @ values`` whether it has no finite estimate."""
        if self.unbounded is None or self.scales is None:
            return np.zeros(len(transform), dtype=bool)
        row_norms = np.linalg.norm(transform[:, self.kept] / self.scales[self.kept], axis=1)
        direction_norms = np.linalg.norm(self.unbounded * self.scales[:, None], axis=0)
        return np.asarray(
            (np.abs(transform @ self.unbounded) > _ORTHOGONAL * np.outer(row_norms, direction_norms)).any(1)
        )

    def statistics(self, transform: np.ndarray) -> np.ndarray:
        """Return the standard error, a 95% interval and the two-sided p-value of ``transform @ values``, as columns.

        They are NaN for an entry that is fixed at 0 or is infinite.
        """
        estimates = transform @ self.values
        errors = np.sqrt(((transform @ self.covariance) * transform).sum(1).clip(min=0))
        errors[self.is_infinite(transform) | ~transform[:, self.kept].any(1)] = np.nan
        freedom = np.inf if self.freedom is None else self.freedom
        with np.errstate(divide="ignore", invalid="ignore"):
            p_values = 2 * stdtr(freedom, -np.abs(estimates / errors))
        half_width = stdtrit(min(freedom, _NORMAL_FREEDOM), _UPPER_QUANTILE) * errors
        return np.column_stack([errors, estimates - half_width, estimates + half_width, p_values])


def unpenalised_fit(pooled: PooledLoss, near: Tensor, order: Sequence[int], weighting: Weighting, robust: bool) -> Fit:
    """Return the fit on the identified coordinates alone, refined to full precision. Every rank calls this together.

    Args:
        pooled: The loss.
        near: A point near its optimum.
        order: The coordinates in order of preference. Of collinear ones, the earlier are kept.
        weighting: What the weights mean.
        robust: Whether the covariance is the sandwich estimator.
    """
    gram = Support.at(pooled, near).of_all
    kept = np.array(pooled.network.all_gather(identified(gram, order).tolist())[0], dtype=int)
    is_kept = torch.zeros_like(near, dtype=torch.bool)
    is_kept[kept] = True
    point = pooled.minimise(near.new_tensor(equivalent_model_on(near.cpu().numpy(), gram, kept)), free=is_kept)

    unsaturated = Support.at(pooled, point).of_unsaturated
    finite = identified(unsaturated, kept)
    unbounded = None
    if len(finite) < len(kept):
        # Project onto the directions that change no unsaturated record's prediction.
        null_projection = np.eye(len(gram)) - inverse_on(unsaturated, finite) @ unsaturated
        unbounded = null_projection[:, np.setdiff1d(kept, finite)]

    inverse = inverse_on(pooled.hessian(point).cpu().numpy(), finite)
    freedom = None
    if robust:
        covariance = inverse @ _mean_squared_scores(pooled, point, weighting) @ inverse / pooled.total_weight
    elif pooled.records.loss.is_quadratic:
        freedom = weighting.observations(pooled) - len(kept)
        mean_squared_error = 2 * pooled.value(point)  # the squared loss is halved
        covariance = inverse * (mean_squared_error / freedom if freedom > 0 else np.nan)
    else:
        covariance = inverse / (pooled.total_weight * weighting.unit)
    return Fit(point.cpu().numpy(), covariance, kept, freedom, unbounded, np.sqrt(gram.diagonal()))


def _mean_squared_scores(pooled: PooledLoss, point: Tensor, weighting: Weighting) -> np.ndarray:
    """Return the sandwich's middle term Σ ssᵀ, divided by the total weight."""
    slopes = pooled.records.derivatives(point[None])[0]
    matrices = slopes * slopes[:, None]
    if weighting.are_frequencies:
        matrices = (matrices / (pooled.weights * weighting.unit)).where(pooled.weights > 0, 0.0)
    return pooled.outer_mean(matrices[None, None]).cpu().numpy()
