"""Matching a table's columns to those of a schema, by name or else by position."""

from collections.abc import Collection
from dataclasses import replace

from dptorch.data.tables.table import Table, are_placeholders, fold
from dptorch.errors import InputError, listed


def aligned(table: Table, layout: list[str], target: str) -> Table:
    """Return the table under the names of ``layout``, by position, if either of the two has no names of its own."""
    if not layout or table.computed or (table.has_header and not are_placeholders(layout)):
        return table
    without_target = [name for name in layout if name != target]
    for names in (list(layout), without_target):
        if len(names) == len(table.names):
            return replace(table, names=names)
    raise InputError(
        f"{table.source} has {len(table.names)} columns, which must be matched by position to the {len(layout)} "
        "of the training data. Give it the same columns, with or without the target."
    )


def find_columns(table: Table, names: Collection[str]) -> dict[str, int]:
    """Return the position of each of these columns that the table has. An exact name wins over a folded one."""
    exact = {name: position for position, name in enumerate(table.names)}
    folded = {fold(name): position for name, position in exact.items()}
    positions = {name: exact.get(name, folded.get(fold(name))) for name in names}
    return {name: position for name, position in positions.items() if position is not None}


def locate(table: Table, names: Collection[str]) -> list[int]:
    """Return the positions of these columns, and raise an error if the table lacks one."""
    positions = find_columns(table, names)
    absent = [name for name in names if name not in positions]
    if absent:
        raise InputError(
            f"{table.source} lacks the columns {listed(absent)}. It has: {listed(table.names, 15)}. Add or "
            "rename them, or remove them from the schema."
        )
    return [positions[name] for name in names]


def position_of(table: Table, name: str) -> int:
    """Return the position of one column, and raise an error if the table lacks it."""
    return locate(table, [name])[0]
