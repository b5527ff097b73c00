"""The optimum of a linear model on the pooled data, from centralized solvers."""

import warnings
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from numpy.typing import ArrayLike
from scipy.optimize import minimize
from scipy.special import expit, logsumexp, softmax

from dptorch._utils.arrays import Matrix, MatrixLike
from dptorch.comm.network import Network
from dptorch.data.records import Records
from dptorch.errors import require_choice
from dptorch.problems.linear.losses import LOSSES
from dptorch.problems.linear.objective import LinearObjective
from dptorch.problems.linear.optimality import Optimality

_WIDEST_POLISHED = 1000


def pooled_optimum(
    features: MatrixLike,
    targets: ArrayLike,
    loss: str = "squared",
    *,
    l1: float = 0.0,
    l2: float = 0.0,
    intercept: bool = True,
    classes: int | None = None,
) -> np.ndarray:
    """The minimiser of ``LinearObjective``'s objective, in the same layout as one row of its weight.

    Args:
        features: All the records' features, dense or sparse.
        targets: Their targets.
        loss: As in ``LinearObjective``.
        l1: The weight of ‖w‖₁.
        l2: The weight of ½‖w‖².
        intercept: Whether to fit one.
        classes: The number of classes, for the multinomial loss.

    >>> pooled_optimum([[0.0], [1.0], [2.0]], [1.0, 3.0, 5.0]).round(6)
    array([2., 1.])
    """
    require_choice("loss", loss, LOSSES)
    sparse = sp.issparse(features)
    matrix = sp.csr_array(features, dtype=float) if sparse else np.asarray(features, dtype=float)
    targets = np.asarray(targets, dtype=float)
    found = _by_first_order(matrix, targets, loss, l1, l2, intercept, classes)
    if len(found) > _WIDEST_POLISHED or not LOSSES[loss].smooth or (loss == "squared" and not sparse and not l1):
        return found
    return _polished(pooled_objective(matrix, targets, loss, l1=l1, l2=l2, intercept=intercept, classes=classes), found)


def pooled_objective(features: Matrix, targets: np.ndarray, loss: str, **settings: Any) -> LinearObjective:
    return LinearObjective(Records.split(Network(1), features, targets), loss, **settings)


def _polished(objective: LinearObjective, start: np.ndarray) -> np.ndarray:
    """On correlated columns the solvers stop short. Newton steps go on for as long as they help."""
    optimality, point = Optimality(objective), torch.tensor(start)[None]
    found = optimality.assess(point)
    for _ in range(20):
        if not found.gap > 1e-22 or not (following := optimality.assess(found.target)).gap < found.gap / 2:
            break
        point, found = found.target, following
    return point[0].numpy()


def flat_directions(objective: LinearObjective, optimum: np.ndarray) -> np.ndarray:
    """Orthonormal columns along which ``optimum`` stays optimal: they change no prediction, and not the penalty."""
    if objective.size > _WIDEST_POLISHED:
        return np.zeros((objective.size, 0))
    point = torch.tensor(optimum)[None]
    slopes = objective.full_gradient(point) + objective.l2 * point
    may_move = np.flatnonzero(((point != 0) | (slopes.abs() >= objective.l1 * (1 - 1e-6)))[0])
    hessian = Optimality(objective).hessian(0 * point[0]).numpy()[np.ix_(may_move, may_move)]
    scales = np.sqrt(np.where(hessian.diagonal() > 0, hessian.diagonal(), 1.0))
    values, vectors = np.linalg.eigh(hessian / scales / scales[:, None])
    directions = np.zeros((objective.size, int((values < 1e-12).sum())))
    directions[may_move] = vectors[:, values < 1e-12] / scales[:, None]
    return np.linalg.qr(directions)[0]


def _by_first_order(
    matrix: Matrix, targets: np.ndarray, loss: str, l1: float, l2: float, intercept: bool, classes: int | None
) -> np.ndarray:
    if loss == "squared" and not sp.issparse(matrix):
        return _least_squares(matrix, targets, l1, l2, intercept)
    if LOSSES[loss].task == "binary":
        targets = targets.clip(min=0)
    problem = _Smoothed(matrix, targets, loss, l1, l2, intercept, classes or 1)
    point = np.zeros(len(problem.l1) * (2 if l1 else 1))
    bounds = [(0, None)] * len(point) if l1 else None
    options = {"maxiter": 2000, "ftol": 1e-15, "gtol": 1e-11, "maxcor": 20}
    for smoothing in (0.0,) if LOSSES[loss].smooth else (1e-1, 1e-2, 1e-3, 1e-4, 1e-5):
        point = minimize(problem, point, (smoothing,), "L-BFGS-B", True, bounds=bounds, options=options).x
    return problem.weights(point)


def _least_squares(features: np.ndarray, targets: np.ndarray, l1: float, l2: float, intercept: bool) -> np.ndarray:
    centre, level = (features.mean(0), targets.mean()) if intercept else (0.0, 0.0)
    features, targets, (count, width) = features - centre, targets - level, features.shape
    if l1:
        from sklearn.linear_model import ElasticNet

        model = ElasticNet(l1 + l2, l1_ratio=l1 / (l1 + l2), fit_intercept=False, tol=1e-14, max_iter=20_000)
        with warnings.catch_warnings(action="ignore"):  # the tolerance is beyond what some data allow
            weights = model.set_params(precompute=count > width).fit(features, targets).coef_
    elif l2 and width > count:
        weights = features.T @ np.linalg.solve(features @ features.T + count * l2 * np.eye(count), targets)
    elif l2:
        weights = np.linalg.solve(features.T @ features + count * l2 * np.eye(width), features.T @ targets)
    else:
        weights = np.linalg.lstsq(features, targets, rcond=None)[0]
    return np.append(weights, level - np.sum(centre * weights)) if intercept else weights


class _Smoothed:
    """The objective for L-BFGS-B: columns scaled alike, w = w⁺ − w⁻ for ℓ1, and kinks rounded as Huber's."""

    def __init__(
        self, features: Matrix, targets: np.ndarray, loss: str, l1: float, l2: float, intercept: bool, outputs: int
    ) -> None:
        self.features, self.targets, self.loss = features, targets, loss
        self.intercept, self.outputs, self.split = intercept, outputs, bool(l1)
        squares = features**2 if isinstance(features, np.ndarray) else features.multiply(features)
        spread = np.sqrt(np.asarray(squares.mean(axis=0)).ravel() + l2)
        extra = int(intercept)
        self.units = np.tile(np.append(1 / np.where(spread > 0, spread, 1), [1.0] * extra), outputs)
        penalised = np.tile(np.append(np.ones(features.shape[1]), [0.0] * extra), outputs)
        self.l1, self.l2 = l1 * penalised * self.units, l2 * penalised

    def weights(self, point: np.ndarray) -> np.ndarray:
        return (np.subtract(*point.reshape(2, -1)) if self.split else point) * self.units

    def __call__(self, point: np.ndarray, smoothing: float) -> tuple[float, np.ndarray]:
        weights, width = self.weights(point), self.features.shape[1]
        matrix = weights.reshape(self.outputs, -1).T
        margins = self.features @ matrix[:width] + (matrix[width] if self.intercept else 0)
        losses, slopes = self._losses(margins, self.targets[:, None], smoothing)
        gradient = self.features.T @ slopes
        if self.intercept:
            gradient = np.vstack([gradient, slopes.sum(0)])
        gradient = (gradient.T.ravel() / len(slopes) + self.l2 * weights) * self.units
        value = losses.mean() + np.sum(self.l2 * weights**2) / 2
        if not self.split:
            return value, gradient
        slope = np.concatenate([self.l1 + gradient, self.l1 - gradient])
        return value + np.sum(np.tile(self.l1, 2) * point), slope

    def _losses(self, margins: np.ndarray, targets: np.ndarray, smoothing: float) -> tuple[np.ndarray, np.ndarray]:
        if self.loss == "squared":
            return (margins - targets) ** 2 / 2, margins - targets
        if self.loss == "logistic":
            return np.logaddexp(0, margins * (1 - 2 * targets)), expit(margins) - targets
        if self.loss == "multinomial":
            chosen = np.arange(self.outputs) == targets
            return logsumexp(margins, axis=1) - (margins * chosen).sum(1), softmax(margins, axis=1) - chosen
        hinge = self.loss == "hinge"
        sign = 1 - 2 * targets if hinge else 1
        excess = 1 + sign * margins if hinge else margins - targets
        slope = (excess / smoothing).clip(0 if hinge else -1, 1)
        return slope * (excess - smoothing * slope / 2), slope * sign
