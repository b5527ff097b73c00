"""ElasticNet and Lasso."""

import warnings
from typing import Any, Self

import networkx as nx
import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import RegressorMixin
from sklearn.utils.validation import validate_data

from dptorch._utils.arrays import MatrixLike
from dptorch.errors import InputError
from dptorch.estimators.base import Algorithm, DecentralizedEstimator


class ElasticNet(RegressorMixin, DecentralizedEstimator):
    """scikit-learn's elastic net, trained across agents. After a fit, ``guarantee_`` states its privacy.

    Args:
        alpha: The weight of the penalty.
        l1_ratio: The share of it that is ℓ1.
        target_center: With a budget, a public figure for the target's mean.
        target_scale: The same for its spread.
    """

    def __init__(
        self,
        alpha: float = 1.0,
        *,
        l1_ratio: float = 0.5,
        fit_intercept: bool = True,
        max_iter: int | None = None,
        tol: float | None = None,
        random_state: int | None = None,
        agents: int | None = None,
        topology: str | nx.Graph = "ring",
        algorithm: Algorithm = None,
        epsilon: float | None = None,
        delta: float = 1e-5,
        target_center: float = 0.0,
        target_scale: float = 1.0,
    ) -> None:
        self.alpha, self.l1_ratio, self.target_center, self.target_scale = alpha, l1_ratio, target_center, target_scale
        self.fit_intercept, self.max_iter, self.tol, self.random_state = fit_intercept, max_iter, tol, random_state
        self.agents, self.topology, self.algorithm = agents, topology, algorithm
        self.epsilon, self.delta = epsilon, delta

    def fit(self, X: MatrixLike, y: ArrayLike, owners: ArrayLike | None = None) -> Self:
        """``owners`` names each row's agent."""
        if not (0 <= self.alpha < np.inf and 0 <= self.l1_ratio <= 1):
            raise InputError("alpha must be at least 0, and l1_ratio between 0 and 1.")
        X, y = validate_data(self, X, y, accept_sparse="csr", dtype=np.float64, y_numeric=True)
        targets = np.asarray(y, dtype=float)
        if (
            self.epsilon is not None
            and not 0.1 < np.sqrt(np.mean((targets - self.target_center) ** 2)) / self.target_scale < 4
        ):
            warnings.warn("Set target_center and target_scale to public figures that suit y.", stacklevel=2)
        l1, l2 = self.alpha * self.l1_ratio, self.alpha * (1 - self.l1_ratio)
        weights, intercepts = self._train(X, targets, owners, [], l1=l1, l2=l2)
        self.coef_, self.intercept_ = weights[0], float(intercepts[0])
        return self

    def _target_units(self) -> dict[str, Any]:
        return {"target_center": self.target_center, "target_scale": self.target_scale}

    def predict(self, X: MatrixLike) -> np.ndarray:
        self._require_fitted()
        return self._margins(X, self.coef_, self.intercept_)


class Lasso(ElasticNet):
    """``ElasticNet`` with the ℓ1 term alone.

    >>> Lasso(alpha=0.5, agents=2).fit([[0, 1], [1, 0], [2, 0], [3, 1]], [0, 2, 4, 6]).coef_.round(6)
    array([1.6, 0. ])
    """

    def __init__(
        self,
        alpha: float = 1.0,
        *,
        fit_intercept: bool = True,
        max_iter: int | None = None,
        tol: float | None = None,
        random_state: int | None = None,
        agents: int | None = None,
        topology: str | nx.Graph = "ring",
        algorithm: Algorithm = None,
        epsilon: float | None = None,
        delta: float = 1e-5,
        target_center: float = 0.0,
        target_scale: float = 1.0,
    ) -> None:
        self.alpha, self.l1_ratio, self.target_center, self.target_scale = alpha, 1.0, target_center, target_scale
        self.fit_intercept, self.max_iter, self.tol, self.random_state = fit_intercept, max_iter, tol, random_state
        self.agents, self.topology, self.algorithm = agents, topology, algorithm
        self.epsilon, self.delta = epsilon, delta
