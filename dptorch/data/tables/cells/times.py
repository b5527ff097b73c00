"""Times of day, with or without a date, as the logs of charging stations and load meters write them."""

import re
import warnings
from datetime import UTC, datetime, timedelta, tzinfo
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from dateutil import parser

from dptorch.data.tables.cells.dates import SECONDS_IN_A_DAY, evident_day_first
from dptorch.data.tables.table import Table
from dptorch.errors import InputError

_NO_DATE = datetime(1900, 1, 1)  # the day of a time that names none
_SPREADSHEET_EPOCH = datetime(1899, 12, 30)
_YEAR_LAST = re.compile(r"(?P<first>\d{1,2})(?P<mark>[/.-])(?P<second>\d{1,2})(?P=mark)\d{2,4}")
_SPREADSHEET_DAYS = re.compile(r"\d{5}[.,]\d+|[3-6]\d{4}")
_UNIX_SECONDS = re.compile(r"\d{9,10}(\.\d+)?")
_PERIOD = re.compile(r"(?P<start>\d\d?:\d\d)\s*[-–]\s*\d\d?:\d\d")
_END_OF_THE_DAY = re.compile(r"\b24:00(:00)?$")


def time_zone(name: str | None) -> tzinfo | None:
    """Return the time zone that data.timezone names, if it names one."""
    if name is None:
        return None
    try:
        return ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise InputError(f"data.timezone={name} is no time zone. Use a name such as Europe/Oslo.") from None


def has_date(moment: datetime) -> bool:
    """Return whether a time from ``read_times`` was written with its date."""
    return moment.date() != _NO_DATE.date()


def hour_of_day(moment: datetime) -> float:
    """Return the hours since midnight, with their fraction."""
    return moment.hour + moment.minute / 60 + moment.second / 3600


def read_times(table: Table, columns: list[int], zone: tzinfo | None, day_first: bool | None) -> list[list[datetime]]:
    """Return each column's times, on the clock of ``zone`` if one is given, and otherwise as they are written."""
    texts = {column: [str(cell or "") for cell in table.columns[column].to_pylist()] for column in columns}
    if day_first is None:
        day_first = _is_day_first(table, [text for column in columns for text in texts[column]])
    return [_read_column(table, column, texts[column], zone, day_first) for column in columns]


def _read_column(table: Table, column: int, texts: list[str], zone: tzinfo | None, day_first: bool) -> list[datetime]:
    moments = []
    for row, text in enumerate(texts):
        try:
            moment = _parse(text, day_first)
        except (ValueError, OverflowError, parser.UnknownTimezoneWarning):
            raise InputError(
                f"{table.where(row, column)}: {text[:40]!r} is not a time. Write it as 2024-05-01 18:30, with "
                "an offset such as -07:00 if it has a time zone."
            ) from None
        if zone is not None and has_date(moment):
            moment = moment.astimezone(zone) if moment.tzinfo else moment.replace(tzinfo=zone)
        moments.append(moment)
    return moments


def _is_day_first(table: Table, texts: list[str]) -> bool:
    dates = [match for match in map(_YEAR_LAST.match, texts) if match]
    day_first = evident_day_first(dates)
    if day_first is None:
        raise InputError(
            f"{table.source}: dates such as {dates[0][0]} could have the day or the month first. Set "
            "data.day_first=true or data.day_first=false."
        )
    return day_first


def _parse(text: str, day_first: bool) -> datetime:
    """Return the time that a cell holds, which for a period such as 08:00-08:15 is its start."""
    if _SPREADSHEET_DAYS.fullmatch(text):
        days = float(text.replace(",", "."))
        return _SPREADSHEET_EPOCH + timedelta(seconds=round(days * SECONDS_IN_A_DAY))
    if _UNIX_SECONDS.fullmatch(text):
        return datetime.fromtimestamp(float(text), UTC)
    if ":" not in text and not re.search(r"\d\s*[ap]\.?m", text, re.I):
        raise ValueError("no time of day")
    period = _PERIOD.fullmatch(text)
    if period:
        text = period["start"]
    try:
        return datetime.fromisoformat(text)
    except ValueError:
        return _parse_free_form(text, day_first and bool(_YEAR_LAST.match(text)))


def _parse_free_form(text: str, day_first: bool) -> datetime:
    """Return a time in any form that dateutil knows, or at 24:00, which is the next day's midnight."""
    text, is_end_of_the_day = _END_OF_THE_DAY.subn("00:00", text)
    with warnings.catch_warnings(action="error"):  # dateutil only warns of a time zone that it does not know
        moment = parser.parse(text, default=_NO_DATE, dayfirst=day_first)
    if is_end_of_the_day and moment != _NO_DATE:
        moment += timedelta(days=1)
    return moment
