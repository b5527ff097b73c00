"""From rows of cells to a table of records."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import chain, islice
from unicodedata import normalize

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dptorch._utils.limits import Limits
from dptorch.data.schema import Schema
from dptorch.data.tables.cells.numbers import looks_numeric
from dptorch.data.tables.headers import (
    ROW_NAMES,
    Row,
    column_names,
    count_titles,
    find_header,
    header_rows,
    preview,
    uncommented,
)
from dptorch.data.tables.record_isolation import require_only_titles
from dptorch.data.tables.table import ReadOptions, Table
from dptorch.data.tables.totals import without_totals
from dptorch.errors import InputError

SAMPLE_ROWS = 200
_TOTAL = re.compile(r"(grand )?(totals?|sum|summe|gesamt|totaal|totale|average|mean):?", re.I)


def text_column(cells: Sequence[str] | pa.Array) -> pa.Array:
    """Trimmed, and in composed Unicode form."""
    column = pc.utf8_trim(pa.array(cells, pa.string()), " \t\n\u00a0\u200b\ufeff")
    if not pc.all(pc.string_is_ascii(column)).as_py():
        column = pa.array([c and normalize("NFC", c).replace("\u00a0", " ") for c in column.to_pylist()], pa.string())
    return column


def with_gaps(table: Table, markers: Sequence[str]) -> Table:
    """Null for each cell that is empty, or one of the ``markers`` in any letter case. −99 also stands for −99.0."""
    numbers = [float(marker) for marker in markers if re.fullmatch(r"-?\d+(\.\d+)?", marker)]
    texts = [
        "",
        *map(str.lower, markers),
        *(f"{n:.0f}{end}" for n in numbers if n % 1 == 0 for end in (".0", ".00", ",0")),
    ]

    def is_missing(cells: pa.Array) -> pa.Array:
        if pa.types.is_string(cells.type):
            return pc.is_in(pc.utf8_lower(cells), pa.array(texts))
        return pc.is_in(cells, pa.array(numbers, pa.float64()))

    table.columns = [pc.if_else(is_missing(cells), None, cells) for cells in table.columns]
    return table


def build_table(source: str, rows: Iterator[Row], options: ReadOptions, limits: Limits, ragged: bool) -> Table:
    """Rows may end early if ``ragged``, as in a sheet. Every line that is not a record gets a note."""
    empty: list[Row] = []
    rows = _filled(rows, empty if options.every_row else None)
    sample = [(line, [cell.strip() for cell in cells]) for line, cells in islice(rows, SAMPLE_ROWS)]
    if not sample:
        raise InputError(f"{source} holds no rows. Check the path.")
    if options.fixed_by is not None:
        return _fixed_table(source, sample, rows, options.fixed_by, options, limits, ragged)
    lengths = [len(cells) for _, cells in sample]
    width = max(lengths) if ragged else Counter(reversed(lengths)).most_common(1)[0][0]
    limits.check("columns", width, source)
    if ragged:
        sample = [(line, cells + [""] * (width - len(cells))) for line, cells in sample]
    start = count_titles(sample, width, options)
    notes = [f"skipped the title in row {line}: {preview(cells)}" for line, cells in sample[:start]]
    headers = header_rows(sample[start:], width, options)
    names = column_names(headers, width, notes)
    body = chain(sample[start + len(headers) :], rows)
    records = _records(source, body, width, headers[0][1] if headers else None, ragged, notes, options)
    if options.every_row:
        records = _with_empty(
            list(records), empty, sample[start + len(headers) - 1][0] if start or headers else 0, width, ragged
        )
    if options.may_be_empty and start + len(headers) == len(sample) < SAMPLE_ROWS:
        return Table(source, names, [pa.array([], pa.string())] * width, np.arange(0), notes=notes)
    columns, lines = _columns(source, records, width, limits)
    table = with_gaps(Table(source, names, columns, lines, bool(headers), options.decimal, notes), options.missing)
    if headers and names[0] == ROW_NAMES:
        table.has_row_names = True
        del table.names[0], table.columns[0]
        notes.append("left out the row names, which have no heading")
    table = without_totals(table, options)
    return table if options.keeps_filler else _without_filler(table)


def _filled(rows: Iterator[Row], empty: list[Row] | None) -> Iterator[Row]:
    for row in rows:
        if any(map(str.strip, row[1])):
            yield row
        elif empty is not None:
            empty.append(row)


def _with_empty(records: list[Row], empty: list[Row], after: int, width: int, ragged: bool) -> Iterator[Row]:
    """A row of empty cells is a record. So is a blank line among the records of a sheet, or of a single column."""
    last = records[-1][0] if records else after
    kept = [line for line, cells in empty if line > after and (line < last if ragged or width == 1 else len(cells) > 1)]
    return iter(sorted([*records, *((line, [""] * width) for line in kept)]))


def _fixed_table(
    source: str,
    sample: list[Row],
    rows: Iterator[Row],
    schema: Schema,
    options: ReadOptions,
    limits: Limits,
    ragged: bool,
) -> Table:
    header = None if options.header is False else find_header(sample, schema)
    header = 0 if header is None and options.header else header
    if header is None:
        names, notes = schema.layout or [*(column.name for column in schema.columns), schema.target.name], []
    else:
        if not options.lenient:
            require_only_titles(sample[:header], sample[header], schema, source)
        notes = [f"skipped the title in row {line}: {preview(cells)}" for line, cells in sample[:header]]
        line, cells = sample[header]
        cells = cells if options.lenient else uncommented(cells, schema)
        names = column_names([(line, cells)], len(cells), notes)
    body: Iterator[Row] = chain(sample[0 if header is None else header + 1 :], rows)
    if schema.row_names:
        body = ((line, cells[1:] if len(cells) == len(names) + 1 else cells) for line, cells in body)
    columns, lines = _columns(source, (_fitted(source, *row, len(names), ragged) for row in body), len(names), limits)
    table = Table(source, list(names), columns, lines, header is not None, options.decimal, notes)
    return without_totals(with_gaps(table, options.missing), options)


def _fitted(source: str, line: int, cells: list[str], width: int, ragged: bool) -> Row:
    if len(cells) < width and not ragged or any(map(str.strip, cells[width:])):
        raise InputError(
            f"{source}, row {line} has {len(cells)} cells where the table has {width}: {preview(cells)}. "
            "Correct the row, or set data.delimiter."
        )
    return line, (cells + [""] * width)[:width]


def _columns(source: str, records: Iterator[Row], width: int, limits: Limits) -> tuple[list[pa.Array], np.ndarray]:
    pieces: list[list[pa.Array]] = []
    lines: list[int] = []
    while batch := list(islice(records, max(500_000 // width, 1))):
        lines += [line for line, _ in batch]
        limits.check("rows", len(lines), source)
        pieces.append([text_column(cells) for cells in zip(*(cells for _, cells in batch), strict=True)])
    if not lines:
        raise InputError(f"{source} has a header and no records. Check the path, or set data.header=false.")
    return [pa.concat_arrays(parts) for parts in zip(*pieces, strict=True)], np.array(lines)


def _records(
    source: str,
    rows: Iterator[Row],
    width: int,
    header: list[str] | None,
    ragged: bool,
    notes: list[str],
    options: ReadOptions,
) -> Iterator[Row]:
    """Rows of exactly ``width`` cells. A remark is a footer only if no record follows it."""
    held: list[Row] = []

    for line, cells in rows:
        opening = cells[0].strip()
        if header and opening.lstrip("\ufeff") == header[0] and [c.strip() for c in cells[1:]] == header[1:]:
            notes.append(f"skipped a repeat of the header in row {line}")
        elif opening.startswith("#") and len(cells) != width:
            notes.append(f"skipped the comment in row {line}")
        elif opening[:1] not in "0123456789-" and _is_footer(cells, width, options):
            held.append((line, cells))
        else:
            yield from (_fitted(source, *row, width, ragged) for row in held)
            held.clear()
            yield (line, cells) if len(cells) == width else _fitted(source, line, cells, width, ragged)
    notes += [f"skipped the footer in row {line}: {preview(cells)}" for line, cells in held]


def _is_footer(cells: list[str], width: int, options: ReadOptions) -> bool:
    if _TOTAL.fullmatch(cells[0].strip()) and (options.rules.earlier or len(cells) != width):
        return True
    alone = not options.every_row and width > 2 and not any(map(str.strip, cells[1:]))
    return (alone or len(cells) < width / 2 or len(cells) == 1 < width) and not looks_numeric(cells[0].strip())


def _without_filler(table: Table) -> Table:
    """Drop unnamed columns at the sides that are empty, or that only number the rows."""

    def is_filler(position: int) -> bool:
        cells = table.columns[position]
        if not re.fullmatch(r"column_\d+|Unnamed: \d+", table.names[position]) or len(table.names) == 1:
            return False
        if cells.null_count == len(cells):
            return table.has_header or position == -1
        whole = pc.all(pc.utf8_is_digit(cells)).as_py()
        return table.has_header and position == 0 and whole and len(cells.unique()) == len(cells)

    for side in (0, -1):
        while is_filler(side):
            table.columns.pop(side)
            table.notes.append(f"left out {table.names.pop(side)}, which is unnamed and empty or a row number")
    return table
