"""Symmetric matrices stored as their upper triangles, which halves a message."""

import math

import torch
from torch import Tensor


def packed(matrices: Tensor) -> Tensor:
    """Turn symmetric matrices, (rows, size, size), into their upper triangles, (rows, size(size + 1)/2).

    Entries off the diagonal are multiplied by √2, so that a triangle's norm is its matrix's Frobenius norm.
    """
    rows, columns, weights = _triangle(matrices.shape[1], matrices)
    return matrices[:, rows, columns] * weights


def unpacked(triangles: Tensor) -> Tensor:
    """Return the symmetric matrices that ``packed`` turned into ``triangles``."""
    size = math.isqrt(2 * triangles.shape[1])
    rows, columns, weights = _triangle(size, triangles)
    matrices = triangles.new_empty(len(triangles), size, size)
    entries = triangles / weights
    matrices[:, rows, columns] = entries
    matrices[:, columns, rows] = entries
    return matrices


def _triangle(size: int, like: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return the row, the column and the weight of each entry of an upper triangle."""
    rows, columns = torch.triu_indices(size, size, device=like.device)
    weights = like.new_ones(len(rows)).where(rows == columns, math.sqrt(2))
    return rows, columns, weights
