"""A schema from a table's names and the keys alone."""

from collections.abc import Sequence
from dataclasses import replace

from dptorch.data.schema import Column, Schema, Target
from dptorch.data.tables.plan import Plan
from dptorch.data.tables.table import Table
from dptorch.data.tables.tabular import target_name
from dptorch.errors import InputError


def outline_of(table: Table, plan: Plan) -> Schema:
    """A template: its numbers are unscaled, and its categories are still to be listed."""

    def named(names: Sequence[str | None], key: str) -> set[str]:
        return {table.names[table.find(name, key)] for name in names if name is not None}

    name = target_name(table, plan)
    left_out = {name} | named(plan.drop, "data.drop") | named([plan.partition_column], "data.partition_column")
    left_out |= named([plan.split_column], "data.split_column")
    categorical = named(plan.categorical, "data.categorical") | table.declared_categories
    columns = [Column(n, "category" if n in categorical else "number") for n in table.names if n not in left_out]
    if not columns:
        raise InputError(f"{table.source} has no column beside the target. Check data.delimiter and data.drop.")
    classes = list(plan.positive) or ([] if plan.task == "regression" else ["0", "1"])
    target = Target(name, classes, list(plan.positive))
    schema = Schema(
        columns, target, table.names, table.decimal or ".", None, table.encoding, table.delimiter, "template"
    )
    return replace(schema, missing=list(plan.missing), matching="exact", row_names=table.has_row_names)
