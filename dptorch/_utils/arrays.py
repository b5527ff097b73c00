"""Type aliases for the arrays that functions take and return. Importing them does not import torch."""

from typing import TypeAlias

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

Sparse: TypeAlias = sp.sparray | sp.spmatrix
"""A scipy matrix in any format."""

Matrix: TypeAlias = np.ndarray | sp.csr_array
"""Encoded features, dense or sparse."""

MatrixLike: TypeAlias = ArrayLike | Sparse
"""What a user may pass as data: a tensor, an array, nested lists or a scipy matrix."""
