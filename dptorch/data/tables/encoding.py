"""From a table and a schema to a matrix of features: imputation, standardisation and one-hot encoding."""

import numpy as np
import scipy.sparse as sp

from dptorch._utils.arrays import Matrix
from dptorch._utils.limits import Limits
from dptorch.data.formulas.terms import Term
from dptorch.data.schema import Column, Schema
from dptorch.data.tables.alignment import aligned
from dptorch.data.tables.formats.libsvm import SparseTable, encode_sparse
from dptorch.data.tables.table import Table
from dptorch.data.tables.table_cells import TableCells
from dptorch.errors import InputError, listed

# Sparse storage pays for a matrix of at least so many cells, if few of them are filled.
_FEWEST_SPARSE_CELLS = 100_000
_FEATURES_FOR_EACH_COLUMN = 5  # a table's column fills one cell in each row
_HIGHEST_SPARSE_DENSITY = 0.25


def encode(table: Table, schema: Schema, limits: Limits, notes: list[str], mark: str | None = None) -> Matrix:
    """Return the features of a table's rows, as (rows, features), and add to ``notes`` what was imputed or ignored.

    ``mark`` fixes the decimal mark, which is otherwise detected. The matrix is sparse if it is mostly indicators.
    """
    if isinstance(table, SparseTable):
        return encode_sparse(table, schema, limits, notes)
    table = aligned(table, schema.layout, schema.target.name)
    groups = schema.terms(limits) or schema.columns
    row_count = len(table)
    width = len(schema.features)
    is_sparse = _is_mostly_indicators(schema, row_count)
    limits.check("columns", width, f"Encoded, {table.source}")
    limits.check("cells", row_count * (len(groups) if is_sparse else width), f"Encoded, {table.source}")

    cells = TableCells(table, schema, mark)
    values, indices = _entries(cells, schema)
    notes += cells.notes()
    if all(isinstance(group, Column) and group.is_numeric for group in groups):
        return np.ascontiguousarray(values.T)
    index_type = np.int32 if values.size <= np.iinfo(np.int32).max else np.int64
    row_starts = np.arange(row_count + 1, dtype=index_type) * len(groups)
    matrix = sp.csr_array((values.T.ravel(), indices.T.ravel(), row_starts), shape=(row_count, width))
    matrix.eliminate_zeros()
    return matrix if is_sparse else matrix.toarray()


def _entries(cells: TableCells, schema: Schema) -> tuple[np.ndarray, np.ndarray]:
    """Return the value that each column or term gives a row, and the index of its feature, both as (groups, rows)."""
    groups = schema.groups
    shape = (len(groups), len(cells.table))
    values = np.empty(shape)
    indices = np.empty(shape, dtype=np.int32)
    last_feature = len(schema.features) - 1
    first_feature = 0
    for number, group in enumerate(groups):
        numbers, positions = _numbers_and_positions(group, cells)
        if numbers is None:
            values[number] = 1.0
        else:
            center, scale = schema.scaling_of(group)
            with np.errstate(over="ignore"):
                values[number] = (numbers - center) / scale
            if schema.bound is not None:
                values[number].clip(-schema.bound, schema.bound, out=values[number])
        indices[number] = first_feature
        if positions is not None:
            values[number, positions < 0] = 0.0
            # A row that sets no feature has the value 0, but still needs a valid index.
            indices[number] = np.minimum(first_feature + positions.clip(min=0), last_feature)
        first_feature += len(group.features)
    return values, indices


def _numbers_and_positions(group: Column | Term, cells: TableCells) -> tuple[np.ndarray | None, np.ndarray | None]:
    """Return each row's unscaled number, and which of the group's features it sets. Either is None if there is none."""
    if isinstance(group, Column):
        return (cells(group), None) if group.is_numeric else (None, cells(group))
    table = cells.table
    positions = group.positions(cells, len(table))
    if not group.has_numbers:
        return None, positions
    products = group.products(cells, len(table))
    is_undefined = ~np.isfinite(products)
    if is_undefined.any():
        raise InputError(
            f"{table.source}: the formula's {group.name[:60]} is not a finite number in row "
            f"{listed(table.lines[is_undefined])}. Correct such rows, or choose another transform."
        )
    return products, positions


def _is_mostly_indicators(schema: Schema, row_count: int) -> bool:
    width = len(schema.features)
    return row_count * width >= _FEWEST_SPARSE_CELLS and width > _FEATURES_FOR_EACH_COLUMN * len(schema.groups)


def cheapest_storage(features: Matrix, schema: Schema, is_private: bool) -> Matrix:
    """Return the features as a dense or a sparse matrix, whichever is faster to multiply.

    Both give the same products up to rounding. In a private run the choice does not depend on the records' values.
    """
    if isinstance(features, np.ndarray):
        return sp.csr_array(features) if _is_mostly_indicators(schema, len(features)) else features
    cells = features.shape[0] * features.shape[1]
    is_dense = not is_private and features.nnz > _HIGHEST_SPARSE_DENSITY * cells
    return features.toarray() if cells < _FEWEST_SPARSE_CELLS or is_dense else features
