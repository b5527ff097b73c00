"""Numbers as people write them: decimal commas, grouped thousands, currency and per cent signs."""

import re
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dptorch.data.tables.table import Table
from dptorch.errors import InputError

_PLAIN_NUMBER = r"^[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?$"
_GROUPED_NUMBER = r"^[+-]?[1-9]\d{{0,2}}([{group}]\d{{2,3}})*[{group}]\d{{3}}([{point}]\d*)?$"
_AMBIGUOUS_NUMBER = r"^[+-]?[1-9]\d{0,2}[.,]\d{3}$"  # 1,234 has a decimal mark or a thousands mark
_ANY_NUMBER = re.compile(
    r"[($€£¥'+\u2212\u2013 -]*[.,]?\d[\d.,'\u2019\u00a0\u202f]*( \d{3}[\d.,]*)*([eE][+-]?\d+)?\s?[)%$€£¥-]?"
)
_SPACED_THOUSANDS = "(\\d)[ \u00a0\u202f'\u2019](\\d{3})"
_TIDYING_STEPS = [
    ("[\u2212\u2013]", "-"),  # a typographic minus, or a dash
    ("^'|\\s*[$€£¥%]\\s*", ""),  # a spreadsheet's mark of text, and currency and per cent signs
    (_SPACED_THOUSANDS, r"\1\2"),
    (_SPACED_THOUSANDS, r"\1\2"),  # again, since adjacent groups overlap
    (r"^\((.*)\)$", r"-\1"),  # an accountant's negative number
    (r"^([\d.,]+)-$", r"-\1"),  # a trailing minus
]


def looks_numeric(cell: str) -> bool:
    """Return whether a cell could be a number in any of the ways to write one."""
    return bool(_ANY_NUMBER.fullmatch(cell))


def _any_match(cells: pa.Array, pattern: str) -> bool:
    return bool(pc.any(pc.match_substring_regex(cells, pattern)).as_py())


def _tidy(cells: pa.Array) -> pa.Array:
    """Return the cells with a plain minus, and without signs of currency or spaces between thousands."""
    if not _any_match(cells, r"[^0-9.,eE+-]|.-$"):
        return cells
    for pattern, replacement in _TIDYING_STEPS:
        cells = pc.replace_substring_regex(cells, pattern, replacement)
    return cells


def _parse(cells: pa.Array, mark: str) -> np.ndarray:
    """Return tidy cells as numbers with this decimal mark, and NaN for those that are none."""
    thousands_mark = "," if mark == "." else "."
    if _any_match(cells, f"[{thousands_mark}]"):
        is_grouped = pc.match_substring_regex(cells, _GROUPED_NUMBER.format(group=thousands_mark, point=mark))
        ungrouped = pc.replace_substring(cells, thousands_mark, "")
        spoiled = pc.replace_substring(cells, thousands_mark, "x")  # a misplaced mark must not pass as a decimal one
        cells = pc.if_else(is_grouped, ungrouped, spoiled)
    if mark != ".":
        cells = pc.replace_substring(cells, ",", ".")
    valid = pc.if_else(pc.match_substring_regex(cells, _PLAIN_NUMBER), cells, None)
    return pc.cast(valid, pa.float64()).to_numpy(zero_copy_only=False)


def _evident_mark(cells: pa.Array) -> str | None:
    """Return the decimal mark under which more of the cells are numbers, if there is one."""
    if not pa.types.is_string(cells.type):
        return None
    marked = _tidy(cells.filter(pc.match_substring_regex(cells, r"\d[.,]|[.,]\d")))
    with_point = np.isfinite(_parse(marked, ".")).sum()
    with_comma = np.isfinite(_parse(marked, ",")).sum()
    if with_point == with_comma:
        return None
    return "." if with_point > with_comma else ","


def decimal_mark(table: Table, column: int) -> str:
    """Return a column's decimal mark: the given one, or else what the column shows, or else what the others show."""
    if table.decimal or not table.is_text(column):
        return table.decimal or "."
    cells = table.columns[column]
    evident = _evident_mark(cells)
    if evident:
        return evident
    is_ambiguous = pc.match_substring_regex(_tidy(cells), _AMBIGUOUS_NUMBER)
    if not pc.any(is_ambiguous).as_py():
        return "."
    if table.likely_decimal:
        return table.likely_decimal
    marks_elsewhere = set(filter(None, map(_evident_mark, table.columns)))
    if len(marks_elsewhere) == 1:
        return marks_elsewhere.pop()
    row = pc.index(is_ambiguous, True).as_py()
    cell = cells[row].as_py()
    if "," not in cell and not marks_elsewhere:
        return "."
    raise InputError(
        f"{table.where(row, column)}: {cell!r} could have a decimal mark or a thousands mark. "
        "Set data.decimal=point or data.decimal=comma."
    )


def parse_numbers(table: Table, column: int, mark: str | None = None) -> tuple[np.ndarray, np.ndarray]:
    """Return a column's values, with NaN for a missing cell, and the rows that hold anything but a finite number.

    ``mark`` is the decimal mark, which is detected if None. A percentage becomes a fraction.
    """
    cells = table.columns[column]
    if table.is_text(column):
        values = _parse(_tidy(cells), mark or decimal_mark(table, column))
        if _any_match(cells, "%$"):
            values = np.where(pc.ends_with(cells, "%").fill_null(False), values / 100, values)
    else:
        values = cells.to_numpy(zero_copy_only=False)
    is_present = cells.is_valid().to_numpy(zero_copy_only=False)
    return values, np.flatnonzero(is_present & ~np.isfinite(values))


def read_numbers(table: Table, column: int, remedy: str = "Correct it.", mark: str | None = None) -> np.ndarray:
    """Return a column's values, with NaN for a missing cell. Any other cell is an error that ends in ``remedy``."""
    values, invalid_rows = parse_numbers(table, column, mark)
    if len(invalid_rows):
        row = invalid_rows[0]
        cell = str(table.columns[column][row].as_py())[:40]
        others = f", nor are {len(invalid_rows) - 1:,} more cells in that column" if len(invalid_rows) > 1 else ""
        raise InputError(f"{table.where(row, column)}: {cell!r} is not a finite number{others}. {remedy}")
    return values


def without_unit(table: Table, column: int, unit: str) -> Table:
    """Return the table with ``unit``, in any letter case, taken off the end of a column's cells."""
    if not (unit and table.is_text(column)):
        return table
    columns = list(table.columns)
    columns[column] = pc.replace_substring_regex(columns[column], rf"(?i)\s*{re.escape(unit)}$", "")
    return replace(table, columns=columns)
