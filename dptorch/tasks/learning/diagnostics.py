"""A learning run's metrics. They read the raw records, so no guarantee covers them."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from itertools import cycle
from typing import TypeVar

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from dptorch._utils.arrays import Matrix
from dptorch.comm.network import Network
from dptorch.config.keys import Config
from dptorch.data.dataset import Dataset
from dptorch.problems.linear.reference import flat_directions, pooled_objective, pooled_optimum
from dptorch.tasks.learning.models.kinds import Model
from dptorch.tasks.learning.models.linear import LinearModel
from dptorch.tasks.learning.models.neural import NeuralModel
from dptorch.tasks.learning.models.scores import constant_scores, scores
from dptorch.tasks.learning.placement import records_of

T = TypeVar("T")


@dataclass(frozen=True)
class _Optimum:
    """``points`` has a row for each data set. Where the optimum is not unique, ``flat`` spans the other ones."""

    points: Tensor
    flat: list[Tensor]

    def squared_norms(self, offsets: Tensor) -> Tensor:
        """Without the part along which the optimum is not unique."""
        if any(directions.numel() for directions in self.flat):
            pairs = zip(offsets, cycle(self.flat))
            offsets = torch.stack([offset - directions @ (offset @ directions) for offset, directions in pairs])
        return offsets.square().sum(1)


class Diagnostics:
    """With ``keeps_data`` each rank measures its own sites. Otherwise rank 0 measures the whole network.

    Ranks share the work of the objective, except in a private run, where no raw loss may cross a link. Bad
    agents and those that leave are left out, with their records.
    """

    def __init__(self, config: Config, dataset: Dataset, model: Model, keeps_data: bool) -> None:
        self.network = network = model.objective.network
        counted = np.ones(network.agents, dtype=bool) if keeps_data else network.conditions.counted
        dataset = dataset if counted.all() else dataset.take(np.flatnonzero(counted[np.asarray(dataset.owners)]))
        self.dataset, self.model, self.keeps_data = dataset, model, keeps_data
        self._agents = len(network.local) if keeps_data else int(counted.sum())
        self._counted = slice(None) if counted.all() else np.flatnonzero(counted[network.local])
        self._measured = self._counted  # among the agents of self.model
        self._is_private = config.privacy.has_budget
        self._shares_losses = not keeps_data and not self._is_private
        self._reports = keeps_data or network.rank == 0
        if self._reports and self._is_private and network.ranks > 1 and not keeps_data:
            pooled = Network(1, network.trials, network.device)
            records = records_of(pooled, dataset)
            self.model, self._measured = type(model)(config, dataset, records), slice(None)
        self._optimum = None
        if config.reference and self._reports and not keeps_data and isinstance(model, LinearModel):
            self._optimum = self._surviving(lambda: self._pooled_optimum(model), None)

    def _surviving(self, compute: Callable[[], T], otherwise: T) -> T:
        """In a private run, no record may decide whether the run goes on."""
        if not self._is_private:
            return compute()
        try:
            with warnings.catch_warnings(action="ignore"):
                return compute()
        except Exception:  # a solver, a user's module or a loss can fail in any way
            return otherwise

    def _pooled_optimum(self, model: LinearModel) -> _Optimum | None:
        points, flat, device = [], [], self.network.device
        for features, targets in self._by_trial(self.dataset.features, self.dataset.targets):
            features = features if sp.issparse(features) else features.reshape(len(features), -1)
            points.append(point := pooled_optimum(features, targets, **model.settings))
            if not (np.isfinite(point).all() and point.any()):  # nothing is relative to 0
                return None
            directions = flat_directions(pooled_objective(features, targets, **model.settings), point)
            flat.append(torch.tensor(directions, device=device))
        return _Optimum(torch.tensor(np.stack(points), device=device), flat)

    def gap_to_the_reference(self, solution: Tensor) -> float | None:
        """The objective's relative excess over the pooled optimum's, at its worst. Every rank calls this."""
        network, objective = self.network, self.model.objective
        best = network.all_gather(None if self._optimum is None else self._optimum.points.tolist())[0]
        if best is None:
            return None
        mean = network.sum_over_ranks(network.by_agent(solution).sum(0)) / network.agents
        ours, least = (
            network.sum_over_ranks(self.model.losses(x)) / network.agents + objective.penalty(x)
            for x in (mean, mean.new_tensor(best).expand_as(mean))
        )
        return float((ours / least - 1).max())

    def _by_trial(self, features: Matrix, targets: np.ndarray) -> list[tuple[Matrix, np.ndarray]]:
        return list(zip(features, targets, strict=True)) if self.dataset.per_trial else [(features, targets)]

    def _total(self, value: Tensor) -> Tensor:
        return value if self.keeps_data else self.network.sum_over_ranks(value)

    def metrics(self, solution: Tensor) -> dict[str, Tensor]:
        network, objective = self.network, self.model.objective
        models, agents = network.by_agent(solution)[self._counted], self._agents
        mean = self._total(models.sum(0)) / agents
        spread = self._total((models - mean).square().sum((0, 2)).double())
        if isinstance(self.model, NeuralModel):
            self.model.gather_buffers(over_ranks=self._shares_losses)
        losses = self._total(self.model.losses(mean, self._counted)) if self._shares_losses else None
        if not self._reports:
            return {}
        if losses is None:
            losses = self._surviving(
                lambda: self.model.losses(mean, self._measured), torch.full_like(spread, torch.nan)
            )
        found = {"objective": losses / (objective.scale * len(self.dataset)) + objective.penalty(mean)}
        if self._optimum is not None:
            distance = spread + agents * self._optimum.squared_norms(mean - self._optimum.points)
            found["normalized_error"] = distance / self._optimum.squared_norms(self._optimum.points)
        found["consensus_error"] = spread / agents
        found.update(self._surviving(lambda: self._test_metrics(mean), dict[str, Tensor]()))
        return found

    def _test_metrics(self, mean: Tensor) -> dict[str, Tensor]:
        if not self.dataset.test:
            return {}
        kind = len(self.dataset.labels), self.model.gives_logits
        pairs = enumerate(zip(mean, cycle(self._by_trial(*self.dataset.test))))
        scored = (self.model.scored(x, trial, *test) for trial, (x, test) in pairs)
        return _by_name([scores(*pair, *kind) if pair and len(pair[1]) else {} for pair in scored])

    def of_a_constant(self) -> dict[str, float]:
        """The test metrics of a predictor that ignores the features."""
        targets, labels = self.dataset.targets, self.dataset.labels
        is_plain = not labels or bool(np.isin(targets, np.arange(len(labels))).all())
        if not (self.dataset.test and self._reports and is_plain and targets.ndim == 1 + self.dataset.per_trial):
            return {}
        kind = len(self.dataset.labels), self.model.gives_logits
        sides = self._by_trial(self.dataset.features, self.dataset.targets), self._by_trial(*self.dataset.test)
        found = self._surviving(
            lambda: [constant_scores(a[1], b[1], *kind) for a, b in zip(*sides, strict=True)], [dict[str, float]()]
        )
        return {name: float(values.mean()) for name, values in _by_name(found).items()}


def _by_name(trials: list[dict[str, float]]) -> dict[str, Tensor]:
    names = [name for name in trials[0] if all(name in found for found in trials)]
    return {name: torch.tensor([found[name] for found in trials], dtype=torch.float64) for name in names}
