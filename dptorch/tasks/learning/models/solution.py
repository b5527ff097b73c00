"""What a learning run has found, and the files in which it is saved."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from torch import Tensor

from dptorch._utils.plotting import save_figure
from dptorch.data.schema import Schema
from dptorch.data.text import write_csv
from dptorch.problems.statistics.cross_validation import PenaltyPath
from dptorch.tasks.learning.models.coefficient_plots import draw_path
from dptorch.tasks.learning.models.coefficients import Coefficients, Table
from dptorch.tasks.learning.models.trained import TrainedModel
from dptorch.tasks.task import Solution

_MAIN_COEFFICIENTS = 12


@dataclass(kw_only=True)
class LearnedSolution(Solution):
    """A trained model, with what only the run's own folder holds.

    Attributes:
        model: The model, ready to predict.
        weights: The trained weights, on the encoded features. A module's are by the names of its parameters.
        columns: For each column of a table, its name, what it was taken for, and why.
        public_schema: A schema that encodes as the model's does and holds nothing of the records, if there is one.
        path: The cross-validation that chose the penalty, if one did.
        has_a_forest_plot: Whether its intervals are drawn too.
    """

    model: TrainedModel
    weights: Coefficients | dict[str, Tensor]
    columns: list[tuple[str, str, str]] = field(default_factory=list)
    public_schema: Schema | None = None
    path: PenaltyPath | None = None
    has_a_forest_plot: bool = False

    def tables(self) -> list[Table]:
        """Return the table of the coefficients.

        Of many, it has those with the largest effects on the encoded features.
        """
        coefficients = self.model.coefficients
        if coefficients is None or not isinstance(self.weights, Coefficients):
            return []
        order = np.argsort(-np.abs(list(self.weights.values())), kind="stable").tolist()
        return [coefficients._table(order, _MAIN_COEFFICIENTS)]

    def save(self, folder: Path) -> None:
        if isinstance(self.weights, Coefficients):
            self.weights.save(folder / "solution.csv")
        else:
            write_csv(folder / "solution.csv", ("name", "value"), _entries(self.weights))
        self.model.save(folder)
        self.model.save_given_module(folder)
        if self.columns:
            write_csv(folder / "columns.csv", ("column", "taken_for", "why"), self.columns)
        if self.has_a_forest_plot:
            self.save_the_forest_plot(folder)
        if self.path is not None:
            _save_the_path(self.path, folder)

    def save_the_forest_plot(self, folder: Path) -> None:
        assert self.model.coefficients is not None
        save_figure(self.model.coefficients.plot(), folder / "forest.png")


def _save_the_path(path: PenaltyPath, folder: Path) -> None:
    columns = (path.grid, path.errors.mean(1), path.standard_errors, (path.models != 0).sum(1))
    rows = zip(*(column.tolist() for column in columns), strict=True)
    write_csv(folder / "cv.csv", (path.term, "mean_error", "std_error", "nonzero"), rows)
    save_figure(draw_path(path), folder / "cv.png")


def _entries(weights: dict[str, Tensor]) -> Iterator[tuple[str, float]]:
    for name, values in weights.items():
        for position, value in enumerate(values.flatten().tolist()):
            yield f"{name}[{position}]", value
