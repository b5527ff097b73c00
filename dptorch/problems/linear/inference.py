"""What a pooled Hessian says of an unpenalised fit: which coefficients are identified, and their covariance."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.linalg
from scipy.special import stdtr, stdtrit

_ALIASED = 1e-10  # a column is aliased if 1 − R² on the columns before it is below this
_SATURATED = 1e-6  # a direction separates the classes if it keeps less than this share of its curvature at zero
_LEADING = 0.3  # a coordinate leads such directions if it has this share of the largest weight in them
_UPPER_QUANTILE = 0.975  # of a two-sided 95% interval
_NORMAL_FREEDOM = 1e15  # degrees of freedom at which Student's quantile is the normal one; scipy needs a finite number


def identified(hessian: np.ndarray, order: Sequence[int]) -> np.ndarray:
    """Return the coordinates that are no linear combination of those before them in ``order``.

    It is a Cholesky factorisation of the correlation matrix that skips each vanishing pivot.
    """
    scales = np.sqrt(hessian.diagonal())
    correlations = _rescaled(hessian, np.where(scales > 0, scales, 1.0))
    factor = np.zeros((len(hessian), len(hessian)))
    kept: list[int] = []
    for position in order:
        known = factor[: len(kept)]
        residual = correlations[position] - known[:, position] @ known
        if residual[position] > _ALIASED:
            factor[len(kept)] = residual / np.sqrt(residual[position])
            kept.append(position)
    return np.array(kept, dtype=int)


def separating(hessian: np.ndarray, at_zero: np.ndarray) -> list[int]:
    """Return the coordinates that separate the classes, completely or in part, so that they have no finite optimum.

    They lead a direction along which every record that moves is already classified for certain. There the fit's
    ``hessian`` has lost nearly all the curvature of the Hessian ``at_zero``.
    """
    kept = identified(at_zero, range(len(at_zero) - 1, -1, -1))
    scales = np.sqrt(at_zero.diagonal()[kept])
    block = np.ix_(kept, kept)
    ratios, directions = scipy.linalg.eigh(_rescaled(hessian[block], scales), _rescaled(at_zero[block], scales))
    weights = np.linalg.norm(directions[:, ratios < _SATURATED], axis=1)
    return sorted(kept[weights > _LEADING * weights.max(initial=0)].tolist())


def _rescaled(matrix: np.ndarray, scales: np.ndarray) -> np.ndarray:
    """Return the matrix with each row and each column divided by its scale."""
    return matrix / scales / scales[:, None]


@dataclass(frozen=True)
class Fit:
    """An unpenalised fit, with the covariance of its coefficients.

    Attributes:
        values: The coefficients, which are 0 outside ``kept``.
        covariance: Their estimated covariance matrix.
        kept: The identified coordinates.
        freedom: The residual degrees of freedom for Student's t, or None for Wald's normal statistics.
    """

    values: np.ndarray
    covariance: np.ndarray
    kept: np.ndarray
    freedom: int | None

    def statistics(self, transform: np.ndarray) -> np.ndarray:
        """Return the standard error, a 95% interval and the two-sided p-value of ``transform @ values``, as columns."""
        estimates = transform @ self.values
        errors = np.sqrt(((transform @ self.covariance) * transform).sum(1))
        freedom = np.inf if self.freedom is None else self.freedom
        with np.errstate(divide="ignore", invalid="ignore"):
            p_values = 2 * stdtr(freedom, -np.abs(estimates / errors))
        half_width = stdtrit(min(freedom, _NORMAL_FREEDOM), _UPPER_QUANTILE) * errors
        return np.column_stack([errors, estimates - half_width, estimates + half_width, p_values])


def fit_of(point: np.ndarray, hessian: np.ndarray, order: Sequence[int], records: int, mse: float | None) -> Fit:
    """Return the fit that makes the same predictions as ``point`` from the identified coordinates alone.

    Args:
        point: An optimum of the mean loss.
        hessian: The mean loss's Hessian there.
        order: The coordinates, with those that should rather be kept first.
        records: The number of records.
        mse: The mean squared residual for least squares, or None for a likelihood without a scale.
    """
    kept = identified(hessian, order)
    dropped = np.setdiff1d(np.arange(len(point)), kept)
    scales = np.sqrt(hessian.diagonal()[kept])
    block = np.ix_(kept, kept)
    inverse = _rescaled(np.linalg.inv(_rescaled(hessian[block], scales)), scales)

    values = np.zeros(len(point))
    values[kept] = point[kept] + inverse @ hessian[np.ix_(kept, dropped)] @ point[dropped]
    covariance = np.zeros_like(hessian)
    if mse is None:
        covariance[block] = inverse / records
        return Fit(values, covariance, kept, None)
    freedom = records - len(kept)
    covariance[block] = inverse * mse / freedom if freedom > 0 else np.nan
    return Fit(values, covariance, kept, freedom)
