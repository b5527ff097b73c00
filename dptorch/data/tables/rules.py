"""The judgements in reading a table that a stored run must keep, so that it reads the same records again."""

import string
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TypeVar

from dptorch.data.schema import Schema

MISSING = ("", "?", "na", "n/a", "nan", "null", "#n/a", "<na>", "\\n")
"""The basic markers of a missing cell, which apply under a schema that lists none of its own."""

_SAS_AND_STATA_MARKERS = (".", "._", *(f".{letter}" for letter in string.ascii_lowercase))
_SPREADSHEET_ERRORS = ("#null!", "#div/0!", "#value!", "#ref!", "#num!", "#name?", "#nv")
MARKERS = (*MISSING, *_SAS_AND_STATA_MARKERS, *_SPREADSHEET_ERRORS)
"""The markers of a missing cell when neither data.missing nor a schema names any."""

Result = TypeVar("Result")


class ReadingRules:
    """These are today's rules. For a run that an earlier version stored, ``_compat`` supplies a subclass.

    Attributes:
        default_markers: What marks a missing cell when neither the user nor a schema says.
        reads_arff: Text that opens with ``@relation`` is ARFF, and not delimited text.
        tells_chinese_from_korean: A file that the detector takes for Korean is checked for being Chinese.
        schema_settles_doubts: A schema's encoding, decimal mark and categories decide what a file leaves unclear.
        finds_row_names: A header that is one cell short means that each row opens with its name.
        finds_headers_of_years: A first row of evenly spaced years is a header.
        finds_totals: Rows that sum up others are found by their values.
        isolates_records: With a public schema and a budget, a file is refused if one record could change how
            another is read.
        finds_dates_and_units: A column of text may hold dates, or numbers with a unit.
        leaves_out_row_numbers: A column such as ``id`` that only counts the rows is no feature.
        most_unique_categories: A column of text in which nearly all cells differ is refused beyond this many values.
        refuses_stray_indices: A LIBSVM file is refused if its largest index is far beyond what its values fill.
        refuses_nearly_public_libsvm: A LIBSVM file is refused if one record alone keeps its schema from being public.
        uses_bundled_schemas: A private run on a bundled table takes that table's fixed, public schema.
        keeps_declared_order: Value labels and ordered factors keep their order, and are not sorted by name.
        gives_gaps_a_level: Where a fit has reference levels, the missing cells of a category are a level of their own.
        adjusts_for_the_site: The partition column is a feature too, if data.categorical names it.
        centres_without_an_intercept: The features are centred even for a model with no intercept, which gives it one.
    """

    default_markers: tuple[str, ...] = MARKERS
    reads_arff = True
    tells_chinese_from_korean = True
    schema_settles_doubts = True
    finds_row_names = True
    finds_headers_of_years = True
    finds_totals = True
    isolates_records = True
    finds_dates_and_units = True
    leaves_out_row_numbers = True
    most_unique_categories = 20
    refuses_stray_indices = True
    refuses_nearly_public_libsvm = True
    uses_bundled_schemas = True
    keeps_declared_order = True
    gives_gaps_a_level = True
    adjusts_for_the_site = True
    centres_without_an_intercept = False

    def markers(self, given: Sequence[str] | None, schema: Schema | None = None) -> tuple[str, ...]:
        """Return the markers of a missing cell: those ``given``, or else the schema's, or else the default ones."""
        if given is not None:
            return tuple(given)
        if schema is None:
            return self.default_markers
        return MISSING if schema.missing is None else tuple(schema.missing)

    def read(self, read_with: Callable[["ReadingRules"], Result]) -> tuple[Result, list[str]]:
        """Return what ``read_with`` reads under these rules, and what a privacy guarantee must then assume."""
        return read_with(self), []

    def leading_row(self, cells: list[str], below: list[list[str]], width: int) -> list[str]:
        """Return one of a file's first rows as it is to be judged a title or a header, which is as it stands."""
        return cells

    def total_is_footer(self, cell_count: int, width: int) -> bool:
        """Return whether a last row that is called a total is a footer by its name alone.

        One that fills the table's ``width`` could be a record, and is judged by its values.
        """
        return cell_count != width

    def categories(self, spellings: list[list[str]]) -> list[list[str]]:
        """Return a column's categories, given its cells in groups that differ only in letter case and spaces."""
        return spellings

    def completed_schema(self, schema: Schema, markers: Sequence[str], has_row_names: bool) -> Schema:
        """Return an inferred schema with all that it takes to read new rows as the training rows were read."""
        return replace(schema, missing=list(markers), matching="exact", row_names=has_row_names)


TODAYS_RULES = ReadingRules()
