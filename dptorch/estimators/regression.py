"""The elastic net and the lasso with scikit-learn's interface."""

import os
from typing import Self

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
        target_center: With a budget, a public statistic for the target's mean.
        target_scale: The same for its standard deviation.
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
        noise: str = "independent",
        ledger: str | os.PathLike[str] | None = None,
        max_weight: float | None = None,
    ) -> None:
        self.alpha = alpha
        self.l1_ratio = l1_ratio
        self.target_center = target_center
        self.target_scale = target_scale
        self.fit_intercept = fit_intercept
        self.max_iter = max_iter
        self.tol = tol
        self.random_state = random_state
        self.agents = agents
        self.topology = topology
        self.algorithm = algorithm
        self.epsilon = epsilon
        self.delta = delta
        self.noise = noise
        self.ledger = ledger
        self.max_weight = max_weight

    def fit(
        self, X: MatrixLike, y: ArrayLike, owners: ArrayLike | None = None, sample_weight: ArrayLike | None = None
    ) -> Self:
        """Train on the rows of ``X``. ``owners`` names each row's agent, and ``sample_weight`` weighs its loss."""
        if not (0 <= self.alpha < np.inf and 0 <= self.l1_ratio <= 1):
            raise InputError("alpha must be at least 0, and l1_ratio between 0 and 1.")
        X, y = validate_data(self, X, y, accept_sparse="csr", dtype=np.float64, y_numeric=True)
        weights, intercepts = self._train(
            "elastic_net",
            X,
            np.asarray(y, dtype=float),
            self._weights(sample_weight, X),
            owners=owners,
            l1=self.alpha * self.l1_ratio,
            l2=self.alpha * (1 - self.l1_ratio),
            target_center=self.target_center,
            target_scale=self.target_scale,
        )
        self.coef_ = weights[0]
        self.intercept_ = float(intercepts[0])
        return self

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
        noise: str = "independent",
        ledger: str | os.PathLike[str] | None = None,
        max_weight: float | None = None,
    ) -> None:
        super().__init__(
            alpha,
            l1_ratio=1.0,
            fit_intercept=fit_intercept,
            max_iter=max_iter,
            tol=tol,
            random_state=random_state,
            agents=agents,
            topology=topology,
            algorithm=algorithm,
            epsilon=epsilon,
            delta=delta,
            target_center=target_center,
            target_scale=target_scale,
            noise=noise,
            ledger=ledger,
            max_weight=max_weight,
        )
