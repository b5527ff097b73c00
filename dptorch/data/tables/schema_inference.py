"""Inferring a schema from the training rows. Such a schema depends on the records, and so is not public."""

from dataclasses import replace

import numpy as np

from dptorch.data.schema import Schema, Target
from dptorch.data.tables.alignment import locate, position_of
from dptorch.data.tables.cells.labels import encode_target
from dptorch.data.tables.cells.numbers import decimal_mark
from dptorch.data.tables.column_types import decide_columns, number_column
from dptorch.data.tables.formats.libsvm import SparseTable, infer_sparse_columns
from dptorch.data.tables.identifiers import numbers_the_rows
from dptorch.data.tables.plan import Plan
from dptorch.data.tables.table import Table, fold
from dptorch.errors import InputError, listed

_COLUMNS_SEARCHED_FOR_A_COMMA = 50  # this bounds the work on a wide table


def without_row_numbers(tables: list[Table], target: str, plan: Plan, notes: list[str]) -> Plan:
    """Return the plan with the columns dropped that only number the rows of a single table, unless it names them."""
    table = tables[0]
    has_other_features = len(table.names) > 2
    if not plan.rules.leaves_out_row_numbers or plan.apart or plan.formula or len(tables) > 1 or not has_other_features:
        return plan
    named = set(map(fold, (target, *plan.drop, *plan.categorical)))
    found = [
        name for name in plan.other_columns(table, target) if fold(name) not in named and numbers_the_rows(table, name)
    ]
    notes += [f"Warning: left out {name}, an identifier that only numbers the rows." for name in found]
    return replace(plan, drop=[*plan.drop, *found])


def infer_schema(tables: list[Table], target: Target, plan: Plan, notes: list[str]) -> tuple[Schema, dict[str, str]]:
    """Return the schema of these training rows, and by name the reason for each column's type."""
    sparse = [table for table in tables if isinstance(table, SparseTable)]
    if len(sparse) == len(tables):
        return _libsvm_schema(sparse, target, plan), {}
    if sparse:
        raise InputError("Some sites' files are LIBSVM and others are tables. Use one format.")

    first = tables[0]
    names, categorical = plan.feature_columns(first, target.name)
    for table in tables[1:]:
        locate(table, names)  # which raises an error if the table lacks one
    decisions = decide_columns(tables, names, categorical, plan, notes)
    columns = [decision.column for decision in decisions]
    if plan.standardises_tables and not target.classes:
        target = _with_center_and_scale(target, tables)

    numeric = locate(first, [column.name for column in columns if column.type == "number"])
    has_commas = any(decimal_mark(first, position) == "," for position in numeric[:_COLUMNS_SEARCHED_FOR_A_COMMA])
    decimal = "," if has_commas else "."
    schema = Schema(columns, target, first.own_names, decimal, encoding=first.encoding, delimiter=first.delimiter)
    reasons = {decision.column.name: decision.reason for decision in decisions}
    return plan.rules.completed_schema(schema, plan.missing, first.has_row_names), reasons


def _libsvm_schema(tables: list[SparseTable], target: Target, plan: Plan) -> Schema:
    columns, first_index = infer_sparse_columns(tables, plan)
    unknown = set(plan.drop) - {column.name for column in columns} or plan.categorical
    if unknown:
        raise InputError(f"A LIBSVM file has numbered, numeric features. Check {listed(unknown)}.")
    kept = [column for column in columns if column.name not in plan.drop]
    return Schema(kept, target, first_index=first_index)


def _with_center_and_scale(target: Target, tables: list[Table]) -> Target:
    """Return a numeric target with its mean and standard deviation."""
    values = np.concatenate([encode_target(table, position_of(table, target.name), target) for table in tables])
    column = number_column(target.name, values[~np.isnan(values)], standardise=True)
    return Target(target.name, center=column.center, scale=column.scale)


def require_plain_numbers(schema: Schema, tables: list[Table], allows_gaps: bool) -> None:
    """Raise an error unless sites that infer their schemas apart will encode alike, as only full numeric columns do."""
    if schema.is_for_libsvm:
        return
    for column in schema.columns:
        has_missing_cells = any(table.columns[position_of(table, column.name)].null_count for table in tables)
        if column.type != "number" or (has_missing_cells and not allows_gaps):
            raise InputError(
                f"Column {column.name!r} has categories or missing cells, which each site would encode in its own "
                "way. Give all sites one data.schema."
            )
