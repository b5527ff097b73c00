"""Symmetric matrices as their upper triangles."""

import math

import torch
from torch import Tensor


def packed(matrices: Tensor) -> Tensor:
    """(rows, size, size) as (rows, size(size + 1)/2). Entries off the diagonal are times √2, which keeps the norm."""
    rows, columns, weights = _triangle(matrices.shape[1], matrices)
    return matrices[:, rows, columns] * weights


def unpacked(triangles: Tensor) -> Tensor:
    size = math.isqrt(2 * triangles.shape[1])
    rows, columns, weights = _triangle(size, triangles)
    matrices = triangles.new_empty(len(triangles), size, size)
    matrices[:, rows, columns] = matrices[:, columns, rows] = triangles / weights
    return matrices


def _triangle(size: int, like: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    rows, columns = torch.triu_indices(size, size, device=like.device)
    return rows, columns, like.new_ones(len(rows)).where(rows == columns, math.sqrt(2))
