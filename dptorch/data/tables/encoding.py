"""From a table and a schema to a matrix of features."""

from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from dptorch._utils.arrays import Matrix
from dptorch._utils.limits import Limits
from dptorch.data.schema import Column, Schema
from dptorch.data.tables.cells.categories import category_codes
from dptorch.data.tables.cells.dates import read_dates
from dptorch.data.tables.cells.numbers import read_numbers, without_unit
from dptorch.data.tables.table import Table, fold
from dptorch.errors import InputError, listed

_IF_CATEGORIES = (
    'A column of labels needs the type "category" in a schema, or data.categorical with data.schema=private.'
)


def aligned(table: Table, layout: Sequence[str], target: str) -> Table:
    """Where the table or the layout has no names of its own, columns are matched by position."""
    if table.has_header and not all(name.startswith("column_") for name in layout) or not layout:
        return table
    for names in (list(layout), [name for name in layout if name != target]):
        if len(names) == len(table.names):
            return replace(table, names=names)
    raise InputError(
        f"{table.source} has {len(table.names)} columns, which must be matched by position to the {len(layout)} "
        "of the training data. Give it the same columns, with or without the target."
    )


def locate(table: Table, names: Collection[str]) -> list[int]:
    exact = {name: position for position, name in enumerate(table.names)}
    loose = {fold(name): position for name, position in exact.items()}
    found = [exact.get(name, loose.get(fold(name), -1)) for name in names]
    if missing := [name for name, position in zip(names, found, strict=True) if position < 0]:
        raise InputError(
            f"{table.source} lacks the columns {listed(missing)}. It has: {listed(table.names, 15)}. Add or "
            "rename them, or remove them from the schema."
        )
    return found


def is_mostly_indicators(schema: Schema, rows: int) -> bool:
    width = len(schema.features)
    return rows * width >= 100_000 and width > 5 * len(schema.columns)


def encode_features(table: Table, schema: Schema, limits: Limits, notes: list[str], mark: str | None = None) -> Matrix:
    """Sparse if most features are indicators."""
    rows, width, is_sparse = len(table), len(schema.features), is_mostly_indicators(schema, len(table))
    limits.check("columns", width, f"Encoded, {table.source}")
    limits.check("cells", rows * (len(schema.columns) if is_sparse else width), f"Encoded, {table.source}")
    values, places = np.empty((len(schema.columns), rows)), np.empty((len(schema.columns), rows), dtype=np.int32)
    missing, unlisted, start = {}, {}, 0
    for k, (column, position) in enumerate(
        zip(schema.columns, locate(table, [c.name for c in schema.columns]), strict=True)
    ):
        missing[column.name] = table.columns[position].null_count
        if column.is_numeric:
            values[k], places[k] = _scaled(table, position, column, mark), start
        else:
            codes = category_codes(table, position, column, schema.matching)
            values[k], places[k] = codes >= 0, np.minimum(start + codes.clip(min=0), width - 1)
            unlisted[column.name] = int((codes < 0).sum()) - missing[column.name]
        start += len(column.features)
    for what, counts in (("missing cells, filled", missing), ("unlisted categories, left at 0", unlisted)):
        if shown := [f"{name} ({count:,})" for name, count in counts.items() if count]:
            notes.append(f"{table.source}: {what}: {listed(shown)}")
    if lost := [name for name, count in unlisted.items() if count > max(rows / 2, 10)]:
        notes.append(f"Warning: in {table.source}, most cells of {listed(lost)} are none of the schema's categories")
    if all(column.is_numeric for column in schema.columns):
        return np.ascontiguousarray(values.T)
    starts = np.arange(rows + 1, dtype=np.int32 if values.size < 2**31 else np.int64) * len(values)
    matrix = sp.csr_array((values.T.ravel(), places.T.ravel(), starts), shape=(rows, width))
    matrix.eliminate_zeros()
    return matrix if is_sparse else matrix.toarray()


def _scaled(table: Table, position: int, column: Column, mark: str | None) -> np.ndarray:
    hint = " A private run guesses no data.header or data.decimal." if mark else ""
    if column.type == "date":
        values = read_dates(table, position, column.day_first)
    else:
        remedy = f"Correct it, name it in data.missing, or leave the column out. {_IF_CATEGORIES}{hint}"
        values = read_numbers(without_unit(table, position, column.unit), position, remedy, mark)
    with np.errstate(over="ignore"):
        return (np.where(np.isnan(values), column.fill, values) - column.center) / column.scale
