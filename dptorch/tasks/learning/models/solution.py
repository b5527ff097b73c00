"""What a learning run has found, and the files in which it is saved."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from torch import Tensor

from dptorch.data.schema import Schema
from dptorch.data.text import write_csv
from dptorch.tasks.learning.models.coefficients import Coefficients
from dptorch.tasks.learning.models.trained import TrainedModel
from dptorch.tasks.task import Solution


@dataclass(kw_only=True)
class LearnedSolution(Solution):
    """A trained model, with what only the run's own folder holds.

    Attributes:
        model: The model, ready to predict.
        weights: The trained weights, on the encoded features. A module's are by the names of its parameters.
        columns: For each column of a table, its name, what it was taken for, and why.
        public_schema: A schema that encodes as the model's does and holds nothing of the records, if there is one.
    """

    model: TrainedModel
    weights: Coefficients | dict[str, Tensor]
    columns: list[tuple[str, str, str]] = field(default_factory=list)
    public_schema: Schema | None = None

    def save(self, folder: Path) -> None:
        if isinstance(self.weights, Coefficients):
            self.weights.save(folder / "solution.csv")
        else:
            write_csv(folder / "solution.csv", ("name", "value"), _entries(self.weights))
        self.model.save(folder)
        self.model.save_given_module(folder)
        if self.columns:
            write_csv(folder / "columns.csv", ("column", "taken_for", "why"), self.columns)


def _entries(weights: dict[str, Tensor]) -> Iterator[tuple[str, float]]:
    for name, values in weights.items():
        for position, value in enumerate(values.flatten().tolist()):
            yield f"{name}[{position}]", value
