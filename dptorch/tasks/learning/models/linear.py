"""A run's linear model: its objective, its scores and its export."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from dptorch._utils.arrays import Matrix
from dptorch.config.keys import Config
from dptorch.config.losses import linear_loss
from dptorch.config.regression import PENALTIES, fixed_penalty
from dptorch.data.dataset import OFFSET, WEIGHT, Dataset
from dptorch.data.records import Records
from dptorch.problems.linear.objective import LinearObjective
from dptorch.problems.linear.reference import flat_directions, pooled_objective, pooled_optimum
from dptorch.problems.losses import Loss, is_shipped_loss
from dptorch.problems.statistics.cross_validation import PenaltyPath
from dptorch.problems.statistics.inference import Fit
from dptorch.tasks.learning.models.coefficients import Coefficients
from dptorch.tasks.learning.models.coordinates import Coordinates, feature_positions
from dptorch.tasks.learning.models.description import Description
from dptorch.tasks.learning.models.far_columns import centred, far_means
from dptorch.tasks.learning.models.outputs import Predictions
from dptorch.tasks.learning.models.scores import scores
from dptorch.tasks.learning.models.solution import LearnedSolution
from dptorch.tasks.learning.models.trained import TrainedModel, linear_outputs

_OWN_LOSS = "your loss computes each record's value from that record alone, and holds nothing of the data"


class LinearModel:
    """The objective of a linear model on a run's records.

    With ``centres``, columns that lie far from zero are centred for the training, and all results are mapped back.

    Attributes:
        gives_logits: Whether the model predicts probabilities, so that it has a log-loss.
        penalty: The weights ``l1`` and ``l2``.
        path: The cross-validation that chose one of them, if one did.
    """

    def __init__(self, config: Config, dataset: Dataset, records: Records, centres: bool = False) -> None:
        problem = config.problem
        self.config = config
        self.dataset = dataset
        self.loss = linear_loss(config)
        self.penalty: dict[str, Any] = dict(zip(PENALTIES, fixed_penalty(config), strict=True))
        self.path: PenaltyPath | None = None
        self._problem: dict[str, Any] = {
            "loss": self.loss,
            "intercept": problem.intercept,
            "classes": len(dataset.labels) if self.loss.task == "multiclass" else None,
            "unpenalised": feature_positions(dataset, problem.unpenalised),
        }
        features, targets = records.blocks
        if isinstance(features, Tensor):  # an image becomes one row of features
            records = records.with_blocks(features.reshape(*features.shape[:2], -1), targets)
        self._origin = np.zeros(records.blocks[0].shape[-1])
        if centres and problem.intercept and not dataset.per_trial:
            self._origin = far_means(records)
            records = centred(records, self._origin)
        self.objective = LinearObjective(
            records, **self._problem, **self.penalty, batch_size=config.batch_size, seed=config.seed
        )
        self.coordinates = Coordinates(dataset, self.objective.outputs, problem.intercept)
        self.gives_logits = self.loss.probabilities(np.zeros((1, self.objective.outputs))) is not None
        if config.data.precondition:
            for term, weight in self.penalty.items():
                self.set_penalty(term, weight)

    def penalty_factors(self, term: str) -> Tensor:
        """Return what the weight of ``l1`` or ``l2`` is multiplied by at each coordinate.

        Under data.precondition, the penalty stays on the coefficients of the columns as they were given.
        """
        penalised = self.objective.penalised
        if not self.config.data.precondition:
            return penalised
        return penalised / penalised.new_tensor(self._units()) ** (1 if term == "l1" else 2)

    def set_penalty(self, term: str, weight: float) -> None:
        """Set the weight of ``l1`` or ``l2``, before an optimizer is made."""
        self.penalty[term] = weight
        setattr(self.objective, term, weight * self.penalty_factors(term))

    def _units(self) -> np.ndarray:
        """Return the factor by which preconditioning has multiplied each coordinate of the model."""
        assert self.dataset.schema is not None
        _, scales = self.dataset.schema.affine()
        of_one_output = np.append(scales, 1.0) if self.objective.intercept else scales
        return np.tile(of_one_output, self.objective.outputs)

    def assumptions(self) -> list[str]:
        """Return what a privacy guarantee must assume of this model."""
        return [] if is_shipped_loss(self.loss) else [_OWN_LOSS]

    def losses(self, mean: Tensor, counted: np.ndarray | slice = slice(None)) -> Tensor:
        """Return Σ f_k over the ``counted`` local agents, at each trial's model."""
        network = self.objective.network
        values = self.objective.values(mean.repeat(len(network.local), 1)[:, None])
        return network.by_agent(values)[counted].sum(0)[:, 0]

    def pooled_optimum(
        self, features: Matrix, targets: np.ndarray, extras: Mapping[str, np.ndarray]
    ) -> tuple[np.ndarray, np.ndarray] | None:
        """Return the optimum on these records, with a basis of the directions along which it is not unique.

        It is None if an error cannot be measured against it, since it is zero or does not exist.
        """
        if not sp.issparse(features):
            features = features.reshape(len(features), -1)
        if self._origin.any():
            features = features - _repeated(self._origin, features)
        is_preconditioned = self.config.data.precondition
        if is_preconditioned:
            features = features @ sp.diags_array(self._units()[: features.shape[1]])
        problem: dict[str, Any] = self._problem | self.penalty | {"extras": extras}
        point = pooled_optimum(features, targets, **problem)
        if not (np.isfinite(point).all() and point.any()):
            return None
        directions = flat_directions(pooled_objective(features, targets, **problem), point)
        if is_preconditioned:
            return point * self._units(), np.linalg.qr(directions * self._units()[:, None])[0]
        return point, directions

    def _matrix(self, x: Tensor) -> np.ndarray:
        """Return a flat model as one row for each output, on the features as the schema encodes them."""
        matrix = x.cpu().numpy().reshape(self.objective.outputs, -1)
        if not self._origin.any():
            return matrix
        return _in_units(matrix, self._origin, np.ones_like(self._origin))

    def _state(self, x: Tensor) -> dict[str, Tensor]:
        """Return a flat model as a ``state_dict`` for ``nn.Linear``."""
        matrix = torch.as_tensor(self._matrix(x))
        if not self.objective.intercept:
            return {"weight": matrix.clone()}
        return {"weight": matrix[:, :-1].clone(), "bias": matrix[:, -1].clone()}

    @property
    def has_a_deviance(self) -> bool:
        """Whether the targets are counts or proportions, for which the deviance says more than the squared error."""
        return is_shipped_loss(self.loss) and self.loss.task == "regression" and _has_a_link(self.loss)

    def test_scores(self, x: Tensor, trial: int, features: Matrix, targets: np.ndarray) -> dict[str, float]:
        """Return the metrics of the flat model ``x`` on test records."""
        return self.scores_of(linear_outputs(self._state(x), features), targets)

    def test_predictions(self, x: Tensor) -> Predictions:
        """Return the outputs of the flat model ``x`` for the first trial's test records."""
        features, targets = self.dataset.first_trials_test
        if not len(targets):
            return Predictions(targets, targets, np.arange(0))
        with np.errstate(all="ignore"):
            _, outputs = self._test_outputs(linear_outputs(self._state(x), features))
        return Predictions(outputs, targets, np.arange(len(targets)))

    def _test_outputs(self, margins: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the test records' margins with their offsets, and the logits or the numbers that they stand for."""
        if OFFSET in self.dataset.test_extras:
            margins = margins + self.dataset.test_extras[OFFSET][:, None]
        classes = len(self.dataset.labels)
        outputs = margins if classes else self.loss.predict(margins)
        if classes and self.gives_logits and not is_shipped_loss(self.loss):  # its margins need not be logits
            outputs = np.log(np.maximum(self.loss.probabilities(margins), np.finfo(float).tiny))  # type: ignore[arg-type]
        return margins, outputs

    def scores_of(self, margins: np.ndarray, targets: np.ndarray) -> dict[str, float]:
        """Return the metrics of these margins on the test records, whose offsets are still to be added."""
        margins, outputs = self._test_outputs(margins)
        own = {
            f"test_{name.removeprefix('test_')}": float(v) for name, v in self.loss.metrics(margins, targets).items()
        }
        weights = self.dataset.test_extras.get(WEIGHT)
        if self.has_a_deviance and (weights is None or weights.any()):
            values = self.loss.value(torch.tensor(margins[:, 0]), torch.tensor(targets, dtype=torch.float64)).numpy()
            own["test_deviance"] = 2 * float(np.average(values, weights=weights))
        return scores(outputs, targets, len(self.dataset.labels), self.gives_logits, weights) | own

    def export(self, x: Tensor, fit: Fit | None) -> LearnedSolution:
        """Return the flat model ``x`` as a model that can predict and be saved."""
        dataset = self.dataset
        state = self._state(x)
        description = Description.of_settings(
            self.config,
            labels=[] if dataset.schema else dataset.labels,
            needs_its_loss=not is_shipped_loss(self.loss) and _has_a_link(self.loss),
        )
        coefficients = None if dataset.schema is None else self._coefficients_in_units(x, fit)
        return LearnedSolution(
            state=state,
            model=TrainedModel(description, state, dataset.schema, coefficients, loss=self.loss),
            weights=self._named(self._matrix(x)),
            columns=dataset.columns,
            public_schema=dataset.public_schema,
            path=self.path,
            has_a_forest_plot=self.config.inference and fit is not None and coefficients is not None,
        )

    def _coefficients_in_units(self, x: Tensor, fit: Fit | None) -> Coefficients:
        """Return the coefficients in the units of the table's own columns, with the statistics of any ``fit``."""
        assert self.dataset.schema is not None
        centers, scales = self.dataset.schema.affine()
        centers = centers + self._origin * scales
        matrix = x.cpu().numpy().reshape(self.objective.outputs, -1)
        statistics = None
        if fit is not None:
            change_of_units = _in_units(np.eye(self.objective.width), centers, scales).T
            statistics = fit.statistics(np.kron(np.eye(self.objective.outputs), change_of_units))
        return self._named(_in_units(matrix, centers, scales), statistics)

    def _named(self, matrix: np.ndarray, statistics: np.ndarray | None = None) -> Coefficients:
        """Return the entries of a matrix with one row for each output, by name and with the intercepts last."""
        coordinates = replace(self.coordinates, intercept=matrix.shape[1] > len(self._origin))
        order = np.argsort(coordinates.is_intercept, kind="stable")
        names = [coordinates.names[position] for position in order]
        if statistics is None:
            return Coefficients.of(names, matrix.ravel()[order])
        ratio = getattr(self.loss, "ratio", None) if self.config.inference and is_shipped_loss(self.loss) else None
        return Coefficients.of(names, matrix.ravel()[order], statistics[order], ratio)


def _in_units(matrix: np.ndarray, centers: np.ndarray, scales: np.ndarray) -> np.ndarray:
    """Undo the scaling of the features. Centring them adds an intercept, even to a model that has none."""
    weights = matrix[:, : len(scales)] / scales
    intercepts = matrix[:, len(scales) :]
    if not intercepts.size and not centers.any():
        return weights
    return np.column_stack([weights, intercepts.sum(1) - weights @ centers])


def _repeated(row: np.ndarray, like: Matrix) -> Matrix:
    """Return ``row`` in a form that can be subtracted from each row of a dense or a sparse matrix."""
    return sp.csr_array(np.ones((like.shape[0], 1))) @ sp.csr_array(row[None]) if sp.issparse(like) else row


def _has_a_link(loss: Loss) -> bool:
    return type(loss).predict is not Loss.predict or type(loss).probabilities is not Loss.probabilities
