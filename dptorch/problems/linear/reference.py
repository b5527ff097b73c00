"""The optimum of a linear model on the pooled data, from centralized solvers."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from numpy.typing import ArrayLike

from dptorch._utils.arrays import Matrix, MatrixLike
from dptorch.comm.network import Network
from dptorch.data.records import Records
from dptorch.data.stacking import checked_extras
from dptorch.problems.linear.objective import LinearObjective
from dptorch.problems.linear.optimality import Optimality
from dptorch.problems.linear.smoothed import SmoothedProblem
from dptorch.problems.losses import LossLike, is_shipped_loss, resolve_loss
from dptorch.problems.losses.evaluation import extras_for
from dptorch.problems.losses.inspection import is_least_squares

_WIDEST_POLISHED = 1000  # parameters, beyond which no Hessian is formed here
_MOST_NEWTON_STEPS = 20
_NEGLIGIBLE_GAP = 1e-22  # a relative gap that rounding hides
_AT_THE_THRESHOLD = 1 - 1e-6  # a zero whose gradient is this share of l1 may leave zero at no cost
_ZERO_EIGENVALUE = 1e-12  # of a Hessian with a unit diagonal


def pooled_optimum(
    features: MatrixLike,
    targets: ArrayLike,
    loss: LossLike = "squared",
    *,
    l1: float = 0.0,
    l2: float = 0.0,
    intercept: bool = True,
    classes: int | None = None,
    extras: Mapping[str, ArrayLike] | None = None,
    unpenalised: Sequence[int] = (),
) -> np.ndarray:
    """Return the minimiser of ``LinearObjective``'s objective, in the same layout as one row of its weight.

    Dense least squares is solved directly or by coordinate descent. Any other convex loss goes to L-BFGS-B, and a
    smooth one is then refined by Newton's method.

    Args:
        features: All the records' features, dense or sparse.
        targets: Their targets.
        loss: A name, or a ``Loss`` or its class, as in ``LinearObjective``.
        l1: The weight of ‖w‖₁.
        l2: The weight of ½‖w‖².
        intercept: Whether to fit one.
        classes: The number of classes, for a multiclass loss.
        extras: One number for each record under ``weight``, ``offset`` or a name that the loss declares.
        unpenalised: The positions of the features that the penalty leaves alone.

    >>> pooled_optimum([[0.0], [1.0], [2.0]], [1.0, 3.0, 5.0]).round(6)
    array([2., 1.])
    """
    loss = resolve_loss(loss)
    is_sparse = sp.issparse(features)
    matrix = sp.csr_array(features, dtype=float) if is_sparse else np.asarray(features, dtype=float)
    targets = np.asarray(targets, dtype=float)
    loss_extras = extras_for(loss, checked_extras(extras, len(targets)))
    settings: dict[str, Any] = {"l1": l1, "l2": l2, "intercept": intercept}

    if not (is_sparse or loss_extras or unpenalised) and is_least_squares(loss, torch.device("cpu")):
        found = _least_squares(matrix, targets, **settings)
        if not l1:
            return found
    else:
        codes = targets.clip(min=0) if loss.task == "binary" else targets  # the label −1 is the class 0
        settings["unpenalised"] = unpenalised
        found = SmoothedProblem(matrix, codes, loss_extras, loss, outputs=classes or 1, **settings).solve()
    if len(found) > _WIDEST_POLISHED or not loss.smooth:
        return found
    objective = pooled_objective(matrix, targets, loss, classes=classes, extras=extras, **settings)
    return _polished(objective, found)


def pooled_objective(
    features: Matrix,
    targets: np.ndarray,
    loss: LossLike,
    *,
    extras: Mapping[str, ArrayLike] | None = None,
    **settings: Any,
) -> LinearObjective:
    """Return the objective of a single agent that holds all the records."""
    return LinearObjective(Records.split(Network(1), features, targets, extras=extras), loss, **settings)


def _polished(objective: LinearObjective, start: np.ndarray) -> np.ndarray:
    """Take Newton steps for as long as each halves the gap. On correlated columns the other solvers stop short."""
    optimality = Optimality(objective)
    point = torch.tensor(start)[None]
    current = optimality.assess(point)
    for _ in range(_MOST_NEWTON_STEPS):
        if not current.gap > _NEGLIGIBLE_GAP:
            break
        following = optimality.assess(current.target)
        if not following.gap < current.gap / 2:
            break
        point = current.target
        current = following
    return point[0].numpy()


def flat_directions(objective: LinearObjective, optimum: np.ndarray) -> np.ndarray:
    """Return orthonormal columns along which ``optimum`` stays optimal: they change neither loss nor penalty."""
    if objective.size > _WIDEST_POLISHED:
        return np.zeros((objective.size, 0))
    point = torch.tensor(optimum)[None]
    gradient = objective.full_gradient(point) + objective.l2 * point
    may_move = (point != 0) | (gradient.abs() >= objective.l1 * _AT_THE_THRESHOLD)
    movable = np.flatnonzero(may_move[0])

    # At zero a shipped loss is curved on every record. Another, such as Huber's, may be linear there.
    curved_at = 0 * point[0] if is_shipped_loss(objective.loss) and not objective.loss.has_log_link else point[0]
    hessian = Optimality(objective).hessian(curved_at).numpy()[np.ix_(movable, movable)]
    scales = np.sqrt(np.where(hessian.diagonal() > 0, hessian.diagonal(), 1.0))
    eigenvalues, eigenvectors = np.linalg.eigh(hessian / scales / scales[:, None])
    is_flat = eigenvalues < _ZERO_EIGENVALUE
    directions = np.zeros((objective.size, int(is_flat.sum())))
    directions[movable] = eigenvectors[:, is_flat] / scales[:, None]
    return np.linalg.qr(directions)[0]


def _least_squares(features: np.ndarray, targets: np.ndarray, l1: float, l2: float, intercept: bool) -> np.ndarray:
    """Return the weights of ordinary least squares, ridge regression or the elastic net."""
    feature_means = features.mean(0) if intercept else 0.0
    target_mean = targets.mean() if intercept else 0.0
    features = features - feature_means
    targets = targets - target_mean
    count, width = features.shape
    if l1:
        weights = _elastic_net(features, targets, l1, l2)
    elif l2 and width > count:
        weights = features.T @ np.linalg.solve(features @ features.T + count * l2 * np.eye(count), targets)
    elif l2:
        weights = np.linalg.solve(features.T @ features + count * l2 * np.eye(width), features.T @ targets)
    else:
        weights = np.linalg.lstsq(features, targets, rcond=None)[0]
    if not intercept:
        return weights
    return np.append(weights, target_mean - np.sum(feature_means * weights))


def _elastic_net(features: np.ndarray, targets: np.ndarray, l1: float, l2: float) -> np.ndarray:
    """Return scikit-learn's elastic net without an intercept, to as many digits as it can find."""
    from sklearn.linear_model import ElasticNet

    count, width = features.shape
    model = ElasticNet(
        l1 + l2, l1_ratio=l1 / (l1 + l2), fit_intercept=False, precompute=count > width, tol=1e-14, max_iter=20_000
    )
    with warnings.catch_warnings(action="ignore"):  # the tolerance is beyond what some data allow
        return model.fit(features, targets).coef_
