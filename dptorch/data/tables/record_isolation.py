"""With a public schema, one record must not change how another is read. These checks refuse a file where it could."""

import csv
from collections.abc import Sequence
from contextlib import suppress

from dptorch.data.schema import Schema
from dptorch.data.tables.cells.labels import is_label
from dptorch.data.tables.cells.numbers import looks_numeric
from dptorch.data.tables.headers import Row, find_header, preview
from dptorch.errors import InputError


class RecordsNotIsolated(InputError):
    """A row could be a record, or could belong to another row."""


def require_one_record(row: Row, last: int, lines: Sequence[str], delimiter: str, schema: Schema, source: str) -> None:
    """``row`` spans ``lines`` up to ``last``. A record that a stray quote has taken in still starts a line."""
    number, cells = row
    if find_header([(number, [cell.strip() for cell in cells])], schema) == 0:  # a name may be wrapped
        return
    width = max(len(schema.columns) + 1, max((i + 1 for i, cell in enumerate(cells) if cell.strip()), default=0))
    for start in range(number, last):
        with suppress(csv.Error):
            below = (lines[position] for position in range(start, len(lines)))
            if len(next(csv.reader(below, delimiter=delimiter, skipinitialspace=True), [])) >= width:
                raise RecordsNotIsolated(
                    f"{source}, row {number}: a quote opens here and takes in row {start + 1}, which could "
                    "be a record of its own. Close the quote, or put the cell on one line."
                )


def require_only_titles(above: Sequence[Row], header: Row, schema: Schema, source: str) -> None:
    """If the file has no header, and a record holds the columns' names, the rows above that one are records."""
    names = schema.layout or [*(column.name for column in schema.columns), schema.target.name]
    position = names.index(schema.target.name) if schema.target.name in names else len(names) - 1
    for number, cells in above:
        if position < len(cells) and _could_be_a_target(cells[position], schema):
            raise RecordsNotIsolated(
                f"{source}, row {number} ({preview(cells)}) could be a record, and row {header[0]} below it holds the "
                "columns' names. Set data.header=false if the file has no header, or else remove the rows above it."
            )


def _could_be_a_target(cell: str, schema: Schema) -> bool:
    return looks_numeric(cell) or is_label(cell, schema.target)
