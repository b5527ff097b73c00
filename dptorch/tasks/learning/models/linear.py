"""A run's linear model: its objective, its scores and its export."""

from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from dptorch._utils.arrays import Matrix
from dptorch.config.keys import Config
from dptorch.config.losses import linear_loss
from dptorch.data.dataset import Dataset
from dptorch.data.records import Records
from dptorch.problems.linear.inference import Fit
from dptorch.problems.linear.objective import LinearObjective
from dptorch.problems.linear.reference import flat_directions, pooled_objective, pooled_optimum
from dptorch.problems.losses import Loss, is_shipped_loss
from dptorch.tasks.learning.models.coefficients import coefficients_in_units, scaled_coefficients
from dptorch.tasks.learning.models.description import Description
from dptorch.tasks.learning.models.scores import scores
from dptorch.tasks.learning.models.solution import LearnedSolution
from dptorch.tasks.learning.models.trained import TrainedModel, linear_outputs

_OWN_LOSS = "your loss computes each record's value from that record alone, and holds nothing of the data"


class LinearModel:
    """The objective of a linear model on a run's records.

    Attributes:
        gives_logits: Whether the model predicts probabilities, so that it has a log-loss.
    """

    def __init__(self, config: Config, dataset: Dataset, records: Records) -> None:
        problem = config.problem
        self.config = config
        self.dataset = dataset
        self.loss = linear_loss(config)
        classes = len(dataset.labels) if self.loss.task == "multiclass" else None
        self._problem: dict[str, Any] = {
            "loss": self.loss,
            "l1": problem.l1,
            "l2": problem.l2,
            "intercept": problem.intercept,
            "classes": classes,
        }
        features, targets = records.blocks
        if isinstance(features, Tensor):  # an image becomes one row of features
            records = records.with_blocks(features.reshape(*features.shape[:2], -1), targets)
        self.objective = LinearObjective(records, **self._problem, batch_size=config.batch_size, seed=config.seed)
        self.gives_logits = self.loss.probabilities(np.zeros((1, self.objective.outputs))) is not None
        if config.data.precondition:  # the penalty stays on the coefficients of the columns as they were given
            units = torch.tensor(self._units(), device=records.network.device)
            self.objective.l1 = self.objective.l1 / units
            self.objective.l2 = self.objective.l2 / units**2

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

    def pooled_optimum(self, features: Matrix, targets: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        """Return the optimum on these records, with a basis of the directions along which it is not unique.

        It is None if an error cannot be measured against it, since it is zero or does not exist.
        """
        if not sp.issparse(features):
            features = features.reshape(len(features), -1)
        is_preconditioned = self.config.data.precondition
        if is_preconditioned:
            features = features @ sp.diags_array(self._units()[: features.shape[1]])
        point = pooled_optimum(features, targets, **self._problem)
        if not (np.isfinite(point).all() and point.any()):
            return None
        directions = flat_directions(pooled_objective(features, targets, **self._problem), point)
        if is_preconditioned:
            return point * self._units(), np.linalg.qr(directions * self._units()[:, None])[0]
        return point, directions

    def _state(self, x: Tensor) -> dict[str, Tensor]:
        """Return a flat model as a ``state_dict`` for ``nn.Linear``."""
        matrix = x.cpu().view(self.objective.outputs, -1)
        if not self.objective.intercept:
            return {"weight": matrix.clone()}
        return {"weight": matrix[:, :-1].clone(), "bias": matrix[:, -1].clone()}

    def test_scores(self, x: Tensor, trial: int, features: Matrix, targets: np.ndarray) -> dict[str, float]:
        """Return the metrics of the flat model ``x`` on test records."""
        margins = linear_outputs(self._state(x), features)
        classes = len(self.dataset.labels)
        outputs = margins if classes else self.loss.predict(margins)
        if classes and self.gives_logits and not is_shipped_loss(self.loss):  # its margins need not be logits
            outputs = np.log(np.maximum(self.loss.probabilities(margins), np.finfo(float).tiny))  # type: ignore[arg-type]
        own = {
            f"test_{name.removeprefix('test_')}": float(v) for name, v in self.loss.metrics(margins, targets).items()
        }
        return scores(outputs, targets, classes, self.gives_logits) | own

    def export(self, x: Tensor, fit: Fit | None) -> LearnedSolution:
        """Return the flat model ``x`` as a model that can predict and be saved."""
        dataset = self.dataset
        state = self._state(x)
        matrix = x.cpu().numpy().reshape(self.objective.outputs, -1)
        coefficients = None
        if dataset.schema is not None:
            coefficients = coefficients_in_units(dataset, dataset.schema, matrix, fit)
        description = Description.of_settings(
            self.config,
            labels=[] if dataset.schema else dataset.labels,
            needs_its_loss=not is_shipped_loss(self.loss) and _has_a_link(self.loss),
        )
        return LearnedSolution(
            state=state,
            model=TrainedModel(description, state, dataset.schema, coefficients, loss=self.loss),
            weights=scaled_coefficients(dataset, matrix),
            columns=dataset.columns,
            public_schema=dataset.public_schema,
        )


def _has_a_link(loss: Loss) -> bool:
    return type(loss).predict is not Loss.predict or type(loss).probabilities is not Loss.probabilities
