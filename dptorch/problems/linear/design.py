"""Batches of design matrices, dense or sparse, and the products that linear models need."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from dptorch._utils.arrays import Sparse
from dptorch._utils.sparse import SparseMatrix

_FEW_CELLS = 20_000  # below this, a sparse product costs more in scipy's overhead than a dense one in all


class Entries(NamedTuple):
    """The stored values, with each one's record and column, counted over all the blocks."""

    values: Tensor
    records: Tensor
    columns: Tensor


class _Norms:
    norms: Any  # of the records, (blocks, records)

    @cached_property
    def norm_bounds(self) -> Tensor:
        """(blocks, 1, records). Squares underflow, and a norm must never be understated."""
        return self.norms.clamp(min=1e-150)[:, None]


class DenseDesign(_Norms):
    """``features`` is (blocks, records, width)."""

    def __init__(self, features: Tensor) -> None:
        self.features, self._transposed = features, features.mT
        self.blocks, self.length, self.width = features.shape

    def __reduce__(self) -> tuple[type["DenseDesign"], tuple[Tensor]]:
        return type(self), (self.features,)  # pickle would write the transposed view as a second copy

    def margins(self, weights: Tensor) -> Tensor:
        """(blocks, m, width) to (blocks, m, records)."""
        return torch.bmm(weights, self._transposed)

    def combine(self, coefficients: Tensor) -> Tensor:
        """Σ coefficient × record: (blocks, m, records) to (blocks, m, width)."""
        return torch.bmm(coefficients, self.features)

    def grams(self, weights: Tensor) -> Tensor:
        """Σ weight × record recordᵀ: (blocks, records) to (blocks, width, width)."""
        return torch.bmm(self._transposed * weights[:, None], self.features)

    def squared(self) -> "DenseDesign":
        return DenseDesign(self.features.square())

    def joined(self, blocks: slice) -> "DenseDesign":
        """These blocks as one."""
        return DenseDesign(self.features[blocks].reshape(1, -1, self.width))

    def select(self, blocks: Tensor, index: Tensor) -> "DenseDesign":
        return DenseDesign(self.features[blocks, index])

    @cached_property
    def norms(self) -> Tensor:
        return torch.linalg.vector_norm(self.features, dim=2)

    def finite(self) -> "DenseDesign":
        """With zeros in place of each record whose norm is NaN or infinite."""
        broken = ~self.norms.isfinite()
        return DenseDesign(self.features.masked_fill(broken[..., None], 0.0)) if broken.any() else self


class SparseDesign(_Norms):
    """The same for a scipy matrix of blocks × records rows. Products use its block-diagonal form."""

    def __init__(self, features: Sparse, blocks: int, device: torch.device) -> None:
        self.features, self.blocks, self.device = sp.csr_array(features, dtype=float), blocks, device
        self.length, self.width = features.shape[0] // blocks, features.shape[1]
        starts = self.features.indptr
        offsets = np.repeat(np.arange(blocks) * self.width, np.diff(starts[:: self.length]))
        parts = self.features.data, self.features.indices + offsets, starts
        diagonal = sp.csr_array(parts, shape=(features.shape[0], blocks * self.width))
        self._forward, self._backward = SparseMatrix(diagonal), SparseMatrix(diagonal.T)

    @cached_property
    def entries(self) -> Entries:
        found = self._forward.matrix.tocoo()
        found.sum_duplicates()
        places = (torch.as_tensor(part.astype(np.int64), device=self.device) for part in (found.row, found.col))
        return Entries(torch.as_tensor(found.data, device=self.device), *places)

    def _product(self, matrix: SparseMatrix, dense: Tensor) -> Tensor:
        many = dense.shape[1]
        return (matrix @ dense.mT.reshape(-1, many)).view(self.blocks, -1, many).mT.contiguous()

    def margins(self, weights: Tensor) -> Tensor:
        return self._product(self._forward, weights)

    def combine(self, coefficients: Tensor) -> Tensor:
        return self._product(self._backward, coefficients)

    def grams(self, weights: Tensor) -> Tensor:
        if self.blocks * self.length * self.width <= _FEW_CELLS:
            dense = torch.as_tensor(self.features.toarray(), device=self.device)
            return DenseDesign(dense.view(self.blocks, self.length, self.width)).grams(weights)
        weighted = sp.diags_array(weights.flatten().cpu().numpy()) @ self.features
        return torch.as_tensor((self._backward.matrix @ weighted).toarray(), device=self.device).view(
            self.blocks, self.width, self.width
        )

    def squared(self) -> "SparseDesign":
        return SparseDesign(self.features.multiply(self.features), self.blocks, self.device)

    def joined(self, blocks: slice) -> "SparseDesign":
        rows = np.arange(self.blocks * self.length).reshape(self.blocks, -1)[blocks].ravel()
        return SparseDesign(self.features[rows], 1, self.device)

    def select(self, blocks: Tensor, index: Tensor) -> "SparseDesign":
        rows = (blocks * self.length + index).flatten().cpu().numpy()
        return SparseDesign(self.features[rows], len(index), self.device)

    @cached_property
    def norms(self) -> Tensor:
        squares = self.features.multiply(self.features).sum(axis=1)
        return torch.as_tensor(np.sqrt(squares), device=self.device).view(self.blocks, -1)

    def finite(self) -> "SparseDesign":
        broken = ~self.norms.isfinite().flatten().cpu().numpy()
        if not broken.any():
            return self
        cleaned = self.features.copy()
        cleaned.data[np.repeat(broken, np.diff(cleaned.indptr))] = 0.0
        return SparseDesign(cleaned, self.blocks, self.device)


Design = DenseDesign | SparseDesign
