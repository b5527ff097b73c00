"""Short hashes that recognise arrays. A digest is as secret as what it was made from."""

import hashlib
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.sparse as sp

from dptorch._utils.arrays import MatrixLike

if TYPE_CHECKING:
    from torch import Tensor

DIGEST_LENGTH = 16  # hexadecimal digits of SHA-256; 64 bits are enough to notice a change that is no attack


def array_digest(*arrays: MatrixLike) -> str:
    """Return a short hash of the bytes of dense or CSR arrays. The shapes of dense ones do not enter it."""
    digest = hashlib.sha256()
    for array in arrays:
        for buffer in _buffers(array):
            digest.update(np.ascontiguousarray(buffer).data)
    return digest.hexdigest()[:DIGEST_LENGTH]


def _buffers(array: Any) -> tuple[np.ndarray, ...]:
    """Return the dense arrays in which ``array`` is stored."""
    if sp.issparse(array):
        return array.data, array.indices, array.indptr
    return (np.asarray(array),)


def tensor_digest(*tensors: "Tensor") -> str:
    """Return a short hash of the bytes of torch tensors, of any dtype and on any device."""
    import torch

    flat_copies = (tensor.detach().cpu().flatten().clone() for tensor in tensors)
    return array_digest(*(copy.view(torch.uint8) for copy in flat_copies))
