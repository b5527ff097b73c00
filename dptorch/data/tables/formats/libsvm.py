"""LIBSVM files. Sparse features stay sparse where that pays."""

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
_LINE = re.compile(rf"\s*{_NUMBER}(?:\s+qid:\d+)?((?:\s+\d+:{_NUMBER})*)\s*")
_WIDE = 100_000
_SMALL = 20_000_000  # cells that may be made dense for centring


@dataclass
class SparseTable(Table):
    """The labels as a table's one column. ``matrix`` has column j for the file's index j."""

    matrix: sp.csr_array = field(kw_only=True)

    def take(self, rows: np.ndarray) -> Self:
        return replace(super().take(rows), matrix=self.matrix[rows])


def is_libsvm(content: bytes) -> bool:
    opening = content[:200_000].replace(b"\x00", b"").decode("ascii", "ignore")
    lines = [line for line in opening.splitlines() if line.split("#")[0].strip()][:20]
    pairs = sum(bool(re.match(rf"\s*{_NUMBER}\s+(qid|\d+):\S+(\s+\d+:\S+|\s*#|\s*$)", line)) for line in lines)
    return pairs > 0 and pairs + sum(len(line.split()) == 1 for line in lines) > len(lines) / 2


def parse_libsvm(content: bytes, source: str, limits: Limits) -> SparseTable:
    from sklearn.datasets import load_svmlight_file

    text, _ = decode(content, source)
    limits.check("rows", text.count("\n"), source)
    numbered = [(n, cut) for n, line in enumerate(text.split("\n"), 1) if (cut := line.split("#")[0].strip())]

    def load(lines: Iterable[str]) -> tuple[sp.csr_matrix, np.ndarray]:
        return load_svmlight_file(io.BytesIO("\n".join(lines).encode()), zero_based=True)

    try:
        try:
            matrix, labels = load(line for _, line in numbered)
        except ValueError:
            matrix, labels = load(_sorted_pairs(source, *line) for line in numbered)
    except OverflowError:
        raise InputError(f"{source} has a feature index in the billions, past limits.columns.") from None
    if not (np.isfinite(matrix.data).all() and np.isfinite(labels).all()):
        for number, line in numbered:
            _sorted_pairs(source, number, line)
        raise InputError(f"{source} holds a number too large for float64. Correct it.")
    limits.check("columns", matrix.shape[1], source)
    note = f"{source}: {len(labels):,} rows and feature indices up to {matrix.shape[1] - 1:,} (LIBSVM)"
    lines = np.array([number for number, _ in numbered])
    return SparseTable(source, ["label"], [pa.array(labels)], lines, notes=[note], matrix=sp.csr_array(matrix))


def _sorted_pairs(source: str, number: int, line: str) -> str:
    match = _LINE.fullmatch(line)
    pairs = match[1].split() if match else []
    by_index = {int(pair.split(":")[0]): pair for pair in pairs}
    if not match or len(by_index) < len(pairs):
        words = line.split()
        wrong = next((w for i, w in enumerate(words) if not _LINE.fullmatch(f"0 {w}" if i else w)), "a repeat")
        raise InputError(
            f"{source}, row {number}: found {wrong[:40]!r}. A LIBSVM row is a label, and then index:value for "
            "each index at most once. Correct the row."
        )
    return " ".join([line.split()[0], *(by_index[index] for index in sorted(by_index))])


def infer_sparse_columns(tables: Sequence[SparseTable], plan: Plan) -> tuple[list[Column], int]:
    """The columns, named by their index, and the first index. A large matrix is scaled but not centred."""
    first = 0 if any((table.matrix.indices == 0).any() for table in tables) else 1
    width, standard = plan.features or max(table.matrix.shape[1] for table in tables) - first, plan.standard
    plan.limits.check("columns", width, tables[0].source)
    plan.limits.check("cells", plan.agents * width, "The agents' parameters")
    if not plan.features and not plan.rules.earlier and width > max(100 * sum(t.matrix.nnz for t in tables), _WIDE):
        raise InputError(
            f"{tables[0].source} has indices up to {width:,}, and hardly any values. Correct the largest index, or "
            "confirm the width with data.features."
        )
    matrix = sp.vstack([_resized(table, first + width) for table in tables], format="csr")[:, first:]
    centers, scales = np.zeros(width), np.ones(width)
    if standard:
        means = matrix.mean(axis=0)
        deviations = np.sqrt((matrix.multiply(matrix).mean(axis=0) - means**2).clip(min=0))
        scales = np.where(deviations > 1e-7 * np.abs(means), deviations, 1.0)
        centers = means if matrix.shape[0] * width <= _SMALL else centers
    pairs = enumerate(zip(centers.tolist(), scales.tolist(), strict=True), first)
    return [Column(str(index), center=center, scale=scale) for index, (center, scale) in pairs], first


def _resized(table: SparseTable, width: int) -> sp.csr_array:
    matrix = table.matrix.copy()
    matrix.resize(matrix.shape[0], width)
    return matrix


def encode_sparse(table: SparseTable, schema: Schema, limits: Limits, notes: list[str]) -> Matrix:
    if not all(column.name.isdigit() and column.type == "number" for column in schema.columns):
        raise InputError(f"{table.source} is a LIBSVM file, and the schema describes a table. Use one format.")
    indices = [int(column.name) for column in schema.columns]
    limits.check("columns", max(indices), "The schema")
    matrix = _resized(table, max(indices) + 1)[:, indices]
    if ignored := table.matrix.nnz - matrix.nnz:
        notes.append(f"{table.source}: ignored {ignored:,} values whose indices the schema does not list")
    centers, scales = schema.affine()
    if centers.any():
        limits.check("cells", matrix.shape[0] * len(indices), f"Centred, {table.source}")
        return (matrix.toarray() - centers) / scales
    matrix.data /= scales[matrix.indices]
    return matrix
