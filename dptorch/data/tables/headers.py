"""Which of a file's first rows are titles, which are its header, and what the columns are called."""

import re
from collections import Counter
from collections.abc import Sequence
from itertools import pairwise
from unicodedata import normalize

from dptorch.data.schema import Schema
from dptorch.data.tables.cells.numbers import looks_numeric
from dptorch.data.tables.table import MISSING, ReadOptions, fold
from dptorch.errors import listed

Row = tuple[int, list[str]]  # its number in the file, and its cells
ROW_NAMES = "(row names)"
_YEAR = re.compile(r"(1[89]|2[01])\d\d")


def wanted_names(schema: Schema) -> set[str]:
    """What a header must hold. Empty if the schema's columns have no names of their own."""
    names = [schema.target.name, *(column.name for column in schema.columns)]
    return {fold(name) for name in names if not re.fullmatch(r"column_\d+", name)}


def find_header(sample: list[Row], schema: Schema) -> int | None:
    """The position of the first row that holds all the schema's names."""
    wanted = wanted_names(schema)
    bare = ((line, [cell.lstrip("# ") for cell in cells]) for line, cells in sample)
    held = ({*column_names([row], len(row[1]), []), *cells} for row, (_, cells) in zip(bare, sample, strict=True))
    return next((i for i, cells in enumerate(held) if wanted and wanted <= set(map(fold, cells))), None)


def preview(cells: list[str]) -> str:
    return repr(" ".join(filter(None, cells))[:50])


def count_titles(sample: list[Row], width: int, options: ReadOptions) -> int:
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
        if len(cells) == width - 1 and width > 2 and not numbers and options.rules.earlier:
            cells[:0] = [""] * _is_index(sample[count + 1 :])
        elif (
            _is_one_short(cells, sample[count + 1 :], width)
            and options.header is not False
            and not options.rules.earlier
        ):
            ends_in_a_delimiter = not any(below[-1] for _, below in sample[count + 1 :])
            cells[:] = [*cells, ""] if ends_in_a_delimiter else [ROW_NAMES, *cells]
            return count
        if numbers > len(filled) / 2 or (len(cells) >= width and known & set(map(fold, filled))):
            return count
        sparse = len(filled) <= width / 2 and len(filled) <= 3 and (cells[0] or width > 3)
        if len(cells) == width and not sparse or len(filled) > max(width / 2, 3) and _has_numbers(sample[count + 1]):
            return count
        if len(cells) > width and not any(cells[width:]) and not sparse:
            return count
    return len(sample) - 1


def _is_one_short(cells: list[str], below: list[Row], width: int) -> bool:
    """R gives the row names no heading. A title is followed by a header, and this is followed by records."""
    is_text = all(cells) and (not any(map(looks_numeric, cells)) or _has_years(cells))
    if not (is_text and len(cells) == width - 1 >= 2 and len(below[0][1]) == width):
        return False
    first, others = below[0][1], [row for _, row in below[1:] if len(row) == width]
    return any(map(looks_numeric, first)) or any(
        cell == row[k] for row in others for k, cell in enumerate(first) if cell
    )


def _has_years(cells: list[str], below: Sequence[list[str]] = ()) -> bool:
    """Whether evenly spaced years stand side by side, over cells that are no years."""
    places = [k for k, cell in enumerate(cells) if _YEAR.fullmatch(cell)]
    steps = {int(cells[b]) - int(cells[a]) for a, b in pairwise(places)}
    is_run = len(places) > 1 and 0 not in steps and (len(steps) == 1 or min(steps) > 0) and max(map(abs, steps)) <= 10
    others = [cell for cell in cells if cell and not _YEAR.fullmatch(cell)]
    are_years_below = sum(all(_YEAR.fullmatch(row[k]) for k in places) for row in below) > len(below) / 2
    return is_run and not any(map(looks_numeric, others)) and not are_years_below


def uncommented(cells: list[str], schema: Schema) -> list[str]:
    """NumPy writes its header as a comment."""
    if not cells[0].startswith("#") or fold(cells[0]) in wanted_names(schema) | set(map(fold, schema.layout)):
        return cells
    return cells[1:] if cells[0] == "#" else [cells[0].lstrip("# "), *cells[1:]]


def _has_numbers(row: Row) -> bool:
    return any(map(looks_numeric, row[1]))


def _is_index(rows: list[Row]) -> bool:
    return all(cells[0] == str(number) for number, (_, cells) in enumerate(rows, 1))


def header_rows(sample: list[Row], width: int, options: ReadOptions) -> list[Row]:
    """The leading rows that hold text where the records hold numbers."""
    if options.header is False:
        return []
    first, known = sample[0][1], set(map(fold, options.known))
    gaps = {*MISSING, *map(str.lower, options.missing)}
    below = [cells for _, cells in sample[1:] if len(cells) >= width]
    below = below[2:] if len(below) > 4 else below
    columns = [[row[i] for row in below if row[i].lower() not in gaps] for i in range(width)]
    numeric = [i for i, cells in enumerate(columns) if sum(map(looks_numeric, cells)) > len(cells) / 2]

    def is_text(cells: list[str], share: float) -> bool:
        present = [cells[i] for i in numeric if i < len(cells) and cells[i].lower() not in gaps]
        return sum(not looks_numeric(cell) for cell in present) > len(present) * share

    def is_new(i: int) -> bool:
        return i < len(first) and first[i] not in columns[i] and not looks_numeric(first[i])

    named = any(fold(cell) in known and is_new(i) for i, cell in enumerate(first[:width]))
    labels = [cell for cell in first if cell]
    counting = len(labels) > 3 and labels[:-1] == list(map(str, range(len(labels) - 1)))
    wordy = not numeric and sum(map(is_new, range(width))) > width / 2 and len(set(labels)) == len(labels)
    years = first[0] == ROW_NAMES or (not options.rules.earlier and _has_years(first[:width], below))
    if not (options.header or named or counting or wordy or years or is_text(first, 0.49)):
        return []
    count = 1
    while count < min(3, len(sample) - 1) and len(numeric) > 1 and is_text(sample[count][1], 0.9):
        count += 1
    return sample[:count]


def column_names(headers: list[Row], width: int, notes: list[str]) -> list[str]:
    """A second header row completes names that repeat; otherwise it holds units, and is left out."""
    rows = [(cells + [""] * width)[:width] for _, cells in headers] or [[""] * width]
    names = rows[0]
    for (line, cells), more in zip(headers[1:], rows[1:], strict=True):
        if len(set(names)) < width:
            names = [f"{above} {below}".strip() for above, below in zip(names, more, strict=True)]
            notes.append(f"joined the header in row {line} to the one above")
        else:
            notes.append(f"skipped the second header in row {line}: {preview(cells)}")
    seen: Counter[str] = Counter()
    unique = []
    for position, name in enumerate(" ".join(normalize("NFC", name).split()) for name in names):
        seen[name] += 1
        unique.append(f"column_{position}" if not name else name if seen[name] == 1 else f"{name}_{seen[name]}")
    if repeated := [name for name, count in seen.items() if name and count > 1]:
        notes.append(f"numbered the columns that share a name: {listed(repeated)}")
    return unique
