"""When two cells are the same category. Training and prediction share this rule."""

import re
from collections import Counter
from unicodedata import normalize

import numpy as np

from dptorch.data.columns import MISSING_LEVEL, UNLISTED_LEVEL, Column, category_key
from dptorch.data.tables.cells.labels import canonical, distinct
from dptorch.data.tables.table import Places, Table, fold

_UNLISTED = -1
_COMBINING_ACCENTS = "[\u0300-\u036f]"


def spellings(table: Table, column: int) -> tuple[list[str], np.ndarray]:
    """Return a column's different cells as they are written, and each row's position among them (−1 if missing)."""
    if not table.is_text(column):
        return distinct(table, column)
    encoded = table.columns[column].dictionary_encode()
    return encoded.dictionary.to_pylist(), encoded.indices.fill_null(-1).to_numpy()


def column_text(table: Table, column: int) -> list[str]:
    """Return each row's cell in a column as it is written, with an empty text for a missing one."""
    cells, positions = spellings(table, column)
    return np.array([*cells, ""], dtype=object)[positions].tolist()


def grouped_spellings(places: Places) -> list[list[str]]:
    """Return the spellings of each of a column's categories, the commonest first."""
    counts: Counter[str] = Counter()
    for table, column in places:
        cells, positions = spellings(table, column)
        occurrences = np.bincount(positions[positions >= 0], minlength=len(cells))
        counts.update(dict(zip(cells, occurrences.tolist(), strict=True)))
    groups: dict[str, list[str]] = {}
    for cell in sorted(counts, key=lambda cell: (-counts[cell], cell)):
        groups.setdefault(category_key(cell), []).append(cell)
    return list(groups.values())


def first_alike(categories: list[str]) -> tuple[str, ...]:
    """Return the first two categories that differ only in accents, the width of letters or a closing full stop."""
    seen: dict[str, str] = {}
    for category in categories:
        bare = re.sub(_COMBINING_ACCENTS, "", normalize("NFKD", category_key(category))).rstrip(".")
        if bare in seen:
            return seen[bare], category
        seen[bare] = category
    return ()


def category_codes(table: Table, position: int, column: Column, matching: str) -> np.ndarray:
    """Return each row's position among the column's categories, or −1 if its cell is missing or unlisted.

    ``matching`` is the schema's, ``exact`` or ``loose``.
    """
    if matching == "loose":
        cells, positions = distinct(table, position)
        cell_codes = _loose_codes(cells, column)
    else:
        cells, positions = spellings(table, position)
        cell_codes = _exact_codes(cells, column)
    codes = np.array([*cell_codes, _UNLISTED])[positions]
    if UNLISTED_LEVEL in column.categories:
        codes[(codes == _UNLISTED) & (positions >= 0)] = column.categories.index(UNLISTED_LEVEL)
    if MISSING_LEVEL in column.categories:
        codes[positions < 0] = column.categories.index(MISSING_LEVEL)
    return codes


def _exact_codes(cells: list[str], column: Column) -> list[int]:
    codes = {category_key(category): code for code, category in enumerate(column.categories)}
    keys = map(category_key, cells)
    if column.type == "hashed":
        keys = map(column.bucket, keys)
    return [codes.get(key, _UNLISTED) for key in keys]


def _loose_codes(cells: list[str], column: Column) -> list[int]:
    """Match numbers by their value, and other cells as they are written or else by their folded form."""
    codes = {fold(category): code for code, category in enumerate(column.categories)}
    codes |= {canonical(category): code for code, category in enumerate(column.categories)}
    return [codes.get(cell, codes.get(fold(cell), _UNLISTED)) for cell in cells]
