"""Rows with missing cells: complete cases, and the levels that keep gaps apart from a reference level."""

from dataclasses import replace

import numpy as np

from dptorch.data.columns import MISSING_LEVEL, UNLISTED_LEVEL
from dptorch.data.schema import Schema
from dptorch.data.tables.alignment import locate
from dptorch.data.tables.formats.libsvm import SparseTable
from dptorch.data.tables.plan import Plan
from dptorch.data.tables.table import Table
from dptorch.data.tables.table_cells import TableCells
from dptorch.errors import InputError, listed


def _needed_columns(table: Table, target: str, plan: Plan, schema: Schema | None) -> list[int]:
    """Return the positions of the columns that the model reads."""
    if isinstance(table, SparseTable):
        return locate(table, [target])
    features = [column.name for column in schema.columns] if schema else plan.feature_columns(table, target)[0]
    extras = [table.find(text, key) for key, text in plan.extras.items() if text is not None]
    if plan.partition_column is not None:
        extras.append(table.find(plan.partition_column, "data.partition_column"))
    return [*locate(table, [*features, target]), *extras]


def _is_complete(table: Table, positions: list[int]) -> np.ndarray:
    is_complete = np.ones(len(table), dtype=bool)
    for position in positions:
        is_complete &= ~table.is_missing(position)
    return is_complete


def complete_rows(table: Table, target: str, plan: Plan, notes: list[str]) -> Table:
    """Return the rows that have a cell in every column that the model reads."""
    positions = _needed_columns(table, target, plan, plan.schema)
    is_complete = _is_complete(table, positions)
    if is_complete.all():
        return table
    counts = {table.names[position]: table.columns[position].null_count for position in positions}
    gaps = listed(
        [f"{name} ({counts[name]:,})" for name in sorted(counts, key=lambda name: -counts[name]) if counts[name]]
    )
    if not is_complete.any():
        raise InputError(
            f"{table.source} has no complete row. Its missing cells are in: {gaps}. Leave such a column out."
        )
    notes.append(f"{table.source}: left out {(~is_complete).sum():,} of {len(table):,} rows, with gaps in: {gaps}")
    return table.take(np.flatnonzero(is_complete))


def counts_some_rows_as_zero(schema: Schema, plan: Plan) -> bool:
    """Return whether a private run gives the weight 0 to rows that it cannot use. Their number must stay secret."""
    return plan.is_private and (plan.incomplete == "drop" or schema.formula is not None)


def usable_rows(table: Table, schema: Schema, plan: Plan, mark: str | None) -> np.ndarray:
    """Return the rows that count in such a run. Each is judged by its own cells.

    Under a formula, a row with none of a column's categories would pass for the reference level, so it does not count.
    Nor does one in which a transform is not finite.
    """
    is_usable = np.ones(len(table), dtype=bool)
    if plan.incomplete == "drop":
        is_usable &= _is_complete(table, _needed_columns(table, schema.target.name, plan, schema))
    terms = schema.terms(plan.limits)
    if terms is not None:
        cells = TableCells(table, schema, mark)
        for column in schema.columns:
            if not column.is_numeric:
                is_usable &= cells(column) >= 0
        for term in terms:
            is_usable &= np.isfinite(term.products(cells, len(table)))
    return np.flatnonzero(is_usable)


def with_levels_for_gaps(schema: Schema, tables: list[Table], plan: Plan) -> Schema:
    """Return the schema with a level for a category's missing cells, and one for unlisted ones, if a site has such.

    Without these levels, such rows set no indicator, and so become the reference level or join it.
    """
    categorical = [column for column in schema.columns if not column.is_numeric]
    found = []
    for table in tables if categorical else []:
        cells = TableCells(table, schema)
        found += [[column.name, MISSING_LEVEL] for column in categorical if cells.is_missing(column).any()]
        found += [[column.name, UNLISTED_LEVEL] for column in categorical if cells.is_unlisted(column).any()]
    needed = set(map(tuple, plan.pooled(found)))
    columns = []
    for column in schema.columns:
        levels = [level for level in (UNLISTED_LEVEL, MISSING_LEVEL) if (column.name, level) in needed]
        columns.append(replace(column, categories=list(dict.fromkeys([*column.categories, *levels]))))
    return replace(schema, columns=columns)
