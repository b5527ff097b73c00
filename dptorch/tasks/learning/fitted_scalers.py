"""The trace that a scaler leaves in the arrays that it was fitted on. After one, every row depends on every record."""

import numpy as np
import scipy.sparse as sp

from dptorch._utils.arrays import Matrix

FITTED_PREPROCESSING = (
    "each row was prepared from its own record and public values alone, and not by a scaler or another step that was "
    "fitted on the private records"
)
_ZERO_MEAN = {np.dtype(np.float64): 1e-10, np.dtype(np.float32): 1e-6}  # relative to the size of a column's values
_MANY_VALUES = 20


def was_centred(features: Matrix, sizes: list[int]) -> bool:
    """Return whether the features have means of exactly zero: in a part of these sizes, or over the first few parts.

    A column of a few values, such as ±1, or of whole numbers, can be balanced by chance, and does not count. In float32
    so can one column in several thousand, so there half of them must be.
    """
    if sp.issparse(features) or features.dtype not in _ZERO_MEAN or not features.size:
        return False
    rows = features.reshape(len(features), -1)
    needed = 1 if rows.dtype == np.float64 else rows.shape[1] / 2
    ends = np.cumsum(sizes).tolist()
    spans = {(0, end) for end in ends} | set(zip([0, *ends], ends, strict=False))
    return any(_count_centred_columns(rows[start:end]) >= needed for start, end in spans)


def _count_centred_columns(rows: np.ndarray) -> int:
    sizes = np.maximum(rows.max(0), -rows.min(0))
    is_centred = np.abs(rows.mean(0, dtype=float)) < _ZERO_MEAN[rows.dtype] * sizes
    fewest = min(len(rows) / 2, _MANY_VALUES)
    return sum(len(np.unique(column)) > fewest and (column % 1).any() for column in rows[:, is_centred].T)
