"""Dates as a feature, which is the number of days since 1970."""

import re
import warnings
from collections.abc import Iterable
from datetime import UTC, datetime

import numpy as np
from dateutil import parser

from dptorch.data.tables.cells.categories import spellings
from dptorch.data.tables.table import Table
from dptorch.errors import InputError

SECONDS_IN_A_DAY = 86400
_EPOCH = datetime(1970, 1, 1)
_MONTHS = 12
_FIRST_YEAR_OF_THE_1900S = 69  # for a year of two digits, as in POSIX

_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_WEEKDAY = r"([a-z]+day,? |[a-z]{3}, )"
_CLOCK = r"\d\d?:\d\d(:\d\d([.,]\d+)?)?( ?[ap]\.?m\.?)?( ?(z|utc|[+-]\d\d(:?\d\d)?))?"
_YEAR_LAST = r"(?P<first>\d\d?)(?P<mark>[/.-]) ?(?P<second>\d\d?)(?P=mark) ?(?P<year>\d{4}|\d\d)"
_DAY_FORMS = [
    r"[12]\d{3}(?P<separator>[/.-])\d\d?(?P=separator)\d\d?",  # 2024-05-31
    r"(19|20)\d\d-(0\d|1[0-2])",  # 2024-05
    rf"\d\d?(st|nd|rd|th)?[ ./-]*{_MONTH}[ ,/-]*(\d{{4}}|\d\d)",  # 31 May 2024
    rf"{_MONTH}[ -](\d\d?(st|nd|rd|th)?,? )?\d{{4}}",  # May 31, 2024
    _YEAR_LAST,  # 31/05/2024 or 05/31/24
]
_DATE = re.compile(rf"{_WEEKDAY}?({'|'.join(_DAY_FORMS)})([ t,]+{_CLOCK})?|{_CLOCK}", re.I)


def looks_like_a_date(cell: str) -> bool:
    """Return whether a cell has the form of a date, of a date with a time, or of a time alone."""
    return bool(_DATE.fullmatch(cell))


def evident_day_first(dates: list[re.Match[str]]) -> bool | None:
    """Return whether dates with the groups ``first``, ``mark`` and ``second`` put the day first, or None if unclear.

    A number above 12 is a day, and dates with full stops put the day first.
    """
    shows_day_first = any(int(date["first"]) > _MONTHS or date["mark"] == "." for date in dates)
    shows_month_first = any(int(date["second"]) > _MONTHS for date in dates)
    if dates and shows_day_first == shows_month_first:
        return None
    return shows_day_first


def is_day_first(cells: Iterable[str], place: str, given: bool | None) -> bool:
    """Return whether 01/02/2024 is 1 February, as ``given`` or as the other dates show. ``place`` opens the error."""
    if given is not None:
        return given
    dates = [match for cell in cells if (match := re.match(_YEAR_LAST, cell))]
    day_first = evident_day_first(dates)
    if day_first is None:
        raise InputError(
            f"{place}: dates such as {dates[0][0]} could have the day or the month first. Set data.day_first."
        )
    return day_first


def read_dates(table: Table, column: int, day_first: bool) -> np.ndarray:
    """Return a column of dates as days since 1970, with NaN for a missing cell. Any other cell is an error."""
    cells, positions = spellings(table, column)
    cell_days = [_days(cell, day_first) for cell in cells]
    days = np.array([*cell_days, 0.0])[positions]  # so far, NaN marks only the cells that are no dates
    if np.isnan(days).any():
        row = int(np.isnan(days).argmax())
        raise InputError(
            f"{table.where(row, column)}: {cells[positions[row]][:40]!r} is not a date with the "
            f"{'day' if day_first else 'month'} first. Write it as 2024-05-31, or name it in data.missing."
        )
    return np.where(positions < 0, np.nan, days)


def _days(cell: str, day_first: bool) -> float:
    """Return a cell as days since 1970, in UTC if it has a time zone, or NaN if it is no date."""
    if not looks_like_a_date(cell):
        return np.nan
    try:
        moment = _parse(_with_year_first(cell, day_first))
        if moment.tzinfo:
            moment = moment.astimezone(UTC).replace(tzinfo=None)
    except (ValueError, OverflowError):
        return np.nan
    return (moment - _EPOCH).total_seconds() / SECONDS_IN_A_DAY


def _with_year_first(cell: str, day_first: bool) -> str:
    """Return a date such as 31/05/24 in ISO order, so that the parser cannot swap its day and month."""
    match = re.match(_YEAR_LAST, cell)
    if not match:
        return cell
    day, month = match.group("first", "second") if day_first else match.group("second", "first")
    if int(month) > _MONTHS:
        raise ValueError("no such month")
    year = int(match["year"])
    if len(match["year"]) == 2:
        year += 2000 if year < _FIRST_YEAR_OF_THE_1900S else 1900
    return f"{year:04}-{month:0>2}-{day:0>2}{cell[match.end() :]}"


def _parse(cell: str) -> datetime:
    try:
        return datetime.fromisoformat(cell)
    except ValueError:
        with warnings.catch_warnings(action="ignore"):
            return parser.parse(cell, default=_EPOCH)
