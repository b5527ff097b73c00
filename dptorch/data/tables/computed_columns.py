"""The weights, the offset and the response, each of which is a column or a transform such as ``log(years)``."""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Literal

import numpy as np
import pyarrow as pa

from dptorch.data.columns import category_key
from dptorch.data.formulas.parsing import parse_transform
from dptorch.data.schema import Schema
from dptorch.data.tables.alignment import aligned, find_columns
from dptorch.data.tables.cells.categories import spellings
from dptorch.data.tables.cells.numbers import read_numbers
from dptorch.data.tables.table import Table
from dptorch.errors import InputError, listed

Undefined = Literal["refuse", "refuse infinity", "missing"]

_SIGNS_OF_A_TRANSFORM = re.compile(r"[(`*/+]")


def _is_a_transform(table: Table, text: str) -> bool:
    is_a_column = text not in table.computed and bool(find_columns(table, [text]))
    return not is_a_column and bool(_SIGNS_OF_A_TRANSFORM.search(text))


def source_columns(table: Table, text: str, key: str) -> list[str]:
    """Return the table's names for the columns that ``text`` reads, which is the value of the setting ``key``."""
    names = parse_transform(text).columns if _is_a_transform(table, text) else [text]
    return [table.name_of(name, key) for name in names]


def with_computed_columns(
    table: Table, texts: Mapping[str, str | None], mark: str | None = None, undefined: Undefined = "refuse"
) -> Table:
    """Return the table with a further column for each of the ``texts``, by key, that is a transform.

    ``undefined`` says what becomes of a value that is not finite. One that is not refused is a missing cell.
    """
    for key, text in texts.items():
        if text is None or text in table.computed or not _is_a_transform(table, text):
            continue
        values = _transformed(table, text, key, mark, undefined)
        table = replace(
            table,
            names=[*table.names, text],
            columns=[*table.columns, pa.array(values, pa.float64(), mask=~np.isfinite(values))],
            computed=(*table.computed, text),
        )
    return table


def _transformed(table: Table, text: str, key: str, mark: str | None, undefined: Undefined) -> np.ndarray:
    def numbers(name: str) -> np.ndarray:
        return numbers_in(table, name, key, mark)

    def matches(name: str, label: str) -> np.ndarray:
        cells, positions = spellings(table, table.find(name, key))
        return np.array([*(float(category_key(cell) == category_key(label)) for cell in cells), np.nan])[positions]

    expression = parse_transform(text)
    values = np.broadcast_to(expression.values(numbers, matches), len(table))
    is_refused = {"refuse": ~np.isfinite(values), "refuse infinity": np.isinf(values)}.get(undefined)
    if is_refused is not None:
        for name in expression.columns:
            is_refused &= ~table.is_missing(table.find(name, key))
        if is_refused.any():
            raise InputError(
                f"{table.source}: {text[:60]} is not a finite number in row {listed(table.lines[is_refused])}. "
                "Correct or remove such rows."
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
    table = with_computed_columns(table, {"data.offset": schema.offset})
    offsets = numbers_in(table, schema.offset, "data.offset", None)
    if np.isnan(offsets).any():
        notes.append(f"Warning: in {np.isnan(offsets).sum():,} rows the offset is missing, and counts as 0")
    return np.nan_to_num(offsets)
