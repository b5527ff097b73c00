"""The metrics of a learning run. They read the raw records, so no guarantee covers them."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from itertools import cycle
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from dptorch._utils.arrays import Matrix
from dptorch.comm.network import Network
from dptorch.config.keys import Config
from dptorch.data.dataset import OFFSET, WEIGHT, Dataset
from dptorch.problems.linear.reference import pooled_objective
from dptorch.problems.statistics.goodness import null_model
from dptorch.problems.statistics.pooled import PooledLoss
from dptorch.tasks.learning.models.kinds import Model, make_model
from dptorch.tasks.learning.models.linear import LinearModel
from dptorch.tasks.learning.models.neural import NeuralModel
from dptorch.tasks.learning.models.scores import constant_output, scores
from dptorch.tasks.learning.placement import records_of

T = TypeVar("T")


@dataclass(frozen=True)
class _PooledOptimum:
    """The optimum of a linear model on all the records.

    Attributes:
        points: One row for each data set; there are several if every trial has its own.
        flat_directions: For each, an orthonormal basis of the directions along which the optimum is not unique.
    """

    points: Tensor
    flat_directions: list[Tensor]

    def squared_norms(self, offsets: Tensor) -> Tensor:
        """Return the squared norm of each row, without its part along the flat directions."""
        if any(directions.numel() for directions in self.flat_directions):
            pairs = zip(offsets, cycle(self.flat_directions))
            offsets = torch.stack([offset - directions @ (offset @ directions) for offset, directions in pairs])
        return offsets.square().sum(1)


class Diagnostics:
    """Measures the mean of the agents' models, on the training and the test records.

    With ``keeps_data``, each rank measures its own sites. Otherwise rank 0 measures the whole network, and the ranks
    share the work of the training loss, except in a private run, where no raw loss may cross a link. Byzantine agents
    and those that leave are left out, with their records.
    """

    def __init__(self, config: Config, dataset: Dataset, model: Model, keeps_data: bool) -> None:
        network = model.objective.network
        self.network = network
        self.model = model
        self.keeps_data = keeps_data
        self._is_private = config.privacy.has_budget
        self._shares_losses = not keeps_data and not self._is_private
        self._reports = keeps_data or network.rank == 0

        self.dataset = dataset
        self._agents = len(network.local) if keeps_data else network.agents
        self._counted: np.ndarray | slice = slice(None)  # the local agents that count
        is_counted = network.conditions.counted
        if not keeps_data and not is_counted.all():
            self.dataset = dataset.take(np.flatnonzero(is_counted[np.asarray(dataset.owners)]))
            self._agents = int(is_counted.sum())
            self._counted = np.flatnonzero(is_counted[network.local])

        self._measured = self._counted  # the agents of ``self.model`` whose losses count
        if self._reports and self._is_private and network.ranks > 1 and not keeps_data:
            pooled = records_of(Network(1, network.trials, network.device), self.dataset)
            self.model = make_model(model.config, self.dataset, pooled)
            self._measured = slice(None)

        self._optimum = None
        # The pooled optimum weighs all records alike, and a run that protects persons does not seek that one.
        has_a_reference = config.reference and dataset.persons is None
        if has_a_reference and self._reports and not keeps_data and isinstance(model, LinearModel):
            self._optimum = self._never_failing(lambda: self._pooled_optimum(model), None)

    def _never_failing(self, compute: Callable[[], T], otherwise: T) -> T:
        """Compute a diagnostic.

        In a private run no record may decide whether the run goes on, so errors are dropped.
        """
        if not self._is_private:
            return compute()
        try:
            with warnings.catch_warnings(action="ignore"):
                return compute()
        except Exception:  # a solver, a user's module or a loss can fail in any way
            return otherwise

    def _pooled_optimum(self, model: LinearModel) -> _PooledOptimum | None:
        device = self.network.device
        points = []
        flat_directions = []
        for features, targets in self._by_trial(self.dataset.features, self.dataset.targets):
            optimum = model.pooled_optimum(features, targets, self.dataset.extras)
            if optimum is None:
                return None
            points.append(optimum[0])
            flat_directions.append(torch.tensor(optimum[1], device=device))
        return _PooledOptimum(torch.tensor(np.stack(points), device=device), flat_directions)

    def _by_trial(self, features: Matrix, targets: np.ndarray) -> list[tuple[Matrix, np.ndarray]]:
        """Return each trial's records, or one pair that serves them all."""
        if self.dataset.per_trial:
            return list(zip(features, targets, strict=True))
        return [(features, targets)]

    def _total(self, value: Tensor) -> Tensor:
        return value if self.keeps_data else self.network.sum_over_ranks(value)

    def gap_to_the_reference(self, solution: Tensor) -> float | None:
        """Return the objective's relative excess over the pooled optimum's, in the worst trial.

        Every rank calls this.
        """
        network = self.network
        optimum = network.all_gather(None if self._optimum is None else self._optimum.points.tolist())[0]
        if optimum is None:
            return None

        def objective_at(points: Tensor) -> Tensor:
            mean_loss = network.sum_over_ranks(self.model.losses(points)) / network.agents
            return mean_loss + self.model.objective.penalty(points)

        mean = network.sum_over_ranks(network.by_agent(solution).sum(0)) / network.agents
        reached = objective_at(mean)
        least = objective_at(mean.new_tensor(optimum).expand_as(mean))
        return float((reached / least - 1).max())

    def metrics(self, solution: Tensor) -> dict[str, Tensor]:
        """Return each metric with one value for each trial. Every rank calls this together."""
        objective = self.model.objective
        models = self.network.by_agent(solution)[self._counted]
        mean = self._total(models.sum(0)) / self._agents
        disagreement = self._total((models - mean).square().sum((0, 2)).double())
        if isinstance(self.model, NeuralModel):
            self.model.gather_buffers(over_ranks=self._shares_losses)
        if self._shares_losses:
            losses = self._total(self.model.losses(mean, self._counted))
        training_loss = self._training_loss()
        if not self._reports:
            return {}
        if not self._shares_losses:
            unknown = torch.full_like(disagreement, torch.nan)
            losses = self._never_failing(lambda: self.model.losses(mean, self._measured), unknown)

        metrics = {"objective": losses / (objective.scale * len(self.dataset)) + objective.penalty(mean)}
        if training_loss is not None:
            metrics["train_loss"] = training_loss
        if self._optimum is not None:
            distance = disagreement + self._agents * self._optimum.squared_norms(mean - self._optimum.points)
            metrics["normalized_error"] = distance / self._optimum.squared_norms(self._optimum.points)
        metrics["consensus_error"] = disagreement / self._agents
        return metrics | self._never_failing(lambda: self._test_metrics(mean), dict[str, Tensor]())

    def _training_loss(self) -> Tensor | None:
        """Return each trial's mean loss on the batches of the latest round, weighted by the agents' records."""
        objective = self.model.objective
        losses = objective.training_losses
        if losses is None:
            return None
        network = self.network
        counts = network.per_row(objective.records.counts)
        sums = network.by_agent(losses.to(counts)[:, None] * counts)[self._counted].sum(0)[:, 0]
        return self._total(sums) / len(self.dataset)

    def _test_metrics(self, mean: Tensor) -> dict[str, Tensor]:
        if not self.dataset.test:
            return {}
        tests = cycle(self._by_trial(*self.dataset.test))
        return _by_name([self.model.test_scores(x, trial, *next(tests)) for trial, x in enumerate(mean)])

    def of_a_constant(self) -> dict[str, float]:
        """Return the test metrics of a predictor that ignores the features."""
        dataset = self.dataset
        classes = len(dataset.labels)
        has_one_target = dataset.targets.ndim == 1 + dataset.per_trial
        has_soft_labels = classes and not np.isin(dataset.targets, np.arange(classes)).all()
        if not (dataset.test and self._reports and has_one_target) or has_soft_labels:
            return {}
        training_targets = [targets for _, targets in self._by_trial(dataset.features, dataset.targets)]
        test_targets = [targets for _, targets in self._by_trial(*dataset.test)]

        def by_trial() -> list[dict[str, float]]:
            return [self._constant_scores(*pair) for pair in zip(training_targets, test_targets, strict=True)]

        metrics = _by_name(self._never_failing(by_trial, [dict[str, float]()]))
        return {name: float(values.mean()) for name, values in metrics.items()}

    def _constant_scores(self, trained_on: np.ndarray, targets: np.ndarray) -> dict[str, float]:
        dataset = self.dataset
        model = self.model
        if isinstance(model, LinearModel) and model.loss.smooth and (model.has_a_deviance or OFFSET in dataset.extras):
            no_features = np.zeros((len(trained_on), 1))
            pooled = PooledLoss.of(pooled_objective(no_features, trained_on, model.loss, extras=dataset.extras))
            margin = float(null_model(pooled, np.array([False, True]))[1])
            return model.scores_of(np.full((len(targets), 1), margin), targets)
        classes = len(dataset.labels)
        output = constant_output(trained_on, classes, dataset.extras.get(WEIGHT))
        outputs = np.broadcast_to(output, (len(targets), *np.shape(output)))
        return scores(outputs, targets, classes, model.gives_logits, dataset.test_extras.get(WEIGHT))


def _by_name(trials: list[dict[str, float]]) -> dict[str, Tensor]:
    """Return the metrics that every trial has, each as a tensor over the trials."""
    names = [name for name in trials[0] if all(name in metrics for metrics in trials)]
    return {name: torch.tensor([metrics[name] for metrics in trials], dtype=torch.float64) for name in names}
