"""The weights, the offset and the response, each of which is a column or a transform such as ``log(years)``."""

import re
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pyarrow as pa

from dptorch.data.formulas.parsing import parse_transform
from dptorch.data.schema import Schema
from dptorch.data.tables.alignment import aligned, find_columns
from dptorch.data.tables.cells.numbers import read_numbers
from dptorch.data.tables.table import Table
from dptorch.errors import InputError

_SIGNS_OF_A_TRANSFORM = re.compile(r"[(`*/+]")


def _is_a_transform(table: Table, text: str) -> bool:
    is_a_column = text not in table.computed and bool(find_columns(table, [text]))
    return not is_a_column and bool(_SIGNS_OF_A_TRANSFORM.search(text))


def source_columns(table: Table, text: str, key: str) -> list[str]:
    """Return the table's names for the columns that ``text`` reads, which is the value of the setting ``key``."""
    names = parse_transform(text).columns if _is_a_transform(table, text) else [text]
    return [table.name_of(name, key) for name in names]


def with_computed_columns(
    table: Table, texts: Mapping[str, str | None], mark: str | None, is_private: bool = False
) -> Table:
    """Return the table with a further column for each of the ``texts``, by key, that is a transform.

    A row in which it is not finite is refused. With a budget its cell is missing instead.
    """
    for key, text in texts.items():
        if text is None or text in table.computed or not _is_a_transform(table, text):
            continue
        values = _transformed(table, text, key, mark, is_private)
        table = replace(
            table,
            names=[*table.names, text],
            columns=[*table.columns, pa.array(values, pa.float64(), mask=~np.isfinite(values))],
            computed=(*table.computed, text),
        )
    return table


def _transformed(table: Table, text: str, key: str, mark: str | None, is_private: bool) -> np.ndarray:
    expression = parse_transform(text)
    numbers = {name: numbers_in(table, name, key, mark) for name in expression.columns}
    values = np.broadcast_to(expression.values(numbers.__getitem__), len(table))
    is_undefined = ~np.isfinite(values)
    for cells in numbers.values():
        is_undefined &= ~np.isnan(cells)
    if is_undefined.any() and not is_private:
        raise InputError(
            f"{table.source}, row {table.lines[is_undefined.argmax()]}: {text[:60]} is not a finite number, in "
            f"{is_undefined.sum():,} rows in all. Correct or remove them."
        )
    return values


def numbers_in(table: Table, name: str, key: str, mark: str | None) -> np.ndarray:
    """Return the numbers of the column that the setting ``key`` names, with NaN for a missing cell."""
    remedy = f"{key} needs numbers. Correct it, or name it in data.missing."
    return read_numbers(table, table.find(name, key), remedy, None if table.decimal else mark)


def offsets_of(table: Table, schema: Schema, notes: list[str]) -> np.ndarray | None:
    """Return the offsets of new rows. It is None if the model has no offset, or the table lacks its columns."""
    if schema.offset is None:
        return None
    table = aligned(table, schema.layout, schema.target.name)
    names = parse_transform(schema.offset).columns if _is_a_transform(table, schema.offset) else [schema.offset]
    if len(find_columns(table, names)) < len(names):
        return None
    table = with_computed_columns(table, {"data.offset": schema.offset}, None)
    offsets = numbers_in(table, schema.offset, "data.offset", None)
    if np.isnan(offsets).any():
        notes.append(f"Warning: in {np.isnan(offsets).sum():,} rows the offset is missing, and counts as 0")
    return np.nan_to_num(offsets)
