"""A table as it was read, before any column is given a meaning."""

import re
import string
import unicodedata
from dataclasses import dataclass, field, replace
from difflib import get_close_matches
from typing import Self

import numpy as np
import pyarrow as pa

from dptorch.data.schema import Schema
from dptorch.data.tables.rules import TODAYS_RULES, ReadingRules
from dptorch.errors import InputError, listed

MISSING = ("", "?", "na", "n/a", "nan", "null", "#n/a", "<na>", "\\n")
_OF_SAS_AND_STATA = (".", "._", *(f".{letter}" for letter in string.ascii_lowercase))
_OF_SPREADSHEETS = ("#null!", "#div/0!", "#value!", "#ref!", "#num!", "#name?", "#nv")
MARKERS = (*MISSING, *_OF_SAS_AND_STATA, *_OF_SPREADSHEETS)
"""What is missing unless data.missing says otherwise. A schema that lists none has only ``MISSING``."""


@dataclass
class ReadOptions:
    """What a file leaves open. None means that it is detected. ``known`` names help to find the header.

    With ``fixed_by``, no record may sway how another is read. The header is then the row that holds the schema's
    names, every row below it is a record, and the rest comes from a byte-order mark or from the schema. A file
    in which a record could still do so is refused, unless ``lenient``.
    """

    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    header: bool | None = None
    sheet: str | None = None
    known: tuple[str, ...] = ()
    fixed_by: Schema | None = None
    lenient: bool = False
    may_be_empty: bool = False
    keeps_filler: bool = False
    missing: tuple[str, ...] = MARKERS
    totals: bool | None = None  # False if no row is one of totals
    every_row: bool = False  # to predict: empty rows count, and none is a total
    like: Schema | None = None  # settles what the file leaves unclear
    rules: ReadingRules = TODAYS_RULES
    dropped: tuple[str, ...] = ()


@dataclass
class Table:
    """Columns are Arrow arrays of trimmed text or of float64, with null for a missing cell.

    ``lines`` is each row's number in its file, for messages. ``notes`` say how the file was read.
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
    rounded_columns: frozenset[str] = frozenset()

    def __len__(self) -> int:
        return len(self.lines)

    def take(self, rows: np.ndarray) -> Self:
        return replace(self, columns=[c.take(pa.array(rows)) for c in self.columns], lines=self.lines[rows])

    def where(self, row: int, column: int) -> str:
        return f"{self.source}, row {self.lines[row]}, column {self.names[column][:60]!r}"

    def require_exact_categories(self, column: int) -> None:
        """Raise an error if the column's floats may be rounded integers, so that categories may have merged."""
        if self.names[column] in self.rounded_columns:
            raise InputError(
                f"Column {self.names[column]!r} of {self.source} holds floats beyond 2**53, where different whole "
                "numbers become equal. To take them as categories, load them as text or as nullable integers."
            )

    def find(self, name: str | int, key: str) -> int:
        """A column by name, in any letter case, or by position from 0 (negative counts from the end)."""
        if isinstance(name, int):
            return name % len(self.names)
        if name in self.names:
            return self.names.index(name)
        matches = [i for i, other in enumerate(self.names) if fold(other) == fold(name) and name[:1] != "-"]
        if len(matches) == 1:
            return matches[0]
        if matches:
            raise InputError(f"{key}={name} fits several columns of {self.source}. Give it in the exact case.")
        if re.fullmatch(r"-?[0-9]+", name) and -len(self.names) <= int(name) < len(self.names):
            return int(name) % len(self.names)
        close = get_close_matches(name, self.names[:5000], 1)
        raise InputError(
            f"{self.source} has no column {name!r}{f' (did you mean {close[0]!r}?)' if close else ''}. Set {key} "
            f"to a position from 0 to {len(self.names) - 1}, or to one of: {listed(self.names, 15)}."
        )


def fold(name: str) -> str:
    """A name without differences of case, accents' encoding, and spaces, hyphens or underscores."""
    return re.sub(r"[\s_-]+", " ", unicodedata.normalize("NFKC", name).casefold()).strip()
