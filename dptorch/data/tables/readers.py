"""A table from a file of any kind, and from delimited text in particular."""

import csv
import re
from collections import Counter
from collections.abc import Iterator
from functools import cache
from itertools import islice
from pathlib import Path

from dptorch._utils.limits import DEFAULT_LIMITS, Limits
from dptorch.data.schema import Schema
from dptorch.data.tables.cells.numbers import looks_numeric
from dptorch.data.tables.formats.arff import is_arff, read_arff
from dptorch.data.tables.formats.data_frames import read_frame
from dptorch.data.tables.formats.kinds import WORKBOOKS, kind_of
from dptorch.data.tables.formats.typed import read_typed
from dptorch.data.tables.formats.workbooks import read_workbook
from dptorch.data.tables.frames import Frame
from dptorch.data.tables.headers import Row, find_header, wanted_names
from dptorch.data.tables.layout import SAMPLE_ROWS, build_table, with_gaps
from dptorch.data.tables.record_isolation import require_one_record
from dptorch.data.tables.table import MARKERS, ReadOptions, Table
from dptorch.data.tables.totals import without_totals
from dptorch.data.text import decode, read_bytes
from dptorch.errors import InputError

DELIMITERS = {"tab": "\t", "semicolon": ";", "pipe": "|", "comma": ",", "whitespace": " "}


def read_table(
    path: str | Path, options: ReadOptions | None = None, limits: Limits = DEFAULT_LIMITS, key: str = "data.path"
) -> Table:
    return parse_table(read_bytes(path, limits, key), str(path), options or ReadOptions(), limits)


def parse_table(content: bytes, source: str, options: ReadOptions, limits: Limits) -> Table:
    form = kind_of(content, source, limits)
    if form in WORKBOOKS:
        form, table = read_workbook(form, content, source, options, limits)
    elif form == "text":
        form, table = _of_text(content, source, options, limits)
    else:
        table = read_typed(form, content, source, limits, options.fixed_by or options.like)
        table = without_totals(with_gaps(table, options.missing), options)
    return _finished(table, form, source, options)


def parse_frame(frame: Frame, options: ReadOptions, limits: Limits) -> Table:
    table = without_totals(with_gaps(read_frame(frame, options, limits), options.missing), options)
    return _finished(table, "in memory", frame.name, options)


def _finished(table: Table, form: str, source: str, options: ReadOptions) -> Table:
    if not len(table) and not options.may_be_empty:
        raise InputError(f"{source} holds no rows. Check the path.")
    table.likely_decimal = options.like.decimal if options.like and options.like.decimal == "," else None
    header = "with a header" if table.has_header else "no header"
    summary = f"{source}: {len(table):,} rows and {len(table.names):,} columns ({form}, {header})"
    table.notes = [summary, *(f"{source}: {note}" for note in table.notes[:12])] + (
        [f"{source}: and {len(table.notes) - 12:,} more such notes"] if len(table.notes) > 12 else []
    )
    return table


def _of_text(content: bytes, source: str, options: ReadOptions, limits: Limits) -> tuple[str, Table]:
    schema, likely = options.fixed_by, options.like.encoding if options.like else None
    text, encoding = decode(
        content, source, options.encoding, schema.encoding if schema else None, likely, options.rules.earlier
    )
    limits.check("rows", text.count("\n"), source)
    if is_arff(text) and not (options.rules.earlier or _names_no_column(options.like or schema)):
        markers = "?", *(() if options.missing == MARKERS else options.missing)
        return "ARFF", without_totals(with_gaps(read_arff(text, source, limits), markers), options)
    return _delimited(text, encoding, source, options, limits)


def _names_no_column(schema: Schema | None) -> bool:
    """The first release read ARFF as plain text, and so named no column."""
    return schema is not None and schema.matching == "loose" and not wanted_names(schema)


def _delimited(text: str, encoding: str, source: str, options: ReadOptions, limits: Limits) -> tuple[str, Table]:
    schema = options.fixed_by
    delimiter = DELIMITERS.get(options.delimiter or "", options.delimiter)
    if declared := re.match(r'"?sep=(.)"?[,;\t]*\n', text, re.I):
        delimiter, text = delimiter or declared[1], text[declared.end() - 1 :]
    if schema and not delimiter:
        delimiter = (
            None if options.header is False else _delimiter_of_header(text, schema, source)
        ) or schema.delimiter
    delimiter = delimiter or max(DELIMITERS.values(), key=lambda candidate: _fit(text, candidate))
    if len(delimiter) != 1:
        raise InputError(f"data.delimiter must be one character, or one of: {', '.join(DELIMITERS)}.")
    name = next((name for name, character in DELIMITERS.items() if character == delimiter), delimiter)
    rows = _split(text, delimiter, source, None if options.lenient else schema)
    table = build_table(source, rows, options, limits, ragged=False)
    table.delimiter, table.encoding = delimiter, "utf-8" if encoding in ("utf-8-sig", "utf-16", "utf-32") else encoding
    return f"{name}-separated {encoding.removesuffix('-sig')}", table


def _delimiter_of_header(text: str, schema: Schema, source: str) -> str | None:
    """The delimiter at which the earliest line holds the schema's names. No quote can span two lines here."""
    for number, line in enumerate(text.split("\n", SAMPLE_ROWS)[:SAMPLE_ROWS]):
        for delimiter in DELIMITERS.values():
            if find_header([(number, cells) for _, cells in _split(line[:130_000], delimiter, source)], schema) == 0:
                return delimiter
    return None


def _lines(text: str, delimiter: str) -> Iterator[str]:
    lines = (match[0] for match in re.finditer(r"[^\n]*\n|[^\n]+", text))
    return (line.replace("\t", " ").strip() for line in lines) if delimiter == " " else lines


def _split(text: str, delimiter: str, source: str, schema: Schema | None = None) -> Iterator[Row]:
    """With a ``schema``, no row may take in what could be another record."""
    reader, start = csv.reader(_lines(text, delimiter), delimiter=delimiter, skipinitialspace=True), 1
    all_lines = cache(lambda: list(_lines(text, delimiter)))
    try:
        for cells in reader:
            if reader.line_num > start + 1 and any(c.count(delimiter) > c.count("\n") > 1 for c in cells):
                _require_closed_quote(cells, delimiter, f"{source}, row {start}")
            if schema and reader.line_num > start:
                require_one_record((start, cells), reader.line_num, all_lines(), delimiter, schema, source)
            yield start, cells
            start = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{source}, row {start}: {error}. Look for a quote that is never closed.") from error


def _require_closed_quote(cells: list[str], delimiter: str, place: str) -> None:
    """A stray quote swallows the rows below it into one cell, whose lines then all look alike."""
    for cell in cells:
        counts = {line.count(delimiter) for line in cell.split("\n")[1:-1]}
        if len(counts) == 1 and counts.pop() >= max(len(cells) - 1, 1):
            raise InputError(f"{place}: a quote opens here and takes in the rows below. Close or remove it.")


def _fit(text: str, delimiter: str) -> float:
    """High when the delimiter cuts the first rows into equally many cells that look like numbers."""
    try:
        rows = [cells for _, cells in islice(_split(text, delimiter, ""), SAMPLE_ROWS) if any(cells)]
    except InputError:
        return 0.6  # let the real reading report the quote, unless another delimiter fits
    width, count = Counter(map(len, reversed(rows))).most_common(1)[0] if rows else (0, 0)
    cells = [cell.strip() for row in rows[-20:] for cell in row[:200]]
    if width < 2:
        return 0.5 if delimiter == "\t" else 0.0  # one column, unless a delimiter fits most rows
    evenness = count / max(len(rows) - (len(rows) < 20 and len(rows[0]) != width), 1)
    numeric = sum(looks_numeric(cell) and not cell.endswith(",") for cell in cells) / len(cells)
    return evenness + 0.4 * numeric + {"\t": 0.2, ";": 0.2, "|": 0.1, ",": 0.05, " ": 0.0}[delimiter]
