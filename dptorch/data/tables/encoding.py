"""From a table and a schema to a matrix of features: imputation, standardisation and one-hot encoding."""

import numpy as np
import scipy.sparse as sp

from dptorch._utils.arrays import Matrix
from dptorch._utils.limits import Limits
from dptorch.data.schema import Column, Schema
from dptorch.data.tables.alignment import aligned, locate
from dptorch.data.tables.cells.categories import category_codes
from dptorch.data.tables.cells.dates import read_dates
from dptorch.data.tables.cells.numbers import read_numbers, without_unit
from dptorch.data.tables.formats.libsvm import SparseTable, encode_sparse
from dptorch.data.tables.table import Table
from dptorch.errors import listed

_REMEDY = (
    "Correct it, name it in data.missing, or leave the column out. "
    'A column of labels needs the type "category" in a schema, or data.categorical with data.schema=private.'
)
# Sparse storage pays for a matrix of at least so many cells, if few of them are filled.
_FEWEST_SPARSE_CELLS = 100_000
_FEATURES_FOR_EACH_COLUMN = 5  # a table's column fills one cell in each row
_HIGHEST_SPARSE_DENSITY = 0.25
_FEW_UNLISTED_CELLS = 10  # so many get no warning, even in a short table


def encode(table: Table, schema: Schema, limits: Limits, notes: list[str], mark: str | None = None) -> Matrix:
    """Return the features of a table's rows, as (rows, features), and add to ``notes`` what was imputed or ignored.

    ``mark`` fixes the decimal mark, which is otherwise detected. The matrix is sparse if it is mostly indicators.
    """
    if isinstance(table, SparseTable):
        return encode_sparse(table, schema, limits, notes)
    table = aligned(table, schema.layout, schema.target.name)
    row_count = len(table)
    width = len(schema.features)
    is_sparse = _is_mostly_indicators(schema, row_count)
    stored_width = len(schema.columns) if is_sparse else width
    limits.check("columns", width, f"Encoded, {table.source}")
    limits.check("cells", row_count * stored_width, f"Encoded, {table.source}")

    values, indices = _entries(table, schema, notes, mark)
    if all(column.is_numeric for column in schema.columns):
        return np.ascontiguousarray(values.T)
    index_type = np.int32 if values.size <= np.iinfo(np.int32).max else np.int64
    row_starts = np.arange(row_count + 1, dtype=index_type) * len(schema.columns)
    matrix = sp.csr_array((values.T.ravel(), indices.T.ravel(), row_starts), shape=(row_count, width))
    matrix.eliminate_zeros()
    return matrix if is_sparse else matrix.toarray()


def _entries(table: Table, schema: Schema, notes: list[str], mark: str | None) -> tuple[np.ndarray, np.ndarray]:
    """Return the value of each cell and the index of the feature that it sets, both as (columns, rows)."""
    shape = (len(schema.columns), len(table))
    values = np.empty(shape)
    indices = np.empty(shape, dtype=np.int32)
    last_feature = len(schema.features) - 1
    positions = locate(table, [column.name for column in schema.columns])
    missing = {}
    unlisted = {}
    first_feature = 0
    for number, (column, position) in enumerate(zip(schema.columns, positions, strict=True)):
        missing[column.name] = table.columns[position].null_count
        if column.is_numeric:
            values[number] = _scaled(table, position, column, mark)
            indices[number] = first_feature
        else:
            codes = category_codes(table, position, column, schema.matching)
            values[number] = codes >= 0
            # A cell that sets no indicator has the value 0, but still needs a valid index.
            indices[number] = np.minimum(first_feature + codes.clip(min=0), last_feature)
            unlisted[column.name] = int((codes < 0).sum()) - missing[column.name]
        first_feature += len(column.features)
    notes += _notes(table, missing, unlisted)
    return values, indices


def _scaled(table: Table, position: int, column: Column, mark: str | None) -> np.ndarray:
    """Return a column of numbers or dates, imputed, centred and scaled."""
    if column.type == "date":
        values = read_dates(table, position, column.day_first)
    else:
        remedy = f"{_REMEDY} A private run guesses no data.header or data.decimal." if mark else _REMEDY
        values = read_numbers(without_unit(table, position, column.unit), position, remedy, mark)
    with np.errstate(over="ignore"):
        return (np.where(np.isnan(values), column.fill, values) - column.center) / column.scale


def _notes(table: Table, missing: dict[str, int], unlisted: dict[str, int]) -> list[str]:
    """Return notes on the counts, by column, of missing cells and of categories that the schema does not list."""
    notes = []
    for what, counts in (("missing cells, filled", missing), ("unlisted categories, left at 0", unlisted)):
        shown = [f"{name} ({count:,})" for name, count in counts.items() if count]
        if shown:
            notes.append(f"{table.source}: {what}: {listed(shown)}")
    lost = [name for name, count in unlisted.items() if count > max(len(table) / 2, _FEW_UNLISTED_CELLS)]
    if lost:
        notes.append(f"Warning: in {table.source}, most cells of {listed(lost)} are none of the schema's categories")
    return notes


def _is_mostly_indicators(schema: Schema, row_count: int) -> bool:
    width = len(schema.features)
    return row_count * width >= _FEWEST_SPARSE_CELLS and width > _FEATURES_FOR_EACH_COLUMN * len(schema.columns)


def cheapest_storage(features: Matrix, schema: Schema, is_private: bool) -> Matrix:
    """Return the features as a dense or a sparse matrix, whichever is faster to multiply.

    Both give the same products up to rounding. In a private run the choice does not depend on the records' values.
    """
    if isinstance(features, np.ndarray):
        return sp.csr_array(features) if _is_mostly_indicators(schema, len(features)) else features
    cells = features.shape[0] * features.shape[1]
    is_dense = not is_private and features.nnz > _HIGHEST_SPARSE_DENSITY * cells
    return features.toarray() if cells < _FEWEST_SPARSE_CELLS or is_dense else features
