"""With a public schema, one record must not change how another is read. These checks refuse a file where it could.

The sensitivity of a private run counts on adjacent files giving data sets that differ in one record alone.
"""

import csv
from collections.abc import Sequence
from contextlib import suppress

from dptorch.data.schema import Schema
from dptorch.data.tables.cells.labels import is_label
from dptorch.data.tables.cells.numbers import looks_numeric
from dptorch.data.tables.column_names import find_header, preview
from dptorch.data.tables.errors import RecordsNotIsolated
from dptorch.data.tables.table import Row


def require_one_record(row: Row, last: int, lines: Sequence[str], delimiter: str, schema: Schema, source: str) -> None:
    """Raise an error if a row, which spans the file's ``lines`` up to number ``last``, may have taken in a record.

    A record that a stray quote has taken in still starts a line, and has a full row's cells when read from there.
    """
    number, cells = row
    stripped = [cell.strip() for cell in cells]
    if find_header([(number, stripped)], schema) == 0:  # a heading may be wrapped over several lines
        return
    filled_width = max((position for position, cell in enumerate(stripped, 1) if cell), default=0)
    width = max(len(schema.names), filled_width)
    for start in range(number, last):
        rest = (lines[position] for position in range(start, len(lines)))
        with suppress(csv.Error):
            if len(next(csv.reader(rest, delimiter=delimiter, skipinitialspace=True), [])) >= width:
                raise RecordsNotIsolated(
                    f"{source}, row {number}: a quote opens here and takes in row {start + 1}, which could "
                    "be a record of its own. Close the quote, or put the cell on one line."
                )


def require_only_titles(above: Sequence[Row], header: Row, schema: Schema, source: str) -> None:
    """Raise an error if a row above the header could be a record, because it has a possible target in its place.

    If the file has no header, and one record holds the columns' names, the rows above that one are records.
    """
    names = schema.layout or schema.names
    position = names.index(schema.target.name) if schema.target.name in names else len(names) - 1
    for number, cells in above:
        if position < len(cells) and _could_be_a_target(cells[position], schema):
            raise RecordsNotIsolated(
                f"{source}, row {number} ({preview(cells)}) could be a record, and row {header[0]} below it holds the "
                "columns' names. Set data.header=false if the file has no header, or else remove the rows above it."
            )


def _could_be_a_target(cell: str, schema: Schema) -> bool:
    return looks_numeric(cell) or is_label(cell, schema.target)
