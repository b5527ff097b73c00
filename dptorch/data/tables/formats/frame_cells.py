"""One column of a data frame, converted to the float64 numbers or the text that a ``Table`` holds.

A column's dtype can depend on a single record: in pandas, one NaN turns integers into floats and booleans into
objects. So a cell is converted by its value, whatever the dtype around it, and the schema, if there is one, decides
how a number is spelled. One record then cannot change how another is encoded.
"""

import math
import re
from collections.abc import Mapping, Sequence, Set
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime, time, timedelta
from decimal import Decimal
from enum import Enum, auto
from numbers import Integral, Real
from typing import TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dptorch.data.tables.arrow_columns import text_column
from dptorch.data.tables.cells.labels import canonical

Cells: TypeAlias = pa.Array | list[object]
"""A column as its library hands it over: an Arrow array, or Python objects of any mix of types."""

_Value = int | float | str | None
_LONG_INTEGER = 10**15  # from here on, the 15 digits with which a float is spelled would merge integers
_FIRST_ROUNDED_INTEGER = 2**53  # from here on, float64 itself merges them


class Use(Enum):
    """A use is what the schema takes a column for."""

    NUMBER = auto()
    TEXT = auto()  # a category or a date
    UNKNOWN = auto()  # there is no schema, or it does not list the column


class NestedCell(Exception):
    """A cell holds a list, a struct or another collection."""


@dataclass(frozen=True)
class Converted:
    """This is a table's column. It ``is_rounded`` if it has floats so large that they may be rounded integers."""

    column: pa.Array
    is_rounded: bool = False


def convert_column(cells: Cells, use: Use, markers: Sequence[str], decimal: str | None) -> Converted:
    """Return the cells as numbers if they all are numbers and ``use`` allows it, and otherwise as text.

    ``markers`` stand for a missing cell, and ``decimal`` is the decimal mark of numbers that are written as text.
    """
    if isinstance(cells, list):
        return _convert_objects(cells, use, markers, decimal)
    if pa.types.is_dictionary(cells.type):
        cells = cells.dictionary_decode()
    kind = cells.type
    if pa.types.is_nested(kind):
        raise NestedCell
    if pa.types.is_string(kind) or pa.types.is_large_string(kind) or pa.types.is_boolean(kind):
        return Converted(text_column(pc.cast(cells, pa.string()).fill_null("")))

    is_numeric = pa.types.is_floating(kind) or pa.types.is_integer(kind)
    if is_numeric and use is not Use.TEXT:
        numbers = pc.cast(cells, pa.float64(), safe=False).to_numpy(zero_copy_only=False)
        if use is Use.NUMBER or not _are_long_integers(numbers):
            is_missing = np.isnan(numbers) | np.isin(numbers, list(_numeric_markers(markers)))
            return Converted(pa.array(numbers, mask=is_missing))
    if not (is_numeric or pa.types.is_temporal(kind)):
        return _convert_objects(cells.to_pylist(), use, markers, decimal)

    encoded = _within_python_precision(cells).dictionary_encode()
    distinct = _convert_objects(encoded.dictionary.to_pylist(), use, markers, decimal)
    return Converted(distinct.column.take(encoded.indices), distinct.is_rounded)


def _within_python_precision(cells: pa.Array) -> pa.Array:
    """Return the cells in a type whose values Python's own types can hold, which have no nanoseconds."""
    kind = cells.type
    if pa.types.is_floating(kind):
        return cells.cast(pa.float64())
    if getattr(kind, "unit", None) != "ns":
        return cells
    if pa.types.is_timestamp(kind):
        in_utc = pc.floor_temporal(cells.cast(pa.timestamp("ns")), unit="microsecond")
        return in_utc.cast(pa.timestamp("us", kind.tz))
    return cells.cast(pa.duration("us") if pa.types.is_duration(kind) else pa.time64("us"), safe=False)


def _convert_objects(cells: list[object], use: Use, markers: Sequence[str], decimal: str | None) -> Converted:
    """Convert each cell on its own, and store the results as numbers if none of them needs text."""
    missing: set[str | float] = {"", *map(str.lower, markers), *_numeric_markers(markers)}
    values = [_unless_missing(_plain_value(cell), missing) for cell in cells]
    texts = [value for value in values if isinstance(value, str)]
    if not texts and use is not Use.TEXT:
        numbers = np.array(values, dtype=float)
        if use is Use.NUMBER or not _are_long_integers(numbers):
            return Converted(pa.array(numbers, from_pandas=True))

    has_decimal_commas = decimal == "," or any(re.search(r"\d,\d", text) for text in texts)
    spelled = [_spell(value, use, has_decimal_commas) for value in values]
    is_rounded = any(isinstance(value, float) and _FIRST_ROUNDED_INTEGER <= abs(value) < math.inf for value in values)
    return Converted(text_column(spelled), is_rounded)


def _numeric_markers(markers: Sequence[str]) -> set[float]:
    """Return those markers of a missing cell that are numbers, such as −99."""
    numbers = set()
    for marker in markers:
        with suppress(ValueError):
            numbers.add(float(marker))
    return numbers


def _unless_missing(value: _Value, missing: Set[str | float]) -> _Value:
    key = value.strip().lower() if isinstance(value, str) else value
    return None if key in missing else value


def _are_long_integers(numbers: np.ndarray) -> bool:
    """Return whether the numbers are all whole, and some are so long that only text keeps them apart."""
    if not (np.abs(numbers) >= _LONG_INTEGER).any():
        return False
    finite = numbers[np.isfinite(numbers)]
    return bool((finite == finite.round()).all())


def _plain_value(cell: object) -> _Value:
    """Return a cell as a number, as text, or as None if it is missing. A duration becomes a number of days."""
    if isinstance(cell, np.datetime64 | np.timedelta64):
        cell = cell.astype(f"{cell.dtype.char}8[us]").item()
    if cell is None or isinstance(cell, str):
        return cell
    if isinstance(cell, bool | np.bool_):
        return "true" if cell else "false"  # as Arrow spells them
    if isinstance(cell, Integral):
        return int(cell)
    if isinstance(cell, Decimal) and cell.is_finite() and cell == cell.to_integral_value():
        return int(cell)
    if isinstance(cell, Real | Decimal):
        return None if math.isnan(cell) else float(cell)
    if isinstance(cell, datetime):
        return _spell_moment(cell)
    if isinstance(cell, timedelta):
        return timedelta(cell.days, cell.seconds, cell.microseconds) / timedelta(days=1)
    if isinstance(cell, bytes):
        return cell.decode()
    if isinstance(cell, Sequence | Set | Mapping) or np.ndim(cell) > 0:  # type: ignore[arg-type]
        raise NestedCell
    return str(cell)


def _spell_moment(moment: datetime) -> str:
    """Return a moment in ISO 8601, to the microsecond. A midnight without a zone is written as its date."""
    offset = moment.utcoffset()
    if offset is None and moment.time() == time.min:
        return moment.date().isoformat()
    if offset is not None and offset % timedelta(minutes=1):  # a historical zone, which the date parser refuses
        moment = moment.astimezone(UTC)
    return datetime.isoformat(moment, " ")


def _spell(value: _Value, use: Use, has_decimal_commas: bool) -> str:
    """Return a value as text. A whole number is spelled alike as an integer and as a float."""
    if value is None:
        return ""
    if not isinstance(value, float) or math.isinf(value):
        return str(value)
    if value.is_integer():
        return str(int(value))
    if use is Use.TEXT:
        return canonical(value)
    if use is Use.NUMBER or has_decimal_commas:
        return _without_decimal_mark(value)
    return repr(value)


def _without_decimal_mark(value: float) -> str:
    """Return 1.234 as 1234e-3, which is the same number whichever decimal mark the text around it has."""
    sign, digits, exponent = Decimal(repr(value)).as_tuple()
    return f"{'-' if sign else ''}{''.join(map(str, digits))}e{exponent}"
