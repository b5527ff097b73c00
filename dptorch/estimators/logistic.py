"""LogisticRegression."""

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

_SHARES_OF_L1 = {"l1": 1.0, "l2": 0.0, "elasticnet": None, "auto": None, None: None}


class LogisticRegression(ClassifierMixin, DecentralizedEstimator):
    """scikit-learn's logistic regression, trained across agents.

    More than two classes get the multinomial loss. With a budget, labels other than 0 and 1, or −1 and 1, are assumed
    to be public.

    Args:
        penalty: As in scikit-learn, in place of ``l1_ratio``.
        C: The inverse of the penalty's weight. It may be infinite.
        l1_ratio: The share of the penalty that is ℓ1.
    """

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
    ) -> None:
        self.penalty, self.C, self.l1_ratio = penalty, C, l1_ratio
        self.fit_intercept, self.max_iter, self.tol, self.random_state = fit_intercept, max_iter, tol, random_state
        self.agents, self.topology, self.algorithm = agents, topology, algorithm
        self.epsilon, self.delta = epsilon, delta

    def fit(self, X: MatrixLike, y: ArrayLike, owners: ArrayLike | None = None) -> Self:
        """``owners`` names each row's agent."""
        X, y = validate_data(self, X, y, accept_sparse="csr", dtype=np.float64)
        check_classification_targets(y)
        classes, codes = np.unique(y, return_inverse=True)
        if len(classes) < 2:
            raise InputError(f"y needs at least 2 classes, and has only one class: {classes[0]}.")
        assumptions = (
            [] if classes.tolist() in ([0, 1], [-1, 1]) else ["the classes, which were read from y, are public"]
        )
        loss = {"loss": "logistic"} if len(classes) == 2 else {"loss": "multinomial", "classes": len(classes)}
        l1, l2 = self._weights(len(codes))
        self.coef_, self.intercept_ = self._train(X, codes, owners, assumptions, l1=l1, l2=l2, **loss)
        self.classes_ = classes
        return self

    def _weights(self, rows: int) -> tuple[float, float]:
        require_choice("penalty", self.penalty, _SHARES_OF_L1)
        share = _SHARES_OF_L1[self.penalty]
        if share is not None and self.l1_ratio not in (None, share):
            raise InputError(f"penalty={self.penalty!r} and l1_ratio={self.l1_ratio} disagree. Give one of them.")
        share = (self.l1_ratio or 0.0) if share is None else share
        if not (self.C > 0 and 0 <= share <= 1):
            raise InputError("C must be above 0, and l1_ratio between 0 and 1.")
        strength = 0.0 if self.penalty is None else 1 / (self.C * rows)
        return strength * share, strength * (1 - share)

    def decision_function(self, X: MatrixLike) -> np.ndarray:
        self._require_fitted()
        margins = self._margins(X, self.coef_, self.intercept_)
        return margins[:, 0] if margins.shape[1] == 1 else margins

    def predict_log_proba(self, X: MatrixLike) -> np.ndarray:
        margins = self.decision_function(X)
        return log_softmax(np.column_stack([0 * margins, margins]) if margins.ndim == 1 else margins, axis=1)

    def predict_proba(self, X: MatrixLike) -> np.ndarray:
        return np.exp(self.predict_log_proba(X))

    def predict(self, X: MatrixLike) -> np.ndarray:
        codes = self.predict_log_proba(X).argmax(1)
        return self.classes_[codes]
