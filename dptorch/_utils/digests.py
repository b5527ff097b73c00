"""Short hashes that recognise arrays. A digest is as secret as what it was made from."""

import hashlib
from typing import TYPE_CHECKING

import numpy as np
import scipy.sparse as sp

from dptorch._utils.arrays import MatrixLike

if TYPE_CHECKING:
    from torch import Tensor


def array_digest(*arrays: MatrixLike) -> str:
    result = hashlib.sha256()
    for array in arrays:
        for part in _stored(array) if sp.issparse(array) else (np.asarray(array),):
            result.update(np.ascontiguousarray(part).data)
    return result.hexdigest()[:16]


def _stored(matrix: sp.csr_array) -> tuple[np.ndarray, ...]:
    return matrix.data, matrix.indices, matrix.indptr


def tensor_digest(*tensors: "Tensor") -> str:
    """For torch tensors of any type, on any device."""
    import torch

    return array_digest(*(tensor.detach().cpu().flatten().clone().view(torch.uint8) for tensor in tensors))
