"""The names that columns get from a header, and the search for the header that holds a schema's names."""

import re
from collections import Counter
from unicodedata import normalize

from dptorch.data.schema import Schema
from dptorch.data.tables.table import Row, fold
from dptorch.errors import listed

ROW_NAMES = "(row names)"
"""The heading that is supplied for the names of the rows, to which R gives none."""


def preview(cells: list[str]) -> str:
    """Return the start of a row, for a message."""
    return repr(" ".join(filter(None, cells))[:50])


def column_names(headers: list[Row], width: int, notes: list[str]) -> list[str]:
    """Return a name for each of ``width`` columns. Repeated names are numbered, and empty ones get their position.

    A further row of the header completes names that repeat. Otherwise it holds units, and is left out.
    """
    rows = [(cells + [""] * width)[:width] for _, cells in headers]
    headings = rows[0] if rows else [""] * width
    for (line, cells), further in zip(headers[1:], rows[1:], strict=True):
        if len(set(headings)) < width:
            headings = [f"{above} {below}".strip() for above, below in zip(headings, further, strict=True)]
            notes.append(f"joined the header in row {line} to the one above")
        else:
            notes.append(f"skipped the second header in row {line}: {preview(cells)}")

    seen: Counter[str] = Counter()
    names = []
    for position, heading in enumerate(headings):
        name = " ".join(normalize("NFC", heading).split())
        seen[name] += 1
        if not name:
            name = f"column_{position}"
        elif seen[name] > 1:
            name = f"{name}_{seen[name]}"
        names.append(name)
    repeated = [name for name, count in seen.items() if name and count > 1]
    if repeated:
        notes.append(f"numbered the columns that share a name: {listed(repeated)}")
    return names


def wanted_names(schema: Schema) -> set[str]:
    """Return the folded names that a header must hold. There are none if the schema's columns had no headings."""
    return {fold(name) for name in schema.names if not re.fullmatch(r"column_\d+", name)}


def find_header(sample: list[Row], schema: Schema) -> int | None:
    """Return the position of the first row that holds all the schema's names, if there is one."""
    wanted = wanted_names(schema)
    if not wanted:
        return None
    for position, (line, cells) in enumerate(sample):
        without_comment_signs = [cell.lstrip("# ") for cell in cells]
        names = column_names([(line, without_comment_signs)], len(cells), [])
        if wanted <= set(map(fold, [*names, *cells])):
            return position
    return None


def uncommented(cells: list[str], schema: Schema) -> list[str]:
    """Return a header without the ``#`` that NumPy puts before it, unless that is part of a name in the schema."""
    opening = cells[0]
    if not opening.startswith("#") or fold(opening) in wanted_names(schema) | set(map(fold, schema.layout)):
        return cells
    if opening == "#":
        return cells[1:]
    return [opening.lstrip("# "), *cells[1:]]
