"""Rows that summarise other rows. They are known by their values, wherever they stand and whatever they are called."""

import re
import warnings
from collections.abc import Callable, Container
from functools import partial
from typing import Any

import numpy as np
import pyarrow.compute as pc

from dptorch.data.schema import Schema
from dptorch.data.tables.cells.numbers import parse_numbers
from dptorch.data.tables.errors import RecordsNotIsolated
from dptorch.data.tables.table import ReadOptions, Table, fold
from dptorch.errors import InputError, listed

_NAME_OF_A_SUM = re.compile(r"\b(sub)?(totals?|sum|summe|gesamt|insgesamt|totaal|totale|all)\b", re.I)
_STATISTICS_BY_NAME: dict[str, Callable[..., Any]] = {
    "average|avg|mean|mittelwert|durchschnitt|moyenne": np.nanmean,
    "median": np.nanmedian,
    r"sd|std|stdev|std\.? dev\.?|standard deviation": partial(np.nanstd, ddof=1),
    "min|minimum": np.nanmin,
    "max|maximum": np.nanmax,
}
_NAME_OF_A_TOTAL = r"^(grand |sub)?totals?:?$"
_NAME_OF_A_SUMMARY = r"^(grand |sub)?(totals?|sum|average|mean|median|sd|std|stdev|standard deviation):?$"

# These bound the work on a large table.
_MOST_COLUMNS = 24
_MOST_COLUMNS_TRIED = 4 * _MOST_COLUMNS  # in the search for numeric ones
_CELLS_TRIED = 50  # a column of text with no number among its first cells is not parsed
_MOST_CANDIDATES = 20
_LONGEST_GROUP = 2000  # rows between two subtotals

# These weigh the evidence.
_FEWEST_ROWS = 4  # in a smaller table, rows add up by chance
_FEWEST_PARTS_WITHOUT_A_NAME = 5
_TOLERANCE = 2e-3  # relative, as a total may be of values that were rounded later
_DOMINANT_SHARE = 0.9  # a sum of which one part is this much is nearly a copy of that part
_SMALL_SHARE = 0.3  # a sum whose parts all stay below this much is unlikely to be chance
_MOST_ROWS_WITH_A_NAME = 4  # a name that is more common in its column is a category
_NEAR_IN_STANDARD_DEVIATIONS = 0.02  # for each column that agrees, up to the next constant
_MOST_AGREEING_COLUMNS = 3
_ROWS_AT_AN_END = 6


def without_totals(table: Table, options: ReadOptions) -> Table:
    """Return the table without its rows of totals, subtotals and statistics.

    A total depends on every record, so with a public schema and a budget it is refused, and not skipped.
    """
    if options.totals is False or options.every_row or not options.rules.finds_totals or len(table) < _FEWEST_ROWS:
        return table
    values = _numeric_columns(table, options.fixed_decimal)
    with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
        summaries = _summaries(table, values, is_private=options.fixed_by is not None) if values.shape[1] else []
    if options.fixed_by and not summaries:
        summaries = _called_a_total(table, options.fixed_by)
    if not summaries:
        if options.fixed_by:
            table.notes += _warnings_on_names(table, options.fixed_by)
        elif re.fullmatch(r"(grand )?totals?:?", _words(table, len(table) - 1).strip(), re.I):
            last = table.lines[-1]
            table.notes.append(f"Warning: row {last} is called a total, but does not add up, so it is a record")
        return table

    lines = listed(table.lines[summaries].tolist())
    if options.fixed_by:
        raise RecordsNotIsolated(
            f"{table.source}: row {lines} seems to sum up other rows. Remove it, or set data.totals=false if it "
            "is a record."
        )
    table.notes.append(f"skipped row {lines}, which sums up other rows (data.totals=false keeps it)")
    return table.take(np.delete(np.arange(len(table)), summaries))


def _numeric_columns(table: Table, decimal: str | None) -> np.ndarray:
    """Return the first columns that are mostly numeric, as (rows, columns), with NaN for any other cell."""
    columns = []
    for position, cells in enumerate(table.columns[:_MOST_COLUMNS_TRIED]):
        if table.is_text(position) and not pc.any(pc.match_substring_regex(cells[:_CELLS_TRIED], r"^\W*\d")).as_py():
            continue
        try:
            values, invalid_rows = parse_numbers(table, position, decimal)
        except InputError:  # an unclear decimal mark, which is reported if the column is used
            continue
        if len(invalid_rows) < len(table) / 2:
            columns.append(values)
        if len(columns) == _MOST_COLUMNS:
            break
    return np.array(columns).reshape(-1, len(table)).T


def _words(table: Table, row: int) -> str:
    """Return those cells of a row that hold a letter, joined by spaces."""
    cells = (str(column[row].as_py() or "") for column in table.columns[:_MOST_COLUMNS])
    return " ".join(cell for cell in cells if re.search(r"[^\W\d]", cell))


def _summaries(table: Table, values: np.ndarray, is_private: bool) -> list[int]:
    """Return the rows of statistics, the subtotals among the others, and the totals of all that then remains."""
    statistics = _statistics_at_the_ends(table, values) if is_private else _statistics(table, values)
    kept = np.delete(np.arange(len(table)), statistics)
    totals = kept[_subtotals(table, values, kept)].tolist()
    kept = kept[~np.isin(kept, totals)]
    sums_of_the_others = np.nansum(values[kept], 0) - values[kept]
    for place in _candidates(values[kept], sums_of_the_others):
        if _is_a_total(table, int(kept[place]), values, np.delete(kept, place)):
            totals.append(int(kept[place]))
    return sorted(totals + statistics)


def _statistics(table: Table, values: np.ndarray) -> list[int]:
    """Return the rows that are called a statistic, such as the mean, and hold that statistic of the records."""
    named = {}
    for name, statistic in _STATISTICS_BY_NAME.items():
        for row in _rows_called(table, rf"\b({name})\b"):
            named[row] = statistic
    suspects = [*named, *_rows_called(table, _NAME_OF_A_SUMMARY)]
    records = values[np.delete(np.arange(len(table)), suspects)]
    if len(records) <= 2:
        return []
    return [row for row, statistic in named.items() if _is_near(values[row], statistic(records, 0), records)]


def _statistics_at_the_ends(table: Table, values: np.ndarray) -> list[int]:
    """Return such rows for a private run, which must not be refused for how many valid records hold a word.

    So a common word counts as a rare one does. Only the first and last rows are tried, and they must agree in several
    columns, since among many records that are called "average" one would lie near the mean by chance.
    """
    rows = range(len(table))
    ends = sorted({*rows[:_ROWS_AT_AN_END], *rows[-_ROWS_AT_AN_END:]})
    named = {}
    for row in ends:
        for name, statistic in _STATISTICS_BY_NAME.items():
            if re.search(rf"\b({name})\b", _words(table, row), re.I):
                named[row] = statistic
    suspects = [row for row in ends if row in named or _NAME_OF_A_SUM.search(_words(table, row))]
    records = np.delete(values, suspects, axis=0)
    if len(records) <= 2:
        return []
    has_several = (~np.isnan(values)).sum(1) > 1
    return [
        row
        for row, statistic in named.items()
        if has_several[row] and _is_near(values[row], statistic(records, 0), records)
    ]


def _is_near(stated: np.ndarray, computed: np.ndarray, records: np.ndarray) -> bool:
    """Return whether a row agrees with a statistic in all its cells. The more it fills, the rounder they may be."""
    standard_deviations = np.nanstd(records, 0)
    is_compared = ~np.isnan(stated) & (standard_deviations > 0)
    distances = np.abs(stated - computed) / standard_deviations
    tolerance = _NEAR_IN_STANDARD_DEVIATIONS * min(is_compared.sum(), _MOST_AGREEING_COLUMNS)
    return bool(is_compared.any() and (distances[is_compared] < tolerance).all())


def _agree(stated: np.ndarray, computed: np.ndarray) -> np.ndarray:
    return (np.abs(stated - computed) <= _TOLERANCE * np.abs(stated)) & (stated != 0)


def _candidates(stated: np.ndarray, sums: np.ndarray) -> np.ndarray:
    """Return the first rows in which some cell agrees with the sum at the same place."""
    return np.flatnonzero(_agree(stated, sums).any(1))[:_MOST_CANDIDATES]


def _is_a_total(table: Table, row: int, values: np.ndarray, summed_rows: np.ndarray) -> bool:
    """Return whether a row is the total of ``summed_rows``.

    Small whole numbers add up by chance, so a row that is not called a total needs more rows and more columns.
    """
    stated = values[row]
    parts = np.nan_to_num(values[summed_rows])
    agrees = _agree(stated, parts.sum(0))
    if _NAME_OF_A_SUM.search(_words(table, row)):
        return bool(agrees.any())
    filled = int((np.nan_to_num(stated) != 0).sum())
    if len(summed_rows) < _FEWEST_PARTS_WITHOUT_A_NAME or not filled:
        return False
    largest_parts = np.abs(parts).max(0)
    plausible = agrees & (largest_parts < _DOMINANT_SHARE * np.abs(stated))
    striking = agrees & (largest_parts < _SMALL_SHARE * np.abs(stated))
    return bool(striking.sum() >= min(2, filled) and plausible.sum() >= filled / 2)


def _subtotals(table: Table, values: np.ndarray, kept: np.ndarray) -> list[int]:
    """Return the places in ``kept`` of the rows that sum the rows since the last such place."""
    kept_values = values[kept]
    sums_above = np.nancumsum(kept_values, 0) - np.nan_to_num(kept_values)
    subtotals: list[int] = []
    start = 0
    while start < len(kept):
        end = start + _LONGEST_GROUP if subtotals else len(kept)
        candidates = start + _candidates(kept_values[start:end], sums_above[start:end] - sums_above[start])
        confirmed = (place for place in candidates if _is_a_total(table, kept[place], values, kept[start:place]))
        subtotal = next(confirmed, None)
        if subtotal is None:
            break
        subtotals.append(subtotal)
        start = subtotal + 1
    return subtotals


def _rows_called(table: Table, pattern: str, skipped_columns: Container[str] = ()) -> list[int]:
    """Return the rows with a cell that matches ``pattern``, where such a cell is rare in its column."""
    found: set[int] = set()
    for position, name in enumerate(table.names[:_MOST_COLUMNS]):
        if not table.is_text(position) or fold(name) in skipped_columns:
            continue
        matches = pc.match_substring_regex(table.columns[position], pattern, ignore_case=True)
        rows = pc.indices_nonzero(matches).to_pylist()
        if len(rows) <= _MOST_ROWS_WITH_A_NAME:
            found.update(rows)
    return sorted(found)


def _called_a_total(table: Table, schema: Schema) -> list[int]:
    """Return the rows that say "total" in place of one of the schema's categories, which a private run refuses.

    Each row is judged by its own cells, however many others say the same.
    """
    unlisted = {
        fold(column.name)
        for column in schema.columns
        if column.type == "category" and not any(re.match(_NAME_OF_A_TOTAL, name, re.I) for name in column.categories)
    }
    found: set[int] = set()
    for position, name in enumerate(table.names):
        if fold(name) in unlisted and table.is_text(position):
            matches = pc.match_substring_regex(table.columns[position], _NAME_OF_A_TOTAL, ignore_case=True)
            found.update(pc.indices_nonzero(matches).to_pylist())
    return sorted(found)


def _warnings_on_names(table: Table, schema: Schema) -> list[str]:
    """Return a warning of the few rows that are called a summary but hold none. It stays in this process.

    A column in which such a name is one of the schema's categories or classes does not count.
    """
    labels_by_column = {column.name: column.categories for column in schema.columns}
    labels_by_column[schema.target.name] = schema.target.classes
    skipped = {
        fold(name)
        for name, labels in labels_by_column.items()
        if any(re.match(_NAME_OF_A_SUMMARY, label, re.I) for label in labels)
    }
    rows = _rows_called(table, _NAME_OF_A_SUMMARY, skipped)
    if not rows:
        return []
    return [
        f"Warning: row {listed(table.lines[rows].tolist())} has the name of a total or a statistic, and is taken for a "
        "record. If it was computed from other rows, remove it: the guarantee needs each row to be one record"
    ]
