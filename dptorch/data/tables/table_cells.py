"""A table's cells as a schema reads them: numbers with their gaps imputed, and the codes of categories."""

import numpy as np

from dptorch.data.columns import UNLISTED_LEVEL, Column
from dptorch.data.schema import Schema
from dptorch.data.tables.alignment import locate
from dptorch.data.tables.cells.categories import category_codes, column_text
from dptorch.data.tables.cells.dates import read_dates
from dptorch.data.tables.cells.numbers import read_numbers, without_unit
from dptorch.data.tables.table import Table
from dptorch.errors import listed

_REMEDY = (
    "Correct it, name it in data.missing, or leave the column out. "
    'A column of labels needs the type "category" in a schema, or data.categorical with data.schema=private.'
)
_FEW_UNLISTED_CELLS = 10  # so many get no warning, even in a short table


class TableCells:
    """Called with one of the schema's columns, this returns its numbers in their own units, or its codes.

    Args:
        table: A table that has the schema's columns.
        schema: The schema.
        mark: The decimal mark, which is detected if None.
    """

    def __init__(self, table: Table, schema: Schema, mark: str | None = None) -> None:
        self.table = table
        self._schema = schema
        self._mark = mark
        names = [column.name for column in schema.columns]
        self._positions = dict(zip(names, locate(table, names), strict=True))
        self._kept: dict[str, np.ndarray] = {}  # the codes, and any numbers that several terms may read

    def __call__(self, column: Column) -> np.ndarray:
        if column.name in self._kept:
            return self._kept[column.name]
        position = self._positions[column.name]
        if column.is_numeric:
            cells = self._numbers(column, position)
        else:
            cells = category_codes(self.table, position, column, self._schema.matching)
        if self._schema.formula or not column.is_numeric:
            self._kept[column.name] = cells
        return cells

    def _numbers(self, column: Column, position: int) -> np.ndarray:
        if column.type == "date":
            values = read_dates(self.table, position, column.day_first)
        else:
            remedy = f"{_REMEDY} A private run guesses no data.header or data.decimal." if self._mark else _REMEDY
            values = read_numbers(without_unit(self.table, position, column.unit), position, remedy, self._mark)
        return np.where(np.isnan(values), column.fill, values)

    def is_missing(self, column: Column) -> np.ndarray:
        """Return for each row whether its cell is missing."""
        return self.table.is_missing(self._positions[column.name])

    def is_unlisted(self, column: Column) -> np.ndarray:
        """Return for each row whether it holds a category that the schema does not list."""
        codes = self(column)
        is_unlisted = codes < 0
        if UNLISTED_LEVEL in column.categories:
            is_unlisted |= codes == column.categories.index(UNLISTED_LEVEL)
        return is_unlisted & ~self.is_missing(column)

    def unlisted_labels(self, column: Column) -> list[str]:
        """Return the categories that the column holds, and the schema does not list."""
        rows = np.flatnonzero(self.is_unlisted(column))
        return sorted(set(column_text(self.table.take(rows), self._positions[column.name]))) if len(rows) else []

    def notes(self) -> list[str]:
        """Return notes on the counts, by column, of missing cells and of categories that the schema does not list."""
        table = self.table
        columns = self._schema.columns
        missing = {name: table.columns[position].null_count for name, position in self._positions.items()}
        unlisted = {
            column.name: int(self.is_unlisted(column).sum())
            for column in columns
            if not column.is_numeric and UNLISTED_LEVEL not in column.categories
        }
        notes = []
        for what, counts in (("missing cells, filled", missing), ("unlisted categories, left at 0", unlisted)):
            shown = [f"{name} ({count:,})" for name, count in counts.items() if count]
            if shown:
                notes.append(f"{table.source}: {what}: {listed(shown)}")
        lost = [name for name, count in unlisted.items() if count > max(len(table) / 2, _FEW_UNLISTED_CELLS)]
        if lost:
            notes.append(
                f"Warning: in {table.source}, most cells of {listed(lost)} are none of the schema's categories"
            )
        return notes
