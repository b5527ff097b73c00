"""Batches of design matrices, dense or sparse, and the products that linear models need."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from dptorch._utils.arrays import Sparse
from dptorch._utils.sparse import SparseMatrix

SMALLEST_NORM = 1e-150  # squares underflow below 1e-154, and clipping must never understate a norm
_FEW_CELLS = 20_000  # below this, a sparse product costs more in scipy's overhead than a dense one in all


class Entries(NamedTuple):
    """The stored values of a sparse design, with each one's record and column, counted through all the blocks."""

    values: Tensor
    records: Tensor
    columns: Tensor


class _HasNorms:
    """What both kinds of design derive from their records' ``norms``, (blocks, records)."""

    norms: Any

    @cached_property
    def norm_bounds(self) -> Tensor:
        """At least each record's norm, (blocks, 1, records)."""
        return self.norms.clamp(min=SMALLEST_NORM)[:, None]


class DenseDesign(_HasNorms):
    """One dense design matrix for each block. ``features`` is (blocks, records, width)."""

    def __init__(self, features: Tensor) -> None:
        self.features = features
        self.blocks, self.length, self.width = features.shape
        self._transposed = features.mT

    def __reduce__(self) -> tuple[type["DenseDesign"], tuple[Tensor]]:
        return type(self), (self.features,)  # pickle would write the transposed view as a second copy

    def margins(self, weights: Tensor) -> Tensor:
        """Return w·x for each record, from (blocks, m, width) to (blocks, m, records)."""
        return torch.bmm(weights, self._transposed)

    def combine(self, coefficients: Tensor) -> Tensor:
        """Return Σ coefficient · x over the records, from (blocks, m, records) to (blocks, m, width)."""
        return torch.bmm(coefficients, self.features)

    def grams(self, weights: Tensor) -> Tensor:
        """Return Σ weight · xxᵀ over the records, from (blocks, records) to (blocks, width, width)."""
        return torch.bmm(self._transposed * weights[:, None], self.features)

    def squared(self) -> "DenseDesign":
        """Return the design with each feature squared."""
        return DenseDesign(self.features.square())

    def joined(self, blocks: slice) -> "DenseDesign":
        """Return these blocks as one."""
        return DenseDesign(self.features[blocks].reshape(1, -1, self.width))

    def columns(self, index: Tensor) -> "DenseDesign":
        """Return the design with only these columns."""
        return DenseDesign(self.features[..., index])

    def select(self, blocks: Tensor, index: Tensor) -> "DenseDesign":
        """Return one block for each row of ``index``, with the records at those positions of these ``blocks``."""
        return DenseDesign(self.features[blocks, index])

    @cached_property
    def norms(self) -> Tensor:
        return torch.linalg.vector_norm(self.features, dim=2)

    def finite(self) -> "DenseDesign":
        """Return the design with zeros in place of each record whose norm is NaN or infinite."""
        is_broken = ~self.norms.isfinite()
        if not is_broken.any():
            return self
        return DenseDesign(self.features.masked_fill(is_broken[..., None], 0.0))


class SparseDesign(_HasNorms):
    """The methods of ``DenseDesign`` for a scipy matrix of blocks × records rows.

    Products use its block-diagonal form, so that one of them serves all the blocks.
    """

    def __init__(self, features: Sparse, blocks: int, device: torch.device) -> None:
        self.features = sp.csr_array(features, dtype=float)
        self.blocks = blocks
        self.length = features.shape[0] // blocks
        self.width = features.shape[1]
        self.device = device

        row_starts = self.features.indptr
        entries_per_block = np.diff(row_starts[:: self.length])
        columns = self.features.indices + np.repeat(np.arange(blocks) * self.width, entries_per_block)
        shape = (features.shape[0], blocks * self.width)
        block_diagonal = sp.csr_array((self.features.data, columns, row_starts), shape=shape)
        self._forward = SparseMatrix(block_diagonal)
        self._backward = SparseMatrix(block_diagonal.T)

    def _tensor(self, array: np.ndarray) -> Tensor:
        return torch.as_tensor(array, device=self.device)

    @cached_property
    def entries(self) -> Entries:
        stored = self._forward.matrix.tocoo()
        stored.sum_duplicates()
        records = self._tensor(stored.row.astype(np.int64))
        columns = self._tensor(stored.col.astype(np.int64))
        return Entries(self._tensor(stored.data), records, columns)

    def _product(self, matrix: SparseMatrix, dense: Tensor) -> Tensor:
        """Apply a block-diagonal ``matrix`` to each of the m vectors in ``dense``, (blocks, m, any)."""
        vectors = dense.shape[1]
        product = matrix @ dense.mT.reshape(-1, vectors)
        return product.view(self.blocks, -1, vectors).mT.contiguous()

    def margins(self, weights: Tensor) -> Tensor:
        return self._product(self._forward, weights)

    def combine(self, coefficients: Tensor) -> Tensor:
        return self._product(self._backward, coefficients)

    def grams(self, weights: Tensor) -> Tensor:
        if self.blocks * self.length * self.width <= _FEW_CELLS:
            dense = self._tensor(self.features.toarray()).view(self.blocks, self.length, self.width)
            return DenseDesign(dense).grams(weights)
        weighted = sp.diags_array(weights.flatten().cpu().numpy()) @ self.features
        grams = (self._backward.matrix @ weighted).toarray()
        return self._tensor(grams).view(self.blocks, self.width, self.width)

    def squared(self) -> "SparseDesign":
        return SparseDesign(self.features.multiply(self.features), self.blocks, self.device)

    def joined(self, blocks: slice) -> "SparseDesign":
        rows = np.arange(self.blocks * self.length).reshape(self.blocks, -1)[blocks].ravel()
        return SparseDesign(self.features[rows], 1, self.device)

    def columns(self, index: Tensor) -> "SparseDesign":
        return SparseDesign(self.features[:, index.cpu().numpy()], self.blocks, self.device)

    def select(self, blocks: Tensor, index: Tensor) -> "SparseDesign":
        rows = (blocks * self.length + index).flatten().cpu().numpy()
        return SparseDesign(self.features[rows], len(index), self.device)

    @cached_property
    def norms(self) -> Tensor:
        squares = self.features.multiply(self.features).sum(axis=1)
        return self._tensor(np.sqrt(squares)).view(self.blocks, -1)

    def finite(self) -> "SparseDesign":
        is_broken = ~self.norms.isfinite().flatten().cpu().numpy()
        if not is_broken.any():
            return self
        cleaned = self.features.copy()
        cleaned.data[np.repeat(is_broken, np.diff(cleaned.indptr))] = 0.0
        return SparseDesign(cleaned, self.blocks, self.device)


Design = DenseDesign | SparseDesign


def design_of(features: Tensor | Sparse, filled: Tensor, intercept: bool) -> Design:
    """Return the design of blocks of features, in float64.

    The mask ``filled``, (blocks, records), is False on the padding. It becomes the intercept's column, so that padding
    stays zero.
    """
    if sp.issparse(features):
        if intercept:
            features = sp.hstack([features, sp.csr_array(filled.double().reshape(-1, 1).cpu().numpy())])
        return SparseDesign(features, len(filled), filled.device)
    if intercept:
        return DenseDesign(torch.cat([features.double(), filled[..., None].double()], dim=2))
    return DenseDesign(features.double())


def penalty_mask(features: int, intercept: bool, outputs: int, unpenalised: Sequence[int]) -> np.ndarray:
    """Return 1 for each coordinate of a flat model that the penalty applies to, and 0 for the others."""
    mask = np.ones(features)
    mask[list(unpenalised)] = 0.0
    return np.tile(np.append(mask, 0.0) if intercept else mask, outputs)
