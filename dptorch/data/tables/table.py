"""A table as it was read, before any column is given a meaning, and the options for reading it."""

import re
import unicodedata
from dataclasses import dataclass, field, replace
from difflib import get_close_matches
from typing import Self

import numpy as np
import pyarrow as pa

from dptorch.data.schema import Schema
from dptorch.data.tables.rules import MARKERS, TODAYS_RULES, ReadingRules
from dptorch.errors import InputError, listed

_MOST_NAMES_TO_COMPARE = 5000  # the search for a similar name is slow in a very wide table

Row = tuple[int, list[str]]
"""A row's number in its file, and its cells."""


@dataclass
class ReadOptions:
    """These options settle what a file leaves open. Where one is None, it is detected.

    Attributes:
        delimiter: A character, or the name of one, such as ``tab``.
        decimal: The decimal mark, ``.`` or ``,``.
        encoding: The text encoding.
        header: Whether the file has a header.
        sheet: The sheet of a workbook.
        known: Names of columns, which help to find the header.
        fixed_by: The public schema of a private run, in which no record may change how another is read. The header
            is then the row that holds the schema's names, every row below it is a record, and the rest comes from a
            byte-order mark or from the schema. A file in which a record could still affect another is refused.
        may_be_empty: Accept a header with no records.
        keeps_filler: Keep unnamed columns at the sides that are empty or only number the rows.
        missing: The markers of a missing cell.
        totals: False if no row sums up others.
        every_row: Keep empty rows and rows of totals, so that each row of the file gets a prediction.
        like: A schema that settles only what the file leaves unclear.
        rules: The judgements that a stored run keeps.
        dropped: Columns that will be left out, in which a data frame may hold anything.
        person: The column of the persons' ids, which are read as exact text whatever their type.
    """

    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    header: bool | None = None
    sheet: str | None = None
    known: tuple[str, ...] = ()
    fixed_by: Schema | None = None
    may_be_empty: bool = False
    keeps_filler: bool = False
    missing: tuple[str, ...] = MARKERS
    totals: bool | None = None
    every_row: bool = False
    like: Schema | None = None
    rules: ReadingRules = TODAYS_RULES
    dropped: tuple[str, ...] = ()
    person: str | None = None

    @property
    def fixed_decimal(self) -> str | None:
        """The decimal mark that the user gave or the schema fixes, if there is one."""
        if self.decimal or self.fixed_by is None:
            return self.decimal
        return self.fixed_by.decimal


@dataclass
class Table:
    """A table holds the records of one source, as named columns.

    Attributes:
        source: What messages call the table, such as its path.
        names: The columns' names. One without a heading is called ``column_`` and its position.
        columns: Arrow arrays of trimmed text or of float64, with null for a missing cell.
        lines: Each row's number in its file, for messages.
        has_header: Whether the names come from the source.
        header_was_guessed: Whether its own cells decided if the first row is a header.
        decimal: The decimal mark, if the user or the format fixes it.
        notes: How the source was read, for the user.
        encoding: The text encoding, for the schema to record.
        delimiter: The delimiter, for the schema to record.
        likely_decimal: The decimal mark to take for a column that could have either.
        has_row_names: Whether each row opened with a name, which was left out.
        declared_categories: The columns that the file itself declares to be categorical.
        coded_columns: The columns whose dtype in a pandas frame is ``category``. Numbers in them may be codes.
        rounded_columns: The columns of a data frame whose floats are so large that they may be rounded integers.
        level_codes: For each column whose levels have a declared order, the code of each level. The value labels of
            Stata and SPSS have codes, and an ordered factor counts its levels from 0.
        computed: The columns that were computed from others, such as the response of a formula. They come last.
    """

    source: str
    names: list[str]
    columns: list[pa.Array]
    lines: np.ndarray
    has_header: bool = True
    decimal: str | None = None
    notes: list[str] = field(default_factory=list)
    encoding: str = "utf-8"
    delimiter: str = ","
    likely_decimal: str | None = None
    has_row_names: bool = False
    declared_categories: frozenset[str] = frozenset()
    header_was_guessed: bool = False
    coded_columns: frozenset[str] = frozenset()
    rounded_columns: frozenset[str] = frozenset()
    level_codes: dict[str, dict[str, float]] = field(default_factory=dict)
    computed: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(self.lines)

    def take(self, rows: np.ndarray) -> Self:
        """Return a table of only the rows at these positions."""
        columns = [column.take(pa.array(rows)) for column in self.columns]
        return replace(self, columns=columns, lines=self.lines[rows])

    @property
    def own_names(self) -> list[str]:
        """The names of the columns that came from the source."""
        return self.names[: len(self.names) - len(self.computed)]

    def is_missing(self, column: int) -> np.ndarray:
        """Return for each row whether its cell in this column is missing."""
        return self.columns[column].is_null().to_numpy(zero_copy_only=False)

    def is_text(self, column: int) -> bool:
        """Return whether a column holds text, and not numbers."""
        return pa.types.is_string(self.columns[column].type)

    def where(self, row: int, column: int) -> str:
        """Return the place of a cell, for a message."""
        return f"{self.source}, row {self.lines[row]}, column {self.names[column][:60]!r}"

    def require_exact_categories(self, column: int) -> None:
        """Raise an error if the column's floats may be rounded integers, so that categories may have merged."""
        if self.names[column] in self.rounded_columns:
            raise InputError(
                f"Column {self.names[column]!r} of {self.source} holds floats beyond 2**53, where different whole "
                "numbers become equal. To take them as categories, load them as text or as nullable integers."
            )

    def find(self, name: str | int, key: str) -> int:
        """Return the position of the column that the user named in the setting ``key``.

        ``name`` is a name in any letter case, or a position from 0. A negative position counts from the end.
        """
        width = len(self.names)
        if isinstance(name, int):
            return name % width
        if name in self.names:
            return self.names.index(name)
        if not name.startswith("-"):  # folding would turn the position -1 into the name 1
            matches = [position for position, other in enumerate(self.names) if fold(other) == fold(name)]
            if len(matches) == 1:
                return matches[0]
            if matches:
                raise InputError(f"{key}={name} fits several columns of {self.source}. Give it in the exact case.")
        if re.fullmatch(r"-?[0-9]+", name) and -width <= int(name) < width:
            return int(name) % width
        similar = get_close_matches(name, self.names[:_MOST_NAMES_TO_COMPARE], 1)
        suggestion = f" (did you mean {similar[0]!r}?)" if similar else ""
        raise InputError(
            f"{self.source} has no column {name!r}{suggestion}. Set {key} "
            f"to a position from 0 to {width - 1}, or to one of: {listed(self.names, 15)}."
        )

    def name_of(self, name: str | int, key: str) -> str:
        """Return this table's own name for the column that ``find`` finds."""
        return self.names[self.find(name, key)]


Places = list[tuple[Table, int]]
"""One column of the data, as its position in each agent's table."""


def fold(name: str) -> str:
    """Return a name without differences of letter case, Unicode form, and spaces, hyphens or underscores."""
    return re.sub(r"[\s_-]+", " ", unicodedata.normalize("NFKC", name).casefold()).strip()


def are_placeholders(names: list[str]) -> bool:
    """Return whether these are the names that columns get when their source gives them none."""
    return all(name.startswith("column_") for name in names)


def is_unnamed(name: str) -> bool:
    """Return whether a column had no heading, and got this name from dptorch or from pandas."""
    return bool(re.fullmatch(r"column_\d+|Unnamed: \d+", name))
