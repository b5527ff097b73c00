"""Products of a fixed sparse matrix with dense tensors."""

import sys
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from dptorch._utils.arrays import MatrixLike

_csr_matvecs = getattr(sys.modules.get("scipy.sparse._sparsetools"), "csr_matvecs", None)
_WIDE, _FEW = 1 << 18, 16  # a few wide rows take one pass as a dense product


def _product(matrix: Any, dense: np.ndarray) -> np.ndarray:
    """scipy's checks take several times as long as a small product, so go straight to its routine."""
    shape = matrix.shape
    if _csr_matvecs is None or dense.ndim != 2 or len(dense) != shape[1] or dense.shape[1] == 1:
        return matrix @ dense
    result = np.zeros((shape[0], dense.shape[1]), dense.dtype)
    _csr_matvecs(*shape, dense.shape[1], matrix.indptr, matrix.indices, matrix.data, dense.ravel(), result.ravel())
    return result


class SparseMatrix:
    """``matrix @ tensor``. On the CPU scipy does the product, with a third of torch's overhead per call."""

    def __init__(self, matrix: MatrixLike) -> None:
        self.matrix = sp.csr_array(matrix).sorted_indices()
        self._copies: dict[tuple[torch.dtype, torch.device], sp.csr_array | Tensor] = {}

    def __reduce__(self) -> tuple[type["SparseMatrix"], tuple[sp.csr_array]]:
        return type(self), (self.matrix,)  # without the converted copies: torch cannot deep-copy a CSR tensor

    def __matmul__(self, dense: Tensor) -> Tensor:
        if dense.shape[-1] > _WIDE and dense.dim() == 2 and max(self.matrix.shape) <= _FEW:
            return torch.as_tensor(self.matrix.toarray()).to(dense) @ dense
        kind = dense.dtype, dense.device
        if kind not in self._copies:
            self._copies[kind] = self._convert(dense)
        if dense.is_cpu:
            return torch.from_numpy(
                _product(self._copies[kind], (dense.detach() if dense.requires_grad else dense).numpy())
            )
        return self._copies[kind] @ dense

    def _convert(self, like: Tensor) -> sp.csr_array | Tensor:
        if like.is_cpu:
            return self.matrix.astype(like.detach().numpy().dtype, copy=False)
        parts = (self.matrix.indptr, self.matrix.indices, self.matrix.data)
        starts, columns, values = (torch.as_tensor(part, device=like.device) for part in parts)
        return torch.sparse_csr_tensor(starts, columns, values.to(like.dtype), self.matrix.shape)


class Reweighted:
    """A sparse matrix whose places are fixed, and whose entries change."""

    def __init__(self, rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]) -> None:
        self._rows, self._order = rows, np.argsort(rows, kind="stable")
        starts = np.searchsorted(rows[self._order], np.arange(shape[0] + 1))
        self._matrix = sp.csr_array((np.zeros(len(rows)), columns[self._order], starts), shape=shape)

    def fill(self, entries: np.ndarray) -> np.ndarray:
        """Returns the rows' sums."""
        self._matrix.data = entries[self._order]
        return np.bincount(self._rows, entries, self._matrix.shape[0])

    def __matmul__(self, dense: Tensor) -> Tensor:
        if not dense.is_cpu:
            return SparseMatrix(self._matrix) @ dense
        values = dense.numpy()
        self._matrix.data = self._matrix.data.astype(values.dtype, copy=False)
        return torch.from_numpy(_product(self._matrix, values))
