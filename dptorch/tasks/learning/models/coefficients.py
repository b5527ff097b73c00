"""A linear model's coefficients by name.

A ``matrix`` here has one row for each output, which holds the features' weights and then any intercept.
"""

import csv
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from dptorch._utils.importing import optional
from dptorch._utils.text_tables import html_table, text_table
from dptorch.data.dataset import Dataset
from dptorch.data.schema import Schema
from dptorch.data.text import write_csv
from dptorch.problems.linear.inference import Fit

STATISTICS = ("std_error", "ci_low", "ci_high", "p_value")
_MOST_ROWS_SHOWN = 30
_FORMULA_STARTS = ("=", "+", "-", "@")  # write_csv puts an apostrophe before these


class Coefficients(dict[str, float]):
    """The coefficients of a linear model by name, with the intercepts last.

    Attributes:
        statistics: For an unpenalised fit by ``newton``, each coefficient's ``std_error``, ``ci_low``, ``ci_high`` and
            ``p_value``, or None if it is a reference level. It is empty for any other fit.
    """

    def __init__(self, rows: Iterable[list[Any]] = ()) -> None:
        super().__init__()
        self._rows = list(rows)  # which keep a feature that is itself called "intercept"
        self.statistics: dict[str, dict[str, float] | None] = {}
        for name, value, *statistics in self._rows:
            self[name] = value
            if statistics:
                is_fixed = statistics[0] is None
                self.statistics[name] = None if is_fixed else dict(zip(STATISTICS, statistics, strict=True))

    @property
    def _header(self) -> tuple[str, ...]:
        return ("name", "value", *STATISTICS) if self.statistics else ("name", "value")

    def to_frame(self) -> Any:
        """Return the coefficients as a pandas frame, indexed by name."""
        pandas = optional("pandas", "formats", "to_frame")
        return pandas.DataFrame(self._rows, columns=self._header).set_index("name")

    def save(self, path: Path) -> None:
        """Write the coefficients as a CSV file."""
        write_csv(path, self._header, self._rows)

    @classmethod
    def load(cls, path: Path) -> "Coefficients":
        """Read a file that ``save`` has written."""
        with open(path, encoding="utf-8", newline="") as file:
            _, *rows = csv.reader(file)
        return cls([_as_written(name), *(float(cell) if cell else None for cell in cells)] for name, *cells in rows)

    def _shown_rows(self) -> list[list[Any]]:
        if len(self._rows) <= _MOST_ROWS_SHOWN:
            return self._rows
        hidden = len(self._rows) - _MOST_ROWS_SHOWN
        gap = [f"({hidden:,} more)"] + [""] * (len(self._header) - 1)
        return [*self._rows[: _MOST_ROWS_SHOWN - 1], gap, self._rows[-1]]

    def __repr__(self) -> str:
        return text_table(("coefficient", *self._header[1:]), self._shown_rows())

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(repr(self))

    def _repr_html_(self) -> str:
        return html_table(("coefficient", *self._header[1:]), self._shown_rows())


def _as_written(name: str) -> str:
    is_escaped = name.startswith("'") and name[1:].lstrip().startswith(_FORMULA_STARTS)
    return name[1:] if is_escaped else name


def coordinate_names(dataset: Dataset, outputs: int, intercept: bool) -> list[str]:
    """Return a name for each entry of the flat model. With several outputs, each starts with its class."""
    names = [*dataset.names, "intercept"] if intercept else dataset.names
    if outputs == 1:
        return names
    return [f"{label}:{name}" for label in dataset.labels for name in names]


def order_of_preference(dataset: Dataset, outputs: int, intercept: bool) -> list[int]:
    """Return the coordinates in the order in which they are kept, where some are redundant.

    Each category's first level and the first class come last, and so become the references.
    """
    widths = [len(column.features) for column in dataset.schema.columns] if dataset.schema else [1] * len(dataset.names)
    order = [sum(widths)] if intercept else []
    start = 0
    for width in widths:
        order += _first_to_last(range(start, start + width))
        start += width
    return [output * len(order) + position for output in _first_to_last(range(outputs)) for position in order]


def _first_to_last(positions: range) -> list[int]:
    return [*positions[1:], *positions[:1]]


def scaled_coefficients(dataset: Dataset, matrix: np.ndarray) -> Coefficients:
    """Return the coefficients of the encoded features, as they were trained."""
    return _named(dataset, matrix, statistics=None)


def coefficients_in_units(dataset: Dataset, schema: Schema, matrix: np.ndarray, fit: Fit | None) -> Coefficients:
    """Return the coefficients in the units of the table's own columns, with their statistics if there is a ``fit``."""
    centers, scales = schema.affine()
    statistics = None
    if fit is not None:
        outputs, width = matrix.shape
        change_of_units = _in_units(np.eye(width), centers, scales).T
        statistics = fit.statistics(np.kron(np.eye(outputs), change_of_units))
    return _named(dataset, _in_units(matrix, centers, scales), statistics)


def _in_units(matrix: np.ndarray, centers: np.ndarray, scales: np.ndarray) -> np.ndarray:
    """Undo the scaling of the features. Centring them adds an intercept, even to a model that has none."""
    weights = matrix[:, : len(scales)] / scales
    intercepts = matrix[:, len(scales) :]
    if not intercepts.size and not centers.any():
        return weights
    return np.column_stack([weights, intercepts.sum(1) - weights @ centers])


def _named(dataset: Dataset, matrix: np.ndarray, statistics: np.ndarray | None) -> Coefficients:
    features = len(dataset.names)
    outputs, width = matrix.shape
    names = coordinate_names(dataset, outputs, intercept=width > features)
    rows: list[list[Any]] = [[name, value] for name, value in zip(names, matrix.ravel().tolist(), strict=True)]
    if statistics is not None:
        for row, own in zip(rows, statistics.tolist(), strict=True):
            is_estimated = own[0] > 0  # a coefficient that is fixed at 0 has no standard error
            row += own if is_estimated else [None] * len(own)
    intercepts_last = sorted(range(len(rows)), key=lambda position: position % width == features)
    return Coefficients(rows[position] for position in intercepts_last)
