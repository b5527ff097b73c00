"""What the estimators share: scikit-learn's arguments, turned into those of ``fit``."""

import os
import sys
from dataclasses import replace
from typing import Any

import networkx as nx
import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted, validate_data

from dptorch._utils.arrays import Matrix, MatrixLike
from dptorch.api.fit import run_settings
from dptorch.api.keywords import settings_of
from dptorch.errors import InputError, require_count
from dptorch.estimators.pipelines import follows_other_steps
from dptorch.optim.base.optimizer import AgentOptimizer
from dptorch.tasks.agents import DEFAULT_AGENTS
from dptorch.tasks.learning.fitted_scalers import FITTED_PREPROCESSING
from dptorch.tasks.world import World
from dptorch.training.reports.reporter import WarningReporter

Algorithm = str | type[AgentOptimizer] | None

_NO_EXTRAS = {"test_fraction": 0.0, "reference": False, "log_every": sys.maxsize}
"""An estimator trains on all its rows, and keeps no curves."""


class DecentralizedEstimator(BaseEstimator):
    """A linear model with scikit-learn's interface, which trains as ``dptorch.fit`` does on the same arrays.

    After a fit, ``guarantee_`` is that result's ``guarantee``, and ``summary_`` is its ``summary``.

    Args:
        fit_intercept: Whether to fit one.
        max_iter: The most rounds; with a budget, exactly the rounds. None means a run's default.
        tol: The relative gap to the optimum at which it stops.
        random_state: Makes a fit reproducible, and its noise removable.
        agents: How many agents share the rows; by default as many as ``fit``'s ``owners`` name, or else 5.
        topology: The name of a graph, or a networkx graph.
        algorithm: An algorithm's name or class; by default the one that a run would take.
        epsilon: The privacy budget of each fit, or None. The features should then be of about unit scale.
        delta: Its δ.
        noise: ``independent`` for local DP at each agent, or ``cancelling`` for correlated noise that cancels between
            them.
        ledger: A data set's lasting budget, to which every fit is charged, also within a search.
        max_weight: A public bound to which ``sample_weight`` is lowered. With a budget, weights need one.
    """

    fit_intercept: bool
    max_iter: int | None
    tol: float | None
    random_state: int | None
    agents: int | None
    topology: str | nx.Graph
    algorithm: Algorithm
    epsilon: float | None
    delta: float
    # These defaults also serve an estimator that was pickled before it had such arguments.
    noise: str = "independent"
    ledger: str | os.PathLike[str] | None = None
    max_weight: float | None = None

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.non_deterministic = self.epsilon is not None and self.random_state is None
        return tags

    def _margins(self, X: MatrixLike, weights: np.ndarray, intercept: np.ndarray | float) -> np.ndarray:
        return validate_data(self, X, accept_sparse="csr", reset=False) @ weights.T + intercept

    def _require_fitted(self) -> None:
        check_is_fitted(self, "guarantee_")

    def _weights(self, sample_weight: ArrayLike | None, X: Matrix) -> np.ndarray | None:
        """Return one weight for each row, if any were given. A single number stands for all."""
        if sample_weight is None:
            return None
        weights = np.asarray(sample_weight, dtype=float)
        return np.full(X.shape[0], weights) if weights.ndim == 0 else weights

    def _train(
        self, problem: str, X: Matrix, y: ArrayLike, sample_weight: np.ndarray | None, **keywords: Any
    ) -> tuple[np.ndarray, np.ndarray]:
        """Fit the problem, and return its weights as (outputs, features), and its intercepts."""
        if sample_weight is not None:
            keywords |= {"weights": sample_weight, "max_weight": self.max_weight}
        config, given = settings_of(problem, (X, y), self._keywords(X.shape[0], keywords["owners"]) | keywords)
        if self.epsilon is not None and follows_other_steps():
            config.objects = replace(config.objects, assumptions=(FITTED_PREPROCESSING,))
        if self.random_state is not None:
            config.objects = replace(config.objects, noise_seed=int(self.random_state))
        # Each process of a search or of torchrun fits an estimator of its own.
        result = run_settings(config, given, World(alone=True), WarningReporter(shows_progress=False), stores=False)

        self.summary_ = result.summary
        self.guarantee_ = dict(result.guarantee)
        self.converged_: bool | None = result.summary["converged"]
        self.n_iter_: int = result.summary["rounds"]
        assert result.coefficients is not None
        values = np.array(list(result.coefficients.values()))  # each output's weights, and then the intercepts
        outputs = len(values) // (X.shape[1] + bool(self.fit_intercept))
        weights = values[: outputs * X.shape[1]].reshape(outputs, -1)
        return weights, values[weights.size :] if self.fit_intercept else np.zeros(outputs)

    def _keywords(self, rows: int, owners: ArrayLike | None) -> dict[str, Any]:
        """Return the keywords of ``fit`` that the common arguments stand for."""
        if self.random_state is not None and not isinstance(self.random_state, int | np.integer):
            raise InputError("random_state must be a whole number, or None.")
        if self.max_iter is not None:
            require_count(max_iter=self.max_iter)
        is_private = self.epsilon is not None
        keywords = _NO_EXTRAS | {
            "intercept": self.fit_intercept,
            "rounds" if is_private else "max_rounds": self.max_iter,
            "tol": self.tol,
            "seed": self.random_state,
            "data_seed": 0,  # the rows go to the same agents whatever the random_state
            "agents": self.agents,
            "algorithm": self.algorithm,
            "epsilon": self.epsilon,
            "delta": self.delta,
            "ledger": self.ledger,
            "precondition": not is_private,
        }
        # An argument at its default is not passed on, so that only one which the user has set can be called idle.
        if not (isinstance(self.topology, str) and self.topology == "ring"):
            keywords["topology"] = self.topology
        if self.noise != "independent":
            keywords["noise"] = self.noise
        if self.agents is None and owners is None and isinstance(self.topology, str):
            keywords["agents"] = min(DEFAULT_AGENTS, rows)
        return keywords
