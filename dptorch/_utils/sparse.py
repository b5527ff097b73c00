"""Products of sparse matrices with dense tensors, with little overhead for each call."""

import sys
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from dptorch._utils.arrays import MatrixLike

# This routine is private to scipy. If it moves, ``_product`` falls back on the public operator.
_csr_matvecs = getattr(sys.modules.get("scipy.sparse._sparsetools"), "csr_matvecs", None)

# A tiny matrix times very wide rows takes one pass over memory as a dense product.
_WIDE_COLUMNS = 1 << 18
_FEW_ROWS = 16


def _product(matrix: Any, dense: np.ndarray) -> np.ndarray:
    """Return ``matrix @ dense`` for a CSR matrix.

    scipy's checks take several times as long as a small product, so the usual case goes straight to its routine.
    """
    shape = matrix.shape
    if _csr_matvecs is None or dense.ndim != 2 or len(dense) != shape[1] or dense.shape[1] == 1:
        return matrix @ dense
    result = np.zeros((shape[0], dense.shape[1]), dense.dtype)
    _csr_matvecs(*shape, dense.shape[1], matrix.indptr, matrix.indices, matrix.data, dense.ravel(), result.ravel())
    return result


class SparseMatrix:
    """A fixed sparse matrix that multiplies tensors: ``matrix @ tensor``. No gradient flows through it on the CPU.

    There scipy does the product, with a third of torch's overhead for each call.
    """

    def __init__(self, matrix: MatrixLike) -> None:
        self.matrix = sp.csr_array(matrix).sorted_indices()
        self._copies: dict[tuple[torch.dtype, torch.device], sp.csr_array | Tensor] = {}

    def __reduce__(self) -> tuple[type["SparseMatrix"], tuple[sp.csr_array]]:
        """Leave out the converted copies, since torch cannot deep-copy a CSR tensor."""
        return type(self), (self.matrix,)

    def __matmul__(self, dense: Tensor) -> Tensor:
        if dense.shape[-1] > _WIDE_COLUMNS and dense.dim() == 2 and max(self.matrix.shape) <= _FEW_ROWS:
            return torch.as_tensor(self.matrix.toarray()).to(dense) @ dense
        key = (dense.dtype, dense.device)
        if key not in self._copies:
            self._copies[key] = self._convert(dense)
        matrix = self._copies[key]
        if not dense.is_cpu:
            return matrix @ dense
        if dense.requires_grad:
            dense = dense.detach()
        return torch.from_numpy(_product(matrix, dense.numpy()))

    def _convert(self, like: Tensor) -> sp.csr_array | Tensor:
        """Return the matrix in the dtype of ``like``: scipy's for the CPU, and torch's for any other device."""
        if like.is_cpu:
            return self.matrix.astype(like.detach().numpy().dtype, copy=False)
        row_starts = torch.as_tensor(self.matrix.indptr, device=like.device)
        columns = torch.as_tensor(self.matrix.indices, device=like.device)
        values = torch.as_tensor(self.matrix.data, device=like.device)
        return torch.sparse_csr_tensor(row_starts, columns, values.to(like.dtype), self.matrix.shape)


class Reweighted:
    """A sparse matrix whose sparsity pattern is fixed, by ``rows`` and ``columns``, and whose entries change."""

    def __init__(self, rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]) -> None:
        self._rows = rows
        self._order = np.argsort(rows, kind="stable")
        row_starts = np.searchsorted(rows[self._order], np.arange(shape[0] + 1))
        self._matrix = sp.csr_array((np.zeros(len(rows)), columns[self._order], row_starts), shape=shape)

    def fill(self, entries: np.ndarray) -> np.ndarray:
        """Set the entries, in the order of the constructor's ``rows`` and ``columns``, and return each row's sum."""
        self._matrix.data = entries[self._order]
        return np.bincount(self._rows, entries, self._matrix.shape[0])

    def __matmul__(self, dense: Tensor) -> Tensor:
        if not dense.is_cpu:
            return SparseMatrix(self._matrix) @ dense
        values = dense.numpy()
        self._matrix.data = self._matrix.data.astype(values.dtype, copy=False)
        return torch.from_numpy(_product(self._matrix, values))
