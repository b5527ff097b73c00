"""Reading a table: this finds the format, calls its reader in ``formats/``, and notes what was read."""

from pathlib import Path

import numpy as np

from dptorch._compat.schemas import takes_arff_as_text
from dptorch._utils.limits import DEFAULT_LIMITS, Limits
from dptorch.data.tables.arrow_columns import with_missing_cells
from dptorch.data.tables.cells.numbers import read_numbers
from dptorch.data.tables.formats.arff import is_arff, read_arff
from dptorch.data.tables.formats.data_frames import read_frame
from dptorch.data.tables.formats.delimited import read_delimited
from dptorch.data.tables.formats.kinds import WORKBOOKS, kind_of
from dptorch.data.tables.formats.typed import read_typed
from dptorch.data.tables.formats.workbooks import read_workbook
from dptorch.data.tables.frames import Frame
from dptorch.data.tables.rules import MARKERS
from dptorch.data.tables.table import ReadOptions, Table
from dptorch.data.tables.totals import without_totals
from dptorch.data.text import decode, read_bytes
from dptorch.errors import InputError

_MOST_NOTES = 12  # for each table, so that a messy file does not flood the terminal


def read_table(
    path: str | Path, options: ReadOptions | None = None, limits: Limits = DEFAULT_LIMITS, key: str = "data.path"
) -> Table:
    """Return the table in a file of any format but LIBSVM's. ``key`` is the setting that named the file."""
    return parse_table(read_bytes(path, limits, key), str(path), options or ReadOptions(), limits)


def read_matrix(
    path: str | Path, limits: Limits, key: str, options: ReadOptions | None = None, remedy: str = "Correct it."
) -> np.ndarray:
    """Return a file of numbers as a matrix, with NaN for a missing cell. ``remedy`` ends the error for other cells."""
    table = read_table(path, options, limits, key)
    return np.column_stack([read_numbers(table, column, remedy) for column in range(len(table.names))])


def parse_table(content: bytes, source: str, options: ReadOptions, limits: Limits) -> Table:
    """Return the table in a file's unpacked content. Messages call the file ``source``."""
    kind = kind_of(content, source, limits)
    if kind in WORKBOOKS:
        description, table = read_workbook(kind, content, source, options, limits)
    elif kind == "text":
        description, table = _parse_text(content, source, options, limits)
    else:
        description = kind
        table = read_typed(kind, content, source, limits, options)
        table = without_totals(with_missing_cells(table, options.missing), options)
    return _with_summary(table, description, options)


def parse_frame(frame: Frame, options: ReadOptions, limits: Limits) -> Table:
    """Return the table in a data frame, which takes the same steps as a Parquet file."""
    table = read_frame(frame, options, limits)
    table = without_totals(with_missing_cells(table, options.missing), options)
    return _with_summary(table, "in memory", options)


def _parse_text(content: bytes, source: str, options: ReadOptions, limits: Limits) -> tuple[str, Table]:
    """Return a description of the format, and the table, of ARFF or of delimited text."""
    text, encoding = decode(
        content,
        source,
        options.encoding,
        unmarked=options.fixed_by.encoding if options.fixed_by else None,
        likely=options.like.encoding if options.like else None,
        checks_korean=options.rules.tells_chinese_from_korean,
    )
    limits.check("rows", text.count("\n"), source)
    reads_arff = options.rules.reads_arff and not takes_arff_as_text(options.like or options.fixed_by)
    if not (reads_arff and is_arff(text)):
        return read_delimited(text, encoding, source, options, limits)
    markers = ["?"]  # ARFF has a marker of its own, so the default ones are not needed
    if options.missing != MARKERS:
        markers += options.missing
    table = with_missing_cells(read_arff(text, source, limits), markers)
    return "ARFF", without_totals(table, options)


def _with_summary(table: Table, description: str, options: ReadOptions) -> Table:
    """Finish a table: refuse an empty one, and put a line on its size and format before the reader's notes."""
    source = table.source
    if not len(table) and not options.may_be_empty:
        raise InputError(f"{source} holds no rows. Check the path.")
    if options.like and options.like.decimal == ",":
        table.likely_decimal = ","
    header = "with a header" if table.has_header else "no header"
    notes = [f"{len(table):,} rows and {len(table.names):,} columns ({description}, {header})"]
    notes += table.notes[:_MOST_NOTES]
    if len(table.notes) > _MOST_NOTES:
        notes.append(f"and {len(table.notes) - _MOST_NOTES:,} more such notes")
    table.notes = [f"{source}: {note}" for note in notes]
    return table
