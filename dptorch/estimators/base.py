"""What the estimators share: spreading the rows over agents, and training as a run would."""

import warnings
from typing import Any

import networkx as nx
import numpy as np
import scipy.sparse as sp
import torch
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted, validate_data

from dptorch._utils.arrays import Matrix, MatrixLike
from dptorch.autotune.factory import make_optimizer
from dptorch.comm.graphs import named_graph
from dptorch.comm.network import Network
from dptorch.data.partition import even_owners
from dptorch.data.records import Records
from dptorch.errors import InputError, require_choice, require_count
from dptorch.optim.base.keys import is_shipped
from dptorch.optim.base.optimizer import AgentOptimizer
from dptorch.optim.registry import shipped_algorithms
from dptorch.privacy.budget import Budget
from dptorch.privacy.guarantee import Guarantee
from dptorch.privacy.mechanism import GaussianMechanism
from dptorch.problems.linear.objective import LinearObjective
from dptorch.tasks.learning.stopping import Stopping, is_test_round, round_cap

Algorithm = str | type[AgentOptimizer] | None
_AGENTS = 5


class DecentralizedEstimator(BaseEstimator):
    """What the estimators share. ``guarantee_`` is what a run's summary has under ``privacy``.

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

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.non_deterministic = self.epsilon is not None and self.random_state is None
        return tags

    def _margins(self, X: MatrixLike, weights: np.ndarray, intercept: np.ndarray | float) -> np.ndarray:
        return validate_data(self, X, accept_sparse="csr", reset=False) @ weights.T + intercept

    def _require_fitted(self) -> None:
        check_is_fitted(self, "guarantee_")

    def _train(
        self, X: Matrix, y: np.ndarray, owners: ArrayLike | None, assumptions: list[str], **problem: Any
    ) -> tuple[np.ndarray, np.ndarray]:
        """The weights, (outputs, features), and the intercepts."""
        if self.max_iter is not None:
            require_count(max_iter=self.max_iter)
        kind, (agents, codes) = self._kind(), self._assignment(X.shape[0], owners)
        network = Network(self._graph(agents) if kind.traits.uses_graph else agents)
        X, centers, scales = _as_given(X) if self.epsilon is not None else _standardised(X, self.fit_intercept)
        objective = LinearObjective(Records.split(network, X, y, codes), intercept=self.fit_intercept, **problem)
        if self.epsilon is None:
            units = torch.tensor(np.tile(np.append(scales, [1.0] * self.fit_intercept), objective.outputs))
            objective.l1, objective.l2 = objective.l1 / units, objective.l2 / units**2  # the same problem, rescaled
            model = self._until_optimal(kind, objective)
        else:
            _warn_of_scale(X)
            model = self._privately(kind, objective, assumptions + ["owners is public"] * (owners is not None))
        matrix = model.view(objective.outputs, -1).numpy()
        weights = matrix[:, : len(scales)] / scales
        return weights, matrix[:, len(scales) :].sum(1) - weights @ centers

    def _kind(self) -> type[AgentOptimizer]:
        if isinstance(self.algorithm, type):
            return self.algorithm
        name = self.algorithm or ("admm" if self.epsilon is None else "dp_newton")
        require_choice("algorithm", name, shipped_algorithms())
        return shipped_algorithms()[name]

    def _assignment(self, rows: int, owners: ArrayLike | None) -> tuple[int, np.ndarray]:
        given = len(self.topology) if self.agents is None and isinstance(self.topology, nx.Graph) else self.agents
        if owners is None:
            require_count(agents=(agents := min(_AGENTS, rows) if given is None else given))
            return agents, even_owners(rows, agents, seed=0)
        names, codes = np.unique(np.asarray(owners), return_inverse=True)
        if given not in (None, len(names)):
            raise InputError(f"owners names {len(names)} agents, and there are {given}. Make them equal.")
        return len(names), codes

    def _graph(self, agents: int) -> nx.Graph:
        graph = self.topology if isinstance(self.topology, nx.Graph) else named_graph(self.topology, agents)
        if len(graph) != agents:
            raise InputError(f"topology has {len(graph)} nodes, and there are {agents} agents. Make them equal.")
        return graph

    def _seed(self) -> int | None:
        if self.random_state is not None and not isinstance(self.random_state, int | np.integer):
            raise InputError("random_state must be a whole number, or None.")
        return self.random_state

    def _until_optimal(self, kind: type[AgentOptimizer], objective: LinearObjective) -> torch.Tensor:
        rounds, stopping = self.max_iter or round_cap(kind.traits, objective), Stopping(objective, self.tol)
        optimizer = make_optimizer(kind, objective, rounds=rounds, seed=self._seed())
        for round_ in range(1, rounds + 1):
            optimizer.step(objective)
            if is_test_round(round_) and stopping.is_done(optimizer.solution, round_):
                break
        verdict = stopping.verdict(optimizer.solution)
        if not verdict.converged:
            cause = "the classes are separable. Add a penalty" if verdict.separating else "raise max_iter"
            warnings.warn(f"It did not converge in {round_} rounds: {cause}.", ConvergenceWarning, stacklevel=4)
        self.converged_: bool | None = verdict.converged
        self.n_iter_, self.guarantee_ = optimizer.round, Guarantee().summary(0)
        return verdict.model[0]

    def _target_units(self) -> dict[str, Any]:
        return {}

    def _privately(
        self, kind: type[AgentOptimizer], objective: LinearObjective, assumptions: list[str]
    ) -> torch.Tensor:
        if self.tol is not None or kind.refuses_privacy:
            reason = kind.refuses_privacy or "a private fit never stops on its data, so leave tol out"
            raise InputError(f"This cannot take epsilon: {reason}.")
        rounds, budget, seed = (
            self.max_iter or kind.usual_rounds(objective.loss_name),
            Budget(self.epsilon, self.delta),
            self._seed(),
        )
        optimizer = make_optimizer(kind, objective, rounds=rounds, budget=budget, seed=seed, **self._target_units())
        for _ in range(rounds):
            optimizer.step(objective)
        for warning in optimizer.warnings:
            warnings.warn(f"{warning.capitalize()}.", stacklevel=4)
        assert isinstance(optimizer.mechanism, GaussianMechanism)
        if seed is not None:
            assumptions.append("random_state is secret, and is used for no other fit")
        if not is_shipped(kind):
            assumptions.append("your algorithm reads the private input only through the mechanism")
        guarantee = Guarantee.of_mechanism(optimizer.mechanism, self.delta, assumptions, seed is not None)
        self.converged_, self.n_iter_, self.guarantee_ = None, rounds, guarantee.summary(rounds)
        return optimizer.solution.mean(0)


def _as_given(X: Matrix) -> tuple[Matrix, np.ndarray, np.ndarray]:
    return X, np.zeros(X.shape[1]), np.ones(X.shape[1])


def _mean_squares(X: Matrix) -> np.ndarray:
    return np.asarray((X**2 if isinstance(X, np.ndarray) else X.multiply(X)).mean(axis=0)).ravel()


def _standardised(X: Matrix, centred: bool) -> tuple[Matrix, np.ndarray, np.ndarray]:
    """A sparse matrix is only scaled."""
    centers = X.mean(0) if centred and not sp.issparse(X) else np.zeros(X.shape[1])
    X = X if sp.issparse(X) else X - centers
    scales = np.sqrt(_mean_squares(X))
    scales = np.where(scales > 1e-14 * np.abs(centers), scales, 1.0)
    return X @ sp.diags_array(1 / scales) if sp.issparse(X) else X / scales, centers, scales


def _warn_of_scale(X: Matrix) -> None:
    if not 0.01 < _mean_squares(X).max() < 25:
        warnings.warn("A private fit suits features of about unit scale. Scale them by public figures.", stacklevel=4)
