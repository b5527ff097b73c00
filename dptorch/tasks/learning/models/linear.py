"""A run's linear model."""

from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp
from torch import Tensor

from dptorch._utils.arrays import Matrix
from dptorch._utils.files import write_tensors
from dptorch.config.keys import Config
from dptorch.data.dataset import Dataset
from dptorch.data.records import Records
from dptorch.problems.linear.inference import Fit
from dptorch.problems.linear.objective import LinearObjective
from dptorch.tasks.learning.models.coefficients import write_coefficients
from dptorch.tasks.learning.models.outputs import task_of


def linear_outputs(state: dict[str, Tensor], features: Matrix | Tensor) -> np.ndarray:
    features = features if sp.issparse(features) else features.reshape(len(features), -1)
    return features @ state["weight"].numpy().T + (state["bias"].numpy() if "bias" in state else 0)


class LinearModel:
    def __init__(self, config: Config, dataset: Dataset, records: Records) -> None:
        problem = config.problem
        self.dataset, self.intercept, self.gives_logits = dataset, problem.intercept, problem.loss != "hinge"
        classes = len(dataset.labels) if task_of(problem) == "multiclass" else None
        self.settings: dict[str, Any] = {"l1": problem.l1, "l2": problem.l2, "intercept": problem.intercept}
        self.settings |= {"loss": problem.loss, "classes": classes}
        features, targets = records.blocks
        if isinstance(features, Tensor):
            records = records.with_blocks(features.reshape(*features.shape[:2], -1), targets)
        self.objective = LinearObjective(records, **self.settings, batch_size=config.batch_size, seed=config.seed)

    def losses(self, mean: Tensor, counted: np.ndarray | slice = slice(None)) -> Tensor:
        """Σ f_k over the ``counted`` local agents, at each trial's model."""
        network = self.objective.network
        values = self.objective.values(mean.repeat(len(network.local), 1)[:, None])
        return network.by_agent(values)[counted].sum(0)[:, 0]

    def state(self, x: Tensor) -> dict[str, Tensor]:
        """For ``nn.Linear``."""
        matrix = x.cpu().view(self.objective.outputs, -1)
        return (
            {"weight": matrix[:, :-1].clone(), "bias": matrix[:, -1].clone()}
            if self.intercept
            else {"weight": matrix.clone()}
        )

    def outputs(self, x: Tensor, features: Matrix | Tensor) -> np.ndarray:
        return linear_outputs(self.state(x), features)

    def scored(self, x: Tensor, trial: int, features: Matrix, targets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.outputs(x, features), targets

    def save(self, folder: Path, x: Tensor, fit: Fit | None = None) -> None:
        write_tensors(folder / "model.pt", self.state(x))
        write_coefficients(folder, self.dataset, x.cpu().numpy().reshape(self.objective.outputs, -1), fit)
