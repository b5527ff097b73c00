"""From rows of cells to a table: where the titles, the header, the records and the footer are."""

import re
from collections import Counter
from collections.abc import Iterator
from itertools import chain, islice
from typing import Any
from unicodedata import normalize

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dptorch.data.limits import Limits
from dptorch.data.numbers import looks_numeric
from dptorch.data.schema import Schema
from dptorch.data.table import MISSING, ReadOptions, Table, fold
from dptorch.errors import InputError, listed

Row = tuple[int, list[str]]  # its number in the file, and its cells

SAMPLE_ROWS = 200
_TOTAL = re.compile(r"(grand )?(totals?|sum|summe|gesamt|totaal|totale|average|mean):?", re.I)


def text_column(cells: Any) -> Any:
    """Trimmed, in composed Unicode form, and null where the cell is missing."""
    column = pc.utf8_trim(pa.array(cells, pa.string()), " \t\n\u00a0\u200b\ufeff")
    if not pc.all(pc.string_is_ascii(column)).as_py():
        column = pa.array([c and normalize("NFC", c).replace("\u00a0", " ") for c in column.to_pylist()], pa.string())
    return pc.if_else(pc.is_in(pc.ascii_lower(column), pa.array(MISSING)), None, column)


def build_table(source: str, rows: Iterator[Row], options: ReadOptions, limits: Limits, ragged: bool) -> Table:
    """Rows may end early if ``ragged``, as in a sheet. Every line that is not a record gets a note."""
    rows = (row for row in rows if any(map(str.strip, row[1])))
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
    start = _count_titles(sample, width, options)
    notes = [f"skipped the title in row {line}: {_preview(cells)}" for line, cells in sample[:start]]
    headers = _header_rows(sample[start:], width, options)
    names = _names(headers, width, notes)
    body = chain(sample[start + len(headers) :], rows)
    records = _records(source, body, width, headers[0][1] if headers else None, ragged, notes)
    columns, lines = _columns(source, records, width, limits)
    return _without_filler(Table(source, names, columns, lines, bool(headers), options.decimal, notes))


def find_header(sample: list[Row], schema: Schema) -> int | None:
    """The position of the first row that holds all the schema's names."""
    names = [schema.target.name, *(column.name for column in schema.columns)]
    wanted = {fold(name) for name in names if not re.fullmatch(r"column_\d+", name)}
    held = (
        set(_names([(line, [c.lstrip("# ") for c in cells])], len(cells), [])) | set(cells) for line, cells in sample
    )
    return next((i for i, cells in enumerate(held) if wanted and wanted <= set(map(fold, cells))), None)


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
        notes = [f"skipped the title in row {line}: {_preview(cells)}" for line, cells in sample[:header]]
        names = _names(sample[header : header + 1], len(sample[header][1]), notes)
    body = chain(sample[0 if header is None else header + 1 :], rows)
    columns, lines = _columns(source, (_fitted(source, *row, len(names), ragged) for row in body), len(names), limits)
    return Table(source, list(names), columns, lines, header is not None, options.decimal, notes)


def _fitted(source: str, line: int, cells: list[str], width: int, ragged: bool) -> Row:
    if len(cells) < width and not ragged or any(map(str.strip, cells[width:])):
        raise InputError(
            f"{source}, row {line} has {len(cells)} cells where the table has {width}: {_preview(cells)}. "
            "Correct the row, or set data.delimiter."
        )
    return line, (cells + [""] * width)[:width]


def _columns(source: str, records: Iterator[Row], width: int, limits: Limits) -> tuple[list[Any], np.ndarray]:
    pieces: list[list[Any]] = []
    lines: list[int] = []
    while batch := list(islice(records, max(500_000 // width, 1))):
        lines += [line for line, _ in batch]
        limits.check("rows", len(lines), source)
        pieces.append([text_column(cells) for cells in zip(*(cells for _, cells in batch), strict=True)])
    if not lines:
        raise InputError(f"{source} has a header and no records. Check the path, or set data.header=false.")
    return [pa.concat_arrays(parts) for parts in zip(*pieces, strict=True)], np.array(lines)


def _preview(cells: list[str]) -> str:
    return repr(" ".join(filter(None, cells))[:50])


def _count_titles(sample: list[Row], width: int, options: ReadOptions) -> int:
    known = set(map(fold, options.known))
    for count, (_, cells) in enumerate(sample[:-1]):
        filled = [cell for cell in cells if cell]
        if cells[0].startswith("#") and len(cells) - (cells[0] == "#") == width and len(cells[0]) + len(cells) > 2:
            below = sample[count + 1][1]
            if not below[0].startswith("#") and any(map(looks_numeric, below)):  # NumPy's commented header
                cells[:] = cells[1:] if len(cells) > width else [cells[0].lstrip("# ") or "#", *cells[1:]]
                return count
        if cells[0].startswith("#") and len(cells[0]) + (len(cells) != width) > 1 and not looks_numeric(cells[-1]):
            continue
        numbers = sum(map(looks_numeric, filled))
        if len(cells) == width - 1 and width > 2 and not numbers and _is_index(sample[count + 1 :]):
            cells.insert(0, "")  # R gives the row names no heading
        if numbers > len(filled) / 2 or (len(cells) >= width and known & set(map(fold, filled))):
            return count
        sparse = len(filled) <= width / 2 and len(filled) <= 3 and (cells[0] or width > 3)
        if len(cells) == width and not sparse or len(filled) > max(width / 2, 3) and _has_numbers(sample[count + 1]):
            return count
        if len(cells) > width and not any(cells[width:]) and not sparse:
            return count
    return len(sample) - 1


def _has_numbers(row: Row) -> bool:
    return any(map(looks_numeric, row[1]))


def _is_index(rows: list[Row]) -> bool:
    return all(cells[0] == str(number) for number, (_, cells) in enumerate(rows, 1))


def _header_rows(sample: list[Row], width: int, options: ReadOptions) -> list[Row]:
    """The leading rows that hold text where the records hold numbers."""
    if options.header is False:
        return []
    first, known = sample[0][1], set(map(fold, options.known))
    below = [cells for _, cells in sample[1:] if len(cells) >= width]
    below = below[2:] if len(below) > 4 else below
    columns = [[row[i] for row in below if row[i].lower() not in MISSING] for i in range(width)]
    numeric = [i for i, cells in enumerate(columns) if sum(map(looks_numeric, cells)) > len(cells) / 2]

    def is_text(cells: list[str], share: float) -> bool:
        present = [cells[i] for i in numeric if i < len(cells) and cells[i].lower() not in MISSING]
        return sum(not looks_numeric(cell) for cell in present) > len(present) * share

    def is_new(i: int) -> bool:
        return i < len(first) and first[i] not in columns[i] and not looks_numeric(first[i])

    named = any(fold(cell) in known and is_new(i) for i, cell in enumerate(first[:width]))
    labels = [cell for cell in first if cell]
    counting = len(labels) > 3 and labels[:-1] == list(map(str, range(len(labels) - 1)))
    wordy = not numeric and sum(map(is_new, range(width))) > width / 2 and len(set(labels)) == len(labels)
    if not (options.header or named or counting or wordy or is_text(first, 0.49)):
        return []
    count = 1
    while count < min(3, len(sample) - 1) and len(numeric) > 1 and is_text(sample[count][1], 0.9):
        count += 1
    return sample[:count]


def _names(headers: list[Row], width: int, notes: list[str]) -> list[str]:
    """A second header row completes names that repeat; otherwise it holds units, and is left out."""
    rows = [(cells + [""] * width)[:width] for _, cells in headers] or [[""] * width]
    names = rows[0]
    for (line, cells), more in zip(headers[1:], rows[1:], strict=True):
        if len(set(names)) < width:
            names = [f"{above} {below}".strip() for above, below in zip(names, more, strict=True)]
            notes.append(f"joined the header in row {line} to the one above")
        else:
            notes.append(f"skipped the second header in row {line}: {_preview(cells)}")
    seen: Counter[str] = Counter()
    unique = []
    for position, name in enumerate(" ".join(normalize("NFC", name).split()) for name in names):
        seen[name] += 1
        unique.append(f"column_{position}" if not name else name if seen[name] == 1 else f"{name}_{seen[name]}")
    if repeated := [name for name, count in seen.items() if name and count > 1]:
        notes.append(f"numbered the columns that share a name: {listed(repeated)}")
    return unique


def _records(
    source: str, rows: Iterator[Row], width: int, header: list[str] | None, ragged: bool, notes: list[str]
) -> Iterator[Row]:
    """Rows of exactly ``width`` cells. A total or a remark is a footer only if no record follows it."""
    held: list[Row] = []

    for line, cells in rows:
        opening = cells[0].strip()
        if header and opening.lstrip("\ufeff") == header[0] and [c.strip() for c in cells[1:]] == header[1:]:
            notes.append(f"skipped a repeat of the header in row {line}")
        elif opening.startswith("#") and len(cells) != width:
            notes.append(f"skipped the comment in row {line}")
        elif opening[:1] not in "0123456789-" and _is_footer(cells, width):
            held.append((line, cells))
        else:
            yield from (_fitted(source, *row, width, ragged) for row in held)
            held.clear()
            yield (line, cells) if len(cells) == width else _fitted(source, line, cells, width, ragged)
    notes += [f"skipped the footer in row {line}: {_preview(cells)}" for line, cells in held]


def _is_footer(cells: list[str], width: int) -> bool:
    if _TOTAL.fullmatch(cells[0].strip()):
        return True
    alone = width > 2 and not any(map(str.strip, cells[1:]))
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
