"""Rows that sum up other rows. They are known by their values, wherever they stand and whatever they are called."""

import re
import warnings
from collections.abc import Callable, Container
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dptorch.data.schema import Schema
from dptorch.data.tables.cells.numbers import parse_numbers
from dptorch.data.tables.record_isolation import RecordsNotIsolated
from dptorch.data.tables.table import ReadOptions, Table, fold
from dptorch.errors import InputError, listed

_SUM = re.compile(r"\b(sub)?(totals?|sum|summe|gesamt|insgesamt|totaal|totale|all)\b", re.I)
_STATISTICS: dict[str, Callable[..., Any]] = {
    "average|avg|mean|mittelwert|durchschnitt|moyenne": np.nanmean,
    "median": np.nanmedian,
    r"sd|std|stdev|std\.? dev\.?|standard deviation": partial(np.nanstd, ddof=1),
    "min|minimum": np.nanmin,
    "max|maximum": np.nanmax,
}
_SURELY = r"^(grand |sub)?(totals?|sum|average|mean|median|sd|std|stdev|standard deviation):?$"
_MOST_COLUMNS, _TOLERANCE = 24, 2e-3  # a total may be of values that were rounded later


def without_totals(table: Table, options: ReadOptions) -> Table:
    """A total depends on every record, so with a public schema it is refused, and not skipped."""
    if options.totals is False or options.every_row or options.rules.earlier or len(table) < 4:
        return table
    values = _numbers(table, options)
    with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
        found = _summaries(table, values) if values.shape[1] else []
    found = found or (_called_a_summary(table, options.fixed_by) if options.fixed_by else [])
    rows = listed(table.lines[found].tolist())
    if found and options.fixed_by:
        raise RecordsNotIsolated(
            f"{table.source}: row {rows} seems to sum up other rows. Remove it, or set data.totals=false if it "
            "is a record."
        )
    if found:
        table.notes.append(f"skipped row {rows}, which sums up other rows (data.totals=false keeps it)")
        return table.take(np.setdiff1d(np.arange(len(table)), found))
    if re.fullmatch(r"(grand )?totals?:?", _words(table, len(table) - 1).strip(), re.I):
        table.notes.append(f"Warning: row {table.lines[-1]} is called a total, but does not add up, so it is a record")
    return table


def _numbers(table: Table, options: ReadOptions) -> np.ndarray:
    """(rows, columns) of the first numeric columns, with NaN for anything else."""
    found, mark = [], options.decimal or (options.fixed_by and options.fixed_by.decimal) or None
    for column in range(min(len(table.names), 4 * _MOST_COLUMNS)):
        cells = table.columns[column]
        if pa.types.is_string(cells.type) and not pc.any(pc.match_substring_regex(cells[:50], r"^\W*\d")).as_py():
            continue
        try:
            values, wrong = parse_numbers(table, column, mark)
        except InputError:  # an unclear decimal mark, which is reported if the column is used
            continue
        found += [values] if len(wrong) < len(table) / 2 else []
        if len(found) == _MOST_COLUMNS:
            break
    return np.array(found).reshape(-1, len(table)).T


def _words(table: Table, row: int) -> str:
    cells = (str(column[row].as_py() or "") for column in table.columns[:_MOST_COLUMNS])
    return " ".join(cell for cell in cells if re.search(r"[^\W\d]", cell))


def _summaries(table: Table, values: np.ndarray) -> list[int]:
    """Subtotals, and then totals and means of all that remains."""
    everything = np.arange(len(table))
    named = {row: of for name, of in _STATISTICS.items() for row in _rows_called(table, rf"\b({name})\b")}
    records = values[np.setdiff1d(everything, [*named, *_rows_called(table, _SURELY)])]
    means = [row for row, of in named.items() if len(records) > 2 and _is_near(values[row], of(records, 0), records)]
    kept = np.setdiff1d(everything, means)
    found = kept[_subtotals(table, values, kept)].tolist()
    kept = np.setdiff1d(kept, found)
    others = np.nansum(values[kept], 0) - values[kept]
    for place in np.flatnonzero(_agree(values[kept], others).any(1))[:20]:
        if _is_a_total(table, kept[place], values, np.delete(kept, place)):
            found.append(int(kept[place]))
    return sorted(found + means)


def _agree(stated: np.ndarray, computed: np.ndarray) -> np.ndarray:
    return (np.abs(stated - computed) <= _TOLERANCE * np.abs(stated)) & (stated != 0)


def _is_a_total(table: Table, row: int, values: np.ndarray, of: np.ndarray) -> bool:
    """Small whole numbers add up by chance, so they need more evidence: more rows, more columns, or a name."""
    stated, parts = values[row], np.nan_to_num(values[of])
    is_named = bool(_SUM.search(_words(table, row)))
    is_spread = np.abs(parts).max(0, initial=0) < 0.9 * np.abs(stated)
    agreeing = _agree(stated, parts.sum(0)) & (is_named | is_spread)
    filled = int((np.nan_to_num(stated) != 0).sum())
    if is_named:
        return bool(agreeing.any())
    is_striking = agreeing & (np.abs(parts).max(0, initial=0) < 0.3 * np.abs(stated))
    return bool(len(of) >= 5 and is_striking.sum() >= min(2, filled) > 0 and agreeing.sum() >= filled / 2)


def _subtotals(table: Table, values: np.ndarray, kept: np.ndarray) -> list[int]:
    """Places in ``kept`` that sum the rows since the last such place."""
    own, start = values[kept], 0
    found: list[int] = []
    before = np.nancumsum(own, 0) - np.nan_to_num(own)
    while start < len(own):
        end = start + 2000 if found else len(own)
        places = start + np.flatnonzero(_agree(own[start:end], before[start:end] - before[start]).any(1))[:20]
        place = next((p for p in places if _is_a_total(table, kept[p], values, kept[start:p])), None)
        if place is None:
            break
        found.append(place)
        start = place + 1
    return found


def _rows_called(table: Table, name: str, skipped: Container[str] = ()) -> list[int]:
    """Those with such a cell, where it is rare in its column. A common one is a category."""
    found: set[int] = set()
    for heading, cells in zip(table.names[:_MOST_COLUMNS], table.columns, strict=False):
        if pa.types.is_string(cells.type) and fold(heading) not in skipped:
            rows = pc.indices_nonzero(pc.match_substring_regex(cells, name, ignore_case=True)).to_pylist()
            found.update(rows if len(rows) <= 4 else ())
    return sorted(found)


def _is_near(stated: np.ndarray, computed: np.ndarray, values: np.ndarray) -> bool:
    filled = ~np.isnan(stated) & (np.nanstd(values, 0) > 0)
    distances = np.abs(stated - computed) / np.nanstd(values, 0)
    return bool(filled.any() and (distances[filled] < 0.02 * min(filled.sum(), 3)).all())


def _called_a_summary(table: Table, schema: Schema) -> list[int]:
    """For a private run the name is enough, unless it could be one of the schema's categories."""
    listing = {column.name: column.categories for column in schema.columns} | {
        schema.target.name: schema.target.classes
    }
    skipped = {fold(name) for name, own in listing.items() if any(re.match(_SURELY, label, re.I) for label in own)}
    return _rows_called(table, _SURELY, skipped | {fold(c.name) for c in schema.columns if c.type == "hashed"})
