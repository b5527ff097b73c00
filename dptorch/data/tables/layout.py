"""From rows of cells to a table of records, without the titles, comments and footers around them."""

import re
from collections import Counter
from collections.abc import Iterator
from itertools import chain, islice

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dptorch._utils.limits import Limits
from dptorch.data.schema import Schema
from dptorch.data.tables.arrow_columns import columns_of, with_missing_cells
from dptorch.data.tables.cells.numbers import looks_numeric
from dptorch.data.tables.column_names import ROW_NAMES, column_names, find_header, preview, uncommented
from dptorch.data.tables.headers import count_titles, header_rows
from dptorch.data.tables.record_isolation import require_only_titles
from dptorch.data.tables.table import ReadOptions, Row, Table, is_unnamed
from dptorch.data.tables.totals import without_totals
from dptorch.errors import InputError

SAMPLE_ROWS = 200
"""The number of leading rows from which a file's layout is detected."""

_TOTAL = re.compile(r"(grand )?(totals?|sum|summe|gesamt|totaal|totale|average|mean):?", re.I)


def build_table(source: str, rows: Iterator[Row], options: ReadOptions, limits: Limits, ragged: bool) -> Table:
    """Return the table of records among these rows. Every row that is not a record gets a note.

    With ``ragged``, rows may end early, as they do in a spreadsheet.
    """
    empty_rows: list[Row] = []
    rows = _filled_rows(rows, empty_rows if options.every_row else None)
    sample = [(line, [cell.strip() for cell in cells]) for line, cells in islice(rows, SAMPLE_ROWS)]
    if not sample:
        raise InputError(f"{source} holds no rows. Check the path.")
    if options.fixed_by is not None:
        return _fixed_table(source, sample, rows, options.fixed_by, options, limits, ragged)

    lengths = [len(cells) for _, cells in sample]
    width = max(lengths) if ragged else commonest_width(lengths)[0]
    limits.check("columns", width, source)
    if ragged:
        sample = [(line, cells + [""] * (width - len(cells))) for line, cells in sample]
    titles = count_titles(sample, width, options)
    notes = _title_notes(sample[:titles])
    headers = header_rows(sample[titles:], width, options)
    names = column_names(headers, width, notes)

    start = titles + len(headers)
    if options.may_be_empty and start == len(sample) < SAMPLE_ROWS:
        return Table(source, names, [pa.array([], pa.string())] * width, np.arange(0), notes=notes)
    header = headers[0][1] if headers else None
    records = _records(source, chain(sample[start:], rows), width, header, ragged, notes, options)
    if options.every_row:
        last_line_above = sample[start - 1][0] if start else 0
        records = _with_empty_rows(list(records), empty_rows, last_line_above, width, ragged)
    columns, lines = columns_of(source, records, width, limits)

    table = Table(source, names, columns, lines, bool(headers), options.decimal, notes)
    table.header_was_guessed = options.header is None
    table = with_missing_cells(table, options.missing)
    if headers and names[0] == ROW_NAMES:
        table.has_row_names = True
        del table.names[0], table.columns[0]
        notes.append("left out the row names, which have no heading")
    table = without_totals(table, options)
    return table if options.keeps_filler else _without_filler(table)


def commonest_width(lengths: list[int]) -> tuple[int, int]:
    """Return the commonest length of a row, and how often it occurs. Titles come first, so a later row wins a tie."""
    return Counter(reversed(lengths)).most_common(1)[0]


def _title_notes(titles: list[Row]) -> list[str]:
    return [f"skipped the title in row {line}: {preview(cells)}" for line, cells in titles]


def _filled_rows(rows: Iterator[Row], empty_rows: list[Row] | None) -> Iterator[Row]:
    """Yield the rows that hold anything, and collect the others in ``empty_rows`` if it is given."""
    for row in rows:
        if any(map(str.strip, row[1])):
            yield row
        elif empty_rows is not None:
            empty_rows.append(row)


def _with_empty_rows(records: list[Row], empty_rows: list[Row], after: int, width: int, ragged: bool) -> Iterator[Row]:
    """Return the records in order, with those empty rows below the line ``after`` that are records too.

    A row of empty cells is a record. So is a blank line among the records of a sheet, or of a single column.
    """
    last = records[-1][0] if records else after
    if ragged or width == 1:
        lines = [line for line, _ in empty_rows if after < line < last]
    else:
        lines = [line for line, cells in empty_rows if after < line and len(cells) > 1]
    return iter(sorted(records + [(line, [""] * width) for line in lines]))


def _fixed_table(
    source: str,
    sample: list[Row],
    rows: Iterator[Row],
    schema: Schema,
    options: ReadOptions,
    limits: Limits,
    ragged: bool,
) -> Table:
    """Return the table as a public schema lays it out: every row below the one that holds its names is a record."""
    header = None if options.header is False else find_header(sample, schema)
    if header is None and options.header:
        header = 0
    if header is None:
        names = list(schema.layout or schema.names)
        notes = []
    else:
        line, cells = sample[header]
        if options.rules.isolates_records:
            require_only_titles(sample[:header], sample[header], schema, source)
            cells = uncommented(cells, schema)
        notes = _title_notes(sample[:header])
        names = column_names([(line, cells)], len(cells), notes)
        sample = sample[header + 1 :]

    width = len(names)
    body: Iterator[Row] = chain(sample, rows)
    if schema.row_names:
        body = ((line, cells[1:] if len(cells) == width + 1 else cells) for line, cells in body)
    records = (_fitted(source, line, cells, width, ragged) for line, cells in body)
    columns, lines = columns_of(source, records, width, limits)
    table = Table(source, names, columns, lines, header is not None, options.decimal, notes)
    return without_totals(with_missing_cells(table, options.missing), options)


def _fitted(source: str, line: int, cells: list[str], width: int, ragged: bool) -> Row:
    """Return a row with exactly ``width`` cells, and raise an error if that would lose or make up a cell."""
    is_too_short = len(cells) < width and not ragged
    if is_too_short or any(map(str.strip, cells[width:])):
        raise InputError(
            f"{source}, row {line} has {len(cells)} cells where the table has {width}: {preview(cells)}. "
            "Correct the row, or set data.delimiter."
        )
    return line, (cells + [""] * width)[:width]


def _records(
    source: str,
    rows: Iterator[Row],
    width: int,
    header: list[str] | None,
    ragged: bool,
    notes: list[str],
    options: ReadOptions,
) -> Iterator[Row]:
    """Yield the records, with exactly ``width`` cells each. A remark is a footer only if no record follows it."""
    remarks: list[Row] = []
    for line, cells in rows:
        opening = cells[0].strip()
        if header and opening.lstrip("\ufeff") == header[0] and [cell.strip() for cell in cells[1:]] == header[1:]:
            notes.append(f"skipped a repeat of the header in row {line}")
        elif opening.startswith("#") and len(cells) != width:
            notes.append(f"skipped the comment in row {line}")
        elif opening[:1] not in "0123456789-" and _could_be_a_footer(cells, width, options):
            remarks.append((line, cells))
        else:
            yield from (_fitted(source, *row, width, ragged) for row in remarks)
            remarks.clear()
            yield (line, cells) if len(cells) == width else _fitted(source, line, cells, width, ragged)
    notes += [f"skipped the footer in row {line}: {preview(cells)}" for line, cells in remarks]


def _could_be_a_footer(cells: list[str], width: int, options: ReadOptions) -> bool:
    """Return whether a row is called a total, or is a remark: text that fills few of the table's cells."""
    opening = cells[0].strip()
    if _TOTAL.fullmatch(opening) and options.rules.total_is_footer(len(cells), width):
        return True
    stands_alone = not options.every_row and width > 2 and not any(map(str.strip, cells[1:]))
    is_short = len(cells) < width / 2 or len(cells) == 1 < width
    return (stands_alone or is_short) and not looks_numeric(opening)


def _without_filler(table: Table) -> Table:
    """Drop the unnamed columns at the table's sides that are empty, or that only number the rows."""
    for side in (0, -1):
        while _is_filler(table, side):
            table.columns.pop(side)
            name = table.names.pop(side)
            table.notes.append(f"left out {name}, which is unnamed and empty or a row number")
    return table


def _is_filler(table: Table, side: int) -> bool:
    """Return whether the first column (``side`` 0) or the last (−1) is unnamed, and empty or a row number."""
    if not is_unnamed(table.names[side]) or len(table.names) == 1:
        return False
    cells = table.columns[side]
    if cells.null_count == len(cells):
        return table.has_header or side == -1
    are_whole_numbers = pc.all(pc.utf8_is_digit(cells)).as_py()
    return table.has_header and side == 0 and are_whole_numbers and len(cells.unique()) == len(cells)
