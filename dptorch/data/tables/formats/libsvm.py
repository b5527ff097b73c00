"""Reading and encoding LIBSVM files, whose features stay sparse where that pays."""

import io
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
import pyarrow as pa
import scipy.sparse as sp

from dptorch._utils.arrays import Matrix
from dptorch._utils.limits import Limits
from dptorch.data.schema import Column, Schema
from dptorch.data.tables.plan import Plan
from dptorch.data.tables.table import Table
from dptorch.data.text import decode
from dptorch.errors import InputError

_NUMBER = r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?"
_RECORD = re.compile(rf"\s*{_NUMBER}(?:\s+qid:\d+)?(?P<pairs>(?:\s+\d+:{_NUMBER})*)\s*")
_START_OF_A_RECORD = re.compile(rf"\s*{_NUMBER}\s+(qid|\d+):\S+(\s+\d+:\S+|\s*#|\s*$)")
_SAMPLE_BYTES = 200_000
_SAMPLE_LINES = 20
# A file that is wider than both of these bounds probably has a mistyped index.
_PLAUSIBLE_WIDTH = 100_000
_PLAUSIBLE_WIDTH_FOR_EACH_VALUE = 100
_MOST_CENTRED_CELLS = 20_000_000  # centring makes the matrix dense
_ROUNDING_ERROR = 1e-7  # of √(E[x²] − E[x]²) relative to the mean; a smaller value is that of a constant


@dataclass
class SparseTable(Table):
    """This table's one column holds the labels. Column j of ``matrix`` holds the values of the file's index j."""

    matrix: sp.csr_array = field(kw_only=True)

    def take(self, rows: np.ndarray) -> Self:
        """Return a table of only the rows at these positions."""
        return replace(super().take(rows), matrix=self.matrix[rows])


def is_libsvm(content: bytes) -> bool:
    """Return whether most of the first lines are a label with pairs of index and value, or a label alone."""
    opening = content[:_SAMPLE_BYTES].replace(b"\x00", b"").decode("ascii", "ignore")  # this also reads UTF-16
    lines = [line for line in opening.splitlines() if _without_comment(line)][:_SAMPLE_LINES]
    with_pairs = sum(bool(_START_OF_A_RECORD.match(line)) for line in lines)
    labels_alone = sum(len(line.split()) == 1 for line in lines)
    return with_pairs > 0 and with_pairs + labels_alone > len(lines) / 2


def _without_comment(line: str) -> str:
    return line.split("#")[0].strip()


def parse_libsvm(content: bytes, source: str, limits: Limits) -> SparseTable:
    """Return the table in a LIBSVM file, whose indices need not be in order."""
    text, _ = decode(content, source)
    limits.check("rows", text.count("\n"), source)
    numbered = enumerate(map(_without_comment, text.split("\n")), 1)
    records = {number: line for number, line in numbered if line}
    try:
        try:
            matrix, labels = _load(records.values())
        except ValueError:  # the slower way sorts the indices, or finds the row that is wrong
            matrix, labels = _load(_with_sorted_pairs(source, number, line) for number, line in records.items())
    except OverflowError:
        raise InputError(f"{source} has a feature index in the billions, past limits.columns.") from None
    if not (np.isfinite(matrix.data).all() and np.isfinite(labels).all()):
        for number, line in records.items():
            _with_sorted_pairs(source, number, line)  # which names the row of a nan or an inf
        raise InputError(f"{source} holds a number too large for float64. Correct it.")
    limits.check("columns", matrix.shape[1], source)
    note = f"{source}: {len(labels):,} rows and feature indices up to {matrix.shape[1] - 1:,} (LIBSVM)"
    lines = np.array(list(records))
    return SparseTable(source, ["label"], [pa.array(labels)], lines, notes=[note], matrix=sp.csr_array(matrix))


def _load(lines: Iterable[str]) -> tuple[sp.csr_matrix, np.ndarray]:
    from sklearn.datasets import load_svmlight_file

    return load_svmlight_file(io.BytesIO("\n".join(lines).encode()), zero_based=True)


def _with_sorted_pairs(source: str, number: int, line: str) -> str:
    """Return a record with its pairs in the order of their indices, and raise an error if it is malformed."""
    match = _RECORD.fullmatch(line)
    pairs = match["pairs"].split() if match else []
    pairs_by_index = {int(pair.split(":")[0]): pair for pair in pairs}
    if not match or len(pairs_by_index) < len(pairs):
        raise InputError(
            f"{source}, row {number}: found {_first_mistake(line)[:40]!r}. A LIBSVM row is a label, and then "
            "index:value for each index at most once. Correct the row."
        )
    label = line.split()[0]
    return " ".join([label, *(pairs_by_index[index] for index in sorted(pairs_by_index))])


def _first_mistake(line: str) -> str:
    """Return the first word of a malformed record that is not a label or a pair, as its place requires."""
    label, *pairs = line.split()
    if not _RECORD.fullmatch(label):
        return label
    return next((pair for pair in pairs if not _RECORD.fullmatch(f"0 {pair}")), "a repeat")


def infer_sparse_columns(tables: Sequence[SparseTable], plan: Plan) -> tuple[list[Column], int]:
    """Return the columns, which are named by their index, and the first index, which is 0 or 1."""
    first_index = 0 if any((table.matrix.indices == 0).any() for table in tables) else 1
    width = plan.features or max(table.matrix.shape[1] for table in tables) - first_index
    plan.limits.check("columns", width, tables[0].source)
    plan.limits.check("cells", plan.agents * width, "The agents' parameters")
    value_count = sum(table.matrix.nnz for table in tables)
    is_too_wide = width > max(_PLAUSIBLE_WIDTH_FOR_EACH_VALUE * value_count, _PLAUSIBLE_WIDTH)
    if is_too_wide and not plan.features and plan.rules.refuses_stray_indices:
        raise InputError(
            f"{tables[0].source} has indices up to {width:,}, and hardly any values. Correct the largest index, or "
            "confirm the width with data.features."
        )
    indices = range(first_index, first_index + width)
    if not plan.standard:
        return [Column(str(index)) for index in indices], first_index
    matrix = sp.vstack([_resized(table, indices.stop) for table in tables], format="csr")[:, first_index:]
    centers, scales = _centers_and_scales(matrix)
    entries = zip(indices, centers.tolist(), scales.tolist(), strict=True)
    return [Column(str(index), center=center, scale=scale) for index, center, scale in entries], first_index


def _centers_and_scales(matrix: sp.csr_array) -> tuple[np.ndarray, np.ndarray]:
    """Return each column's mean and standard deviation. A large matrix is scaled but not centred."""
    means = matrix.mean(axis=0)
    variances = (matrix.multiply(matrix).mean(axis=0) - means**2).clip(min=0)
    standard_deviations = np.sqrt(variances)
    scales = np.where(standard_deviations > _ROUNDING_ERROR * np.abs(means), standard_deviations, 1.0)
    row_count, width = matrix.shape
    centers = means if row_count * width <= _MOST_CENTRED_CELLS else np.zeros(width)
    return centers, scales


def _resized(table: SparseTable, width: int) -> sp.csr_array:
    """Return a copy of the table's matrix, cut or padded to ``width`` columns."""
    matrix = table.matrix.copy()
    matrix.resize(matrix.shape[0], width)
    return matrix


def encode_sparse(table: SparseTable, schema: Schema, limits: Limits, notes: list[str]) -> Matrix:
    """Return the features that the schema lists. They stay sparse unless the schema centres them."""
    if not all(column.name.isdigit() and column.type == "number" for column in schema.columns):
        raise InputError(f"{table.source} is a LIBSVM file, and the schema describes a table. Use one format.")
    indices = [int(column.name) for column in schema.columns]
    limits.check("columns", max(indices), "The schema")
    matrix = _resized(table, max(indices) + 1)[:, indices]
    ignored = table.matrix.nnz - matrix.nnz
    if ignored:
        notes.append(f"{table.source}: ignored {ignored:,} values whose indices the schema does not list")
    centers, scales = schema.affine()
    if centers.any():
        limits.check("cells", matrix.shape[0] * len(indices), f"Centred, {table.source}")
        return (matrix.toarray() - centers) / scales
    matrix.data /= scales[matrix.indices]
    return matrix
