"""Logistic regression with scikit-learn's interface."""

import os
from typing import Self

import networkx as nx
import numpy as np
from numpy.typing import ArrayLike
from scipy.special import log_softmax
from sklearn.base import ClassifierMixin
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import validate_data

from dptorch._utils.arrays import MatrixLike
from dptorch.errors import InputError, require_choice
from dptorch.estimators.base import Algorithm, DecentralizedEstimator

_SHARES_OF_L1 = {"l1": 1.0, "l2": 0.0, "elasticnet": None, "auto": None, None: None}  # None leaves it to l1_ratio


class LogisticRegression(ClassifierMixin, DecentralizedEstimator):
    """scikit-learn's logistic regression, trained across agents.

    More than two classes get the multinomial loss.

    Args:
        penalty: As in scikit-learn, in place of ``l1_ratio``.
        C: The inverse of the penalty's weight. It may be infinite.
        l1_ratio: The share of the penalty that is ℓ1.
        classes: The labels that ``y`` may hold. Without them they are read from ``y``, and a guarantee is conditional.
    """

    classes: ArrayLike | None = None  # also for an estimator that was pickled before it had this argument

    def __init__(
        self,
        penalty: str | None = "auto",
        *,
        C: float = 1.0,
        l1_ratio: float | None = None,
        fit_intercept: bool = True,
        max_iter: int | None = None,
        tol: float | None = None,
        random_state: int | None = None,
        agents: int | None = None,
        topology: str | nx.Graph = "ring",
        algorithm: Algorithm = None,
        epsilon: float | None = None,
        delta: float = 1e-5,
        noise: str = "independent",
        ledger: str | os.PathLike[str] | None = None,
        classes: ArrayLike | None = None,
        max_weight: float | None = None,
    ) -> None:
        self.penalty = penalty
        self.C = C
        self.l1_ratio = l1_ratio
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
        self.classes = classes

    def fit(
        self, X: MatrixLike, y: ArrayLike, owners: ArrayLike | None = None, sample_weight: ArrayLike | None = None
    ) -> Self:
        """Train on the rows of ``X``. ``owners`` names each row's agent, and ``sample_weight`` weighs its loss."""
        X, y = validate_data(self, X, y, accept_sparse="csr", dtype=np.float64)
        check_classification_targets(y)
        classes = np.unique(y if self.classes is None else self.classes)
        if len(classes) < 2:
            raise InputError(f"y needs at least 2 classes, and has only one class: {classes[0]}.")
        problem = "logistic" if len(classes) == 2 else "multinomial"
        weights = self._weights(sample_weight, X)
        l1, l2 = self._penalties(self._total_weight(weights, X.shape[0]))
        declared = None if self.classes is None else classes
        self.coef_, self.intercept_ = self._train(problem, X, y, weights, owners=owners, l1=l1, l2=l2, classes=declared)
        if len(classes) > 2:  # only their differences matter, and scikit-learn's add up to 0
            self.intercept_ = self.intercept_ - self.intercept_.mean()
        self.classes_ = classes
        return self

    def _total_weight(self, weights: np.ndarray | None, rows: int) -> float:
        """Return what the sum of the weighted losses is divided by, which with a budget is public."""
        if weights is None:
            return rows
        if self.epsilon is not None:
            return rows * (self.max_weight or 1.0)
        return float(weights.clip(max=self.max_weight or np.inf).sum()) or 1.0

    def _penalties(self, total_weight: float) -> tuple[float, float]:
        """Return l1 and l2. scikit-learn weighs the sum of the losses by C, where dptorch takes their mean."""
        require_choice("penalty", self.penalty, _SHARES_OF_L1)
        share = _SHARES_OF_L1[self.penalty]
        if share is None:
            share = self.l1_ratio or 0.0
        elif self.l1_ratio not in (None, share):
            raise InputError(f"penalty={self.penalty!r} and l1_ratio={self.l1_ratio} disagree. Give one of them.")
        if not (self.C > 0 and 0 <= share <= 1):
            raise InputError("C must be above 0, and l1_ratio between 0 and 1.")
        strength = 0.0 if self.penalty is None else 1 / (self.C * total_weight)
        return strength * share, strength * (1 - share)

    def decision_function(self, X: MatrixLike) -> np.ndarray:
        self._require_fitted()
        margins = self._margins(X, self.coef_, self.intercept_)
        return margins[:, 0] if margins.shape[1] == 1 else margins

    def predict_log_proba(self, X: MatrixLike) -> np.ndarray:
        margins = self.decision_function(X)
        if margins.ndim == 1:  # the first of two classes has the margin 0
            margins = np.column_stack([np.zeros_like(margins), margins])
        return log_softmax(margins, axis=1)

    def predict_proba(self, X: MatrixLike) -> np.ndarray:
        return np.exp(self.predict_log_proba(X))

    def predict(self, X: MatrixLike) -> np.ndarray:
        codes = self.predict_log_proba(X).argmax(1)
        return self.classes_[codes]
