"""The Arrow arrays in which a table keeps its cells: trimmed text or numbers, with null for a missing cell."""

import re
from collections.abc import Iterator, Sequence
from itertools import islice
from unicodedata import normalize

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dptorch._utils.limits import Limits
from dptorch.data.tables.table import Row, Table
from dptorch.errors import InputError

_BLANKS = " \t\n\u00a0\u200b\ufeff"  # with the no-break space, the zero-width space and the byte-order mark
_CELLS_IN_A_BATCH = 500_000  # Python's strings take several times the memory of Arrow's


def text_column(cells: Sequence[str] | pa.Array) -> pa.Array:
    """Return the cells as an array of text that is trimmed, and in composed Unicode form."""
    column = pc.utf8_trim(pa.array(cells, pa.string()), _BLANKS)
    if pc.all(pc.string_is_ascii(column)).as_py():
        return column
    composed = [cell and normalize("NFC", cell).replace("\u00a0", " ") for cell in column.to_pylist()]
    return pa.array(composed, pa.string())


def columns_of(source: str, records: Iterator[Row], width: int, limits: Limits) -> tuple[list[pa.Array], np.ndarray]:
    """Return the columns of records that have ``width`` cells each, and the records' numbers in their file."""
    batch_size = max(_CELLS_IN_A_BATCH // width, 1)
    batches: list[list[pa.Array]] = []
    lines: list[int] = []
    while batch := list(islice(records, batch_size)):
        lines += [line for line, _ in batch]
        limits.check("rows", len(lines), source)
        transposed = zip(*(cells for _, cells in batch), strict=True)
        batches.append([text_column(cells) for cells in transposed])
    if not lines:
        raise InputError(f"{source} has a header and no records. Check the path, or set data.header=false.")
    return [pa.concat_arrays(parts) for parts in zip(*batches, strict=True)], np.array(lines)


def with_missing_cells(table: Table, markers: Sequence[str]) -> Table:
    """Set each cell to null that is empty, or one of the ``markers`` in any letter case, and return the table.

    A marker such as −99 also stands for −99.0.
    """
    numbers = [float(marker) for marker in markers if re.fullmatch(r"-?\d+(\.\d+)?", marker)]
    texts = ["", *map(str.lower, markers)]
    for number in numbers:
        if number.is_integer():
            texts += [f"{number:.0f}{decimals}" for decimals in (".0", ".00", ",0")]

    def is_missing(cells: pa.Array) -> pa.Array:
        if pa.types.is_string(cells.type):
            return pc.is_in(pc.utf8_lower(cells), pa.array(texts))
        return pc.is_in(cells, pa.array(numbers, pa.float64()))

    table.columns = [pc.if_else(is_missing(cells), None, cells) for cells in table.columns]
    return table
