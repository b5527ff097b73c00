"""Columns of numbers that measure nothing: row numbers, identifiers and codes."""

import re

import numpy as np

from dptorch.data.tables.cells.categories import spellings
from dptorch.data.tables.cells.numbers import parse_numbers
from dptorch.data.tables.table import Table, fold

_NAME_OF_AN_IDENTIFIER = re.compile(
    r"(^|[ .])(id|uid|uuid|pid|key|index|idx|row|rownames|order|no|nr|number|num|mrn|obs)$|^id[ .]"
)
_NAME_OF_A_SERIAL_NUMBER = re.compile(
    r"(id|no|nr|nbr|num|seq|seqn|serial|code|accession|record|case|subject|patient|participant|respondent)\d?$"
)
_NAME_OF_A_CODE = re.compile(r"(^|[ .])(zip|zip ?code|post ?code|postal( code)?|plz|fips|phone)($|[ .\d])")
_NAMES_OF_ROW_NUMBERS = ("id", "idx", "index", "row", "rownames", "row id", "obs", "#")
_FEWEST_ROWS = 10  # fewer say too little
_LONGEST_MEAN_STEP = 1.5  # of a counter from which some rows were removed
_EXPECTED_TIES = 10  # whole numbers that would give a measurement this many ties, and have none, were handed out


def numbers_the_rows(table: Table, name: str) -> bool:
    """Return whether a column is named like a row number and counts from 0 or 1.

    Such a column leaks the target wherever the rows are sorted by the target.
    """
    if fold(name) not in _NAMES_OF_ROW_NUMBERS or len(table) < _FEWEST_ROWS:
        return False
    values, _ = parse_numbers(table, table.names.index(name), ".")
    return values[0] in (0, 1) and bool((np.diff(values) == 1).all())


def doubt_about_numbers(table: Table, column: int, name: str, values: np.ndarray) -> str:
    """Return what else a column with these ``values`` may be, or an empty text if it looks like a measurement."""
    if name in table.coded_columns:
        return "a category in the frame"
    if len(values) < _FEWEST_ROWS or (values != values.round()).any():
        return ""
    words = fold(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name))  # patientId has two words
    if _NAME_OF_A_CODE.search(words) or _has_leading_zeros(table, column):
        return "a code?"
    count = len(np.unique(values))
    is_rising = bool((np.diff(values) > 0).all())
    if is_rising and np.ptp(values) < _LONGEST_MEAN_STEP * count:
        return "an identifier?"
    if _NAME_OF_AN_IDENTIFIER.search(words) and (count > len(values) / 2 or words.endswith("id")):
        return "an identifier?"
    would_have_ties = count**2 / 2 > _EXPECTED_TIES * np.ptp(values)
    if count == len(values) and (would_have_ties or _NAME_OF_A_SERIAL_NUMBER.search(words)):
        return "an identifier?"
    return ""


def _has_leading_zeros(table: Table, column: int) -> bool:
    return table.is_text(column) and any(re.fullmatch(r"0\d{3,}", cell) for cell in spellings(table, column)[0])
