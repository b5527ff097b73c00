"""A linear model's coefficients by name, with their statistics, as a table and as a file."""

from __future__ import annotations

import csv
import math
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from dptorch._utils.importing import optional
from dptorch._utils.text_tables import html_table, text_table
from dptorch.data.text import write_csv
from dptorch.errors import InputError
from dptorch.tasks.learning.models.coefficient_plots import draw_forest

if TYPE_CHECKING:
    from matplotlib.figure import Figure

STATISTICS = ("std_error", "ci_low", "ci_high", "p_value")
_PLAIN_HEADER = ("name", "value")
_RATIO_BOUNDS = ("ratio_low", "ratio_high")
_MOST_ROWS_SHOWN = 30
_MOST_ROWS_WITH_STATISTICS = 200
_FORMULA_STARTS = ("=", "+", "-", "@")  # write_csv puts an apostrophe before these

Table = tuple[list[str], list[list[Any]]]


class Coefficients(dict[str, float]):
    """The coefficients of a linear model by name, with the intercepts last.

    Attributes:
        statistics: Each coefficient's ``std_error``, ``ci_low``, ``ci_high`` and ``p_value``, or None for one that is
            fixed at 0 or has no finite estimate. ``inference`` adds its ``odds_ratio`` or ``rate_ratio``, with
            ``ratio_low`` and ``ratio_high``. This is empty for a fit without standard errors.
    """

    def __init__(self, rows: Iterable[list[Any]] = (), header: Sequence[str] = _PLAIN_HEADER) -> None:
        super().__init__()
        self._rows = list(rows)  # which keep a feature that is itself called "intercept"
        self._header = tuple(header)
        self.statistics: dict[str, dict[str, float] | None] = {}
        for name, value, *statistics in self._rows:
            self[name] = value
            if statistics:
                is_estimated = statistics[0] is not None
                self.statistics[name] = dict(zip(self._header[2:], statistics, strict=True)) if is_estimated else None

    @classmethod
    def of(
        cls, names: Sequence[str], values: np.ndarray, statistics: np.ndarray | None = None, ratio: str | None = None
    ) -> Coefficients:
        """Return the table of these values.

        ``statistics`` has the columns of ``STATISTICS``, or NaN in a row with none.
        """
        if statistics is None:
            return cls([name, value] for name, value in zip(names, values.tolist(), strict=True))
        header = [*_PLAIN_HEADER, *STATISTICS]
        if ratio is not None:
            header += [ratio, *_RATIO_BOUNDS]
            with np.errstate(over="ignore"):
                statistics = np.column_stack([statistics, np.exp(values), np.exp(statistics[:, 1:3])])
        rows = []
        for name, value, own in zip(names, values.tolist(), statistics.tolist(), strict=True):
            rows.append([name, value, *([None] * len(own) if math.isnan(own[0]) else own)])
        return cls(rows, header)

    def to_frame(self) -> Any:
        """Return the coefficients as a pandas frame, indexed by name."""
        pandas = optional("pandas", "formats", "to_frame")
        return pandas.DataFrame(self._rows, columns=self._header).set_index("name")

    def plot(self) -> Figure:
        """Return a forest plot of the coefficients that have intervals, without the intercepts."""
        if not self.statistics:
            raise InputError("These coefficients have no intervals to plot. Fit with inference=True.")
        keys = (self._ratio, *_RATIO_BOUNDS) if self._ratio else ("value", "ci_low", "ci_high")
        intervals = []
        for row in self._rows:
            cells = dict(zip(self._header, row, strict=True))
            is_drawn = cells["std_error"] is not None and row[0].rpartition(":")[2] != "intercept"
            if is_drawn and all(math.isfinite(cells[key]) for key in keys):
                intervals.append((row[0], *(cells[key] for key in keys)))
        return draw_forest(intervals, self._ratio)

    def save(self, path: Path) -> None:
        """Write the coefficients as a CSV file."""
        write_csv(path, self._header, self._rows)

    @classmethod
    def load(cls, path: Path) -> Coefficients:
        """Read a file that ``save`` has written."""
        with open(path, encoding="utf-8", newline="") as file:
            header, *rows = csv.reader(file)
        return cls(
            ([_as_written(name), *(float(cell) if cell else None for cell in cells)] for name, *cells in rows), header
        )

    @property
    def _ratio(self) -> str | None:
        return self._header[-3] if self._header[-2:] == _RATIO_BOUNDS else None

    def _table(self, order: Sequence[int] | None = None, most: int = _MOST_ROWS_SHOWN) -> Table:
        """Return the header and the rows to show: all with statistics, or else the ``most`` first ones in ``order``."""
        if self.statistics:
            return self._regression_table()
        rows = self._rows
        if len(rows) > most:
            chosen = [position for position in order or range(len(rows)) if position != len(rows) - 1][: most - 1]
            rows = [*(rows[position] for position in chosen), [f"({len(rows) - most:,} more)", ""], rows[-1]]
        return ["coefficient", "value"], rows

    def _regression_table(self) -> Table:
        ratio = self._ratio
        header = [
            "coefficient",
            "estimate",
            "std_error",
            "statistic",
            "p_value",
            *filter(None, [ratio]),
            "95% interval",
        ]
        rows = []
        for name, value, *statistics in self._rows[:_MOST_ROWS_WITH_STATISTICS]:
            if statistics[0] is None:
                rows.append([name, "0" if value == 0 else "not estimable", *[""] * (len(header) - 2)])
                continue
            error, low, high, p_value, *of_the_ratio = statistics
            if ratio:
                low, high = of_the_ratio[1:]
            statistic = f"{value / error:.4g}" if error else ""
            shown_ratio = [f"{number:.4g}" for number in of_the_ratio[:1]]
            rows.append(
                [
                    name,
                    value,
                    error,
                    statistic,
                    f"{p_value:.3g}" if p_value else "< 1e-300",
                    *shown_ratio,
                    f"{low:.4g} to {high:.4g}",
                ]
            )
        if len(self._rows) > len(rows):
            rows.append([f"({len(self._rows) - len(rows):,} more)", *[""] * (len(header) - 1)])
        return header, rows

    def __repr__(self) -> str:
        return text_table(*self._table())

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(repr(self))

    def _repr_html_(self) -> str:
        return html_table(*self._table())


def _as_written(name: str) -> str:
    is_escaped = name.startswith("'") and name[1:].lstrip().startswith(_FORMULA_STARTS)
    return name[1:] if is_escaped else name
