"""The reader of delimited text, such as CSV, with the detection of its delimiter."""

import csv
import re
from collections.abc import Iterator
from functools import cache
from itertools import islice

from dptorch._utils.limits import Limits
from dptorch.data.schema import Schema
from dptorch.data.tables.cells.numbers import looks_numeric
from dptorch.data.tables.column_names import find_header
from dptorch.data.tables.layout import SAMPLE_ROWS, build_table, commonest_width
from dptorch.data.tables.record_isolation import require_one_record
from dptorch.data.tables.table import ReadOptions, Row, Table
from dptorch.errors import InputError

DELIMITERS = {"tab": "\t", "semicolon": ";", "pipe": "|", "comma": ",", "whitespace": " "}
_DECLARED_DELIMITER = re.compile(r'"?sep=(.)"?[,;\t]*\n', re.I)  # Excel's first line
_ENCODINGS_WITH_A_MARK = ("utf-8-sig", "utf-16", "utf-32")
_LONGEST_HEADER = 130_000  # characters, just within the csv module's limit on a cell

# A delimiter's score is the share of rows that it cuts into equally many cells, plus these terms.
_WEIGHT_OF_NUMBERS = 0.4
_PREFERENCE = {"\t": 0.2, ";": 0.2, "|": 0.1, ",": 0.05, " ": 0.0}  # commas and spaces also occur inside cells
_SCORE_OF_ONE_COLUMN = 0.5  # which wins unless a delimiter fits most rows
_SCORE_OF_AN_OPEN_QUOTE = 0.6  # so that the real reading reports the quote, unless another delimiter fits
_SCORED_ROWS = 20
_SCORED_COLUMNS = 200
_FEW_ROWS = 20  # among fewer, one title would spoil the share of even rows


def read_delimited(text: str, encoding: str, source: str, options: ReadOptions, limits: Limits) -> tuple[str, Table]:
    """Return a description of the format, and the table, of text that was decoded from ``encoding``."""
    delimiter = DELIMITERS.get(options.delimiter or "", options.delimiter)
    declaration = _DECLARED_DELIMITER.match(text)
    if declaration:
        delimiter = delimiter or declaration[1]
        text = text[declaration.end() - 1 :]  # its line break stays, so that the rows keep their numbers
    delimiter = delimiter or _find_delimiter(text, source, options)
    if len(delimiter) != 1:
        raise InputError(f"data.delimiter must be one character, or one of: {', '.join(DELIMITERS)}.")

    schema = options.fixed_by if options.rules.isolates_records else None
    table = build_table(source, _split(text, delimiter, source, schema), options, limits, ragged=False)
    table.delimiter = delimiter
    table.encoding = "utf-8" if encoding in _ENCODINGS_WITH_A_MARK else encoding  # a mark speaks for itself
    name = next((name for name, character in DELIMITERS.items() if character == delimiter), delimiter)
    return f"{name}-separated {encoding.removesuffix('-sig')}", table


def _find_delimiter(text: str, source: str, options: ReadOptions) -> str:
    """Return the delimiter that fits best. With a public schema, only the header or the schema may show it."""
    schema = options.fixed_by
    if schema is not None:
        in_the_header = None if options.header is False else _delimiter_of_header(text, schema, source)
        if in_the_header or schema.delimiter:
            return in_the_header or schema.delimiter
    return max(DELIMITERS.values(), key=lambda candidate: _score(text, candidate))


def _delimiter_of_header(text: str, schema: Schema, source: str) -> str | None:
    """Return the delimiter at which the earliest line holds the schema's names. No quote can span two lines here."""
    for line in text.split("\n", SAMPLE_ROWS)[:SAMPLE_ROWS]:
        for delimiter in DELIMITERS.values():
            rows = list(_split(line[:_LONGEST_HEADER], delimiter, source))
            if find_header(rows, schema) == 0:
                return delimiter
    return None


def _score(text: str, delimiter: str) -> float:
    """Return a score that is high if the delimiter cuts the first rows into equally many cells that are numbers."""
    try:
        rows = [cells for _, cells in islice(_split(text, delimiter, ""), SAMPLE_ROWS) if any(cells)]
    except InputError:
        return _SCORE_OF_AN_OPEN_QUOTE
    width, even_rows = commonest_width(list(map(len, rows))) if rows else (0, 0)
    if width < 2:
        return _SCORE_OF_ONE_COLUMN if delimiter == "\t" else 0.0
    counted_rows = len(rows)
    if counted_rows < _FEW_ROWS and len(rows[0]) != width:
        counted_rows -= 1
    cells = [cell.strip() for row in rows[-_SCORED_ROWS:] for cell in row[:_SCORED_COLUMNS]]
    share_of_numbers = sum(looks_numeric(cell) and not cell.endswith(",") for cell in cells) / len(cells)
    return even_rows / counted_rows + _WEIGHT_OF_NUMBERS * share_of_numbers + _PREFERENCE[delimiter]


def _lines(text: str, delimiter: str) -> Iterator[str]:
    """Return the lines one by one. Where whitespace is the delimiter, tabs count as spaces."""
    lines = (match[0] for match in re.finditer(r"[^\n]*\n|[^\n]+", text))
    if delimiter == " ":
        return (line.replace("\t", " ").strip() for line in lines)
    return lines


def _split(text: str, delimiter: str, source: str, schema: Schema | None = None) -> Iterator[Row]:
    """Yield the rows of cells. With a ``schema``, no row may take in a line that could be another record."""
    reader = csv.reader(_lines(text, delimiter), delimiter=delimiter, skipinitialspace=True)
    all_lines = cache(lambda: list(_lines(text, delimiter)))  # needed only if a row spans several lines
    start = 1
    try:
        for cells in reader:
            end = reader.line_num
            if end > start + 1:
                _require_closed_quote(cells, delimiter, f"{source}, row {start}")
            if schema and end > start:
                require_one_record((start, cells), end, all_lines(), delimiter, schema, source)
            yield start, cells
            start = end + 1
    except csv.Error as error:
        raise InputError(f"{source}, row {start}: {error}. Look for a quote that is never closed.") from error


def _require_closed_quote(cells: list[str], delimiter: str, place: str) -> None:
    """Raise an error if a stray quote has swallowed the rows below it into one cell, whose lines then look alike."""
    if not any(cell.count(delimiter) > cell.count("\n") > 1 for cell in cells):
        return
    for cell in cells:
        delimiter_counts = {line.count(delimiter) for line in cell.split("\n")[1:-1]}
        if len(delimiter_counts) == 1 and delimiter_counts.pop() >= max(len(cells) - 1, 1):
            raise InputError(f"{place}: a quote opens here and takes in the rows below. Close or remove it.")
