"""Detecting, without a schema, which of a file's first rows are titles and which are its header."""

import re
from collections.abc import Sequence
from itertools import pairwise

from dptorch.data.tables.cells.numbers import looks_numeric
from dptorch.data.tables.column_names import ROW_NAMES
from dptorch.data.tables.rules import MISSING
from dptorch.data.tables.table import ReadOptions, Row, fold

_YEAR = re.compile(r"(1[89]|2[01])\d\d")
_LONGEST_STEP_IN_YEARS = 10  # as between two censuses
_MOST_CELLS_OF_A_TITLE = 3
_MOST_HEADER_ROWS = 3
# A row is a header if more than this share of its cells above numeric columns is text. Half is enough for the first
# row. A further one, such as a row of units, needs more, as it could be a record with remarks in it.
_TEXT_IN_A_FIRST_HEADER = 0.49
_TEXT_IN_A_FURTHER_HEADER = 0.9


def count_titles(sample: list[Row], width: int, options: ReadOptions) -> int:
    """Return how many of the leading rows are titles or comments. The last row of the sample never is.

    The row after them is repaired in place if it is a header that NumPy has commented out, or that lacks a cell.
    """
    known = set(map(fold, options.known))
    rows = [cells for _, cells in sample]
    for count, cells in enumerate(rows[:-1]):
        below = rows[count + 1 :]
        if _is_commented_header(cells, below[0], width):
            cells[:] = cells[1:] if len(cells) > width else [cells[0].lstrip("# ") or "#", *cells[1:]]
            return count
        if _is_comment(cells, width):
            continue
        if options.rules.finds_row_names and options.header is not False and _is_one_short(cells, below, width):
            rows_end_in_a_delimiter = not any(row[-1] for row in below)
            cells[:] = [*cells, ""] if rows_end_in_a_delimiter else [ROW_NAMES, *cells]
            return count
        cells[:] = options.rules.leading_row(cells, below, width)
        if _starts_the_table(cells, below[0], width, known):
            return count
    return len(sample) - 1


def _is_commented_header(cells: list[str], next_row: list[str], width: int) -> bool:
    """Return whether a row is a header as NumPy writes it: the last comment, with a cell for each column."""
    if not cells[0].startswith("#") or cells == ["#"]:
        return False
    headings = cells[1:] if cells[0] == "#" else cells
    return len(headings) == width and not next_row[0].startswith("#") and _has_numbers(next_row)


def _is_comment(cells: list[str], width: int) -> bool:
    """Return whether a row is a comment. A lone ``#`` in a full row is the heading of a column of numbers."""
    is_heading = cells[0] == "#" and len(cells) == width
    return cells[0].startswith("#") and not is_heading and not looks_numeric(cells[-1])


def _starts_the_table(cells: list[str], next_row: list[str], width: int, known: set[str]) -> bool:
    """Return whether a row is the header or the first record, and so no title. ``known`` are folded column names."""
    filled = [cell for cell in cells if cell]
    if sum(map(looks_numeric, filled)) > len(filled) / 2:
        return True
    if len(cells) >= width and known & set(map(fold, filled)):
        return True
    if len(filled) > max(width / 2, _MOST_CELLS_OF_A_TITLE) and _has_numbers(next_row):
        return True
    has_few_cells = len(filled) <= min(width / 2, _MOST_CELLS_OF_A_TITLE)
    looks_like_a_title = has_few_cells and (cells[0] or width > _MOST_CELLS_OF_A_TITLE)
    fits_the_width = len(cells) >= width and not any(cells[width:])
    return fits_the_width and not looks_like_a_title


def _has_numbers(cells: list[str]) -> bool:
    return any(map(looks_numeric, cells))


def _is_one_short(cells: list[str], below: list[list[str]], width: int) -> bool:
    """Return whether a row is a header that lacks one cell, as when R gives the row names no heading.

    A title would be followed by a header. This is followed by a record, which has numbers or shares a cell with others.
    """
    first = below[0]
    if not (len(cells) == width - 1 >= 2 and len(first) == width):
        return False
    if not all(cells) or (_has_numbers(cells) and not _has_years(cells)):
        return False
    if _has_numbers(first):
        return True
    others = [row for row in below[1:] if len(row) == width]
    return any(cell and cell == row[column] for row in others for column, cell in enumerate(first))


def _has_years(cells: list[str], below: Sequence[list[str]] = ()) -> bool:
    """Return whether a row's only numbers are a run of years, above cells that are mostly not years."""
    columns = [column for column, cell in enumerate(cells) if _YEAR.fullmatch(cell)]
    steps = {int(cells[right]) - int(cells[left]) for left, right in pairwise(columns)}
    if not steps or 0 in steps or max(map(abs, steps)) > _LONGEST_STEP_IN_YEARS:
        return False
    is_even_or_rising = len(steps) == 1 or min(steps) > 0
    others = [cell for cell in cells if not _YEAR.fullmatch(cell)]
    rows_of_years = sum(all(_YEAR.fullmatch(row[column]) for column in columns) for row in below)
    return is_even_or_rising and not _has_numbers(others) and rows_of_years <= len(below) / 2


def header_rows(sample: list[Row], width: int, options: ReadOptions) -> list[Row]:
    """Return the rows of the header, which lead the sample. Mostly they hold text where the records hold numbers."""
    if options.header is False:
        return []
    records = _Records(sample, width, options)
    if not (options.header or _is_header(sample[0][1], records, options)):
        return []
    count = 1
    most = min(_MOST_HEADER_ROWS, len(sample) - 1) if len(records.numeric) > 1 else 1
    while count < most and records.is_text(sample[count][1], _TEXT_IN_A_FURTHER_HEADER):
        count += 1
    return sample[:count]


class _Records:
    """These are the sampled rows that are surely records, with which a possible header is compared."""

    def __init__(self, sample: list[Row], width: int, options: ReadOptions) -> None:
        self.width = width
        self.markers = {*MISSING, *map(str.lower, options.missing)}
        self.rows = [cells for _, cells in sample[1:] if len(cells) >= width]
        further_headers = _MOST_HEADER_ROWS - 1
        if len(self.rows) > 2 * further_headers:  # enough rows remain without those that could belong to the header
            self.rows = self.rows[further_headers:]
        self.columns = [self._present([row[column] for row in self.rows]) for column in range(width)]
        self.numeric = [
            column for column, cells in enumerate(self.columns) if sum(map(looks_numeric, cells)) > len(cells) / 2
        ]

    def _present(self, cells: list[str]) -> list[str]:
        return [cell for cell in cells if cell.lower() not in self.markers]

    def is_text(self, cells: list[str], share: float) -> bool:
        """Return whether more than this share of a row's cells in the numeric columns is text."""
        present = self._present([cells[column] for column in self.numeric if column < len(cells)])
        return sum(not looks_numeric(cell) for cell in present) > len(present) * share

    def new_texts(self, cells: list[str]) -> list[str]:
        """Return a row's cells that are not numbers, and that no record has in the same column."""
        pairs = zip(cells, self.columns, strict=False)
        return [cell for cell, column in pairs if cell not in column and not looks_numeric(cell)]


def _is_header(cells: list[str], records: _Records, options: ReadOptions) -> bool:
    """Return whether the first row after the titles shows any of the signs of a header."""
    if cells[0] == ROW_NAMES or records.is_text(cells, _TEXT_IN_A_FIRST_HEADER):
        return True
    new_texts = records.new_texts(cells)
    if set(map(fold, new_texts)) & set(map(fold, options.known)):
        return True
    headings = [cell for cell in cells if cell]
    # pandas calls unnamed columns 0, 1, 2 and so on, and a named target may follow them.
    if len(headings) > 3 and headings[:-1] == list(map(str, range(len(headings) - 1))):
        return True
    are_all_different = len(set(headings)) == len(headings)
    if not records.numeric and len(new_texts) > records.width / 2 and are_all_different:
        return True
    return options.rules.finds_headers_of_years and _has_years(cells[: records.width], records.rows)
