"""A released matrix of second moments, such as a Hessian, read in the light of its known noise."""

import math

import torch
from torch import Tensor

from dptorch._utils.symmetric import unpacked

TRUSTED_EIGENVALUE = 1.0
"""A matrix may be inverted if its least eigenvalue is this many times the largest one of its noise."""

_MOST_SHORTFALL = 5  # a smaller eigenvalue than the noise's over this cannot be measured
_LEAST_SHORTFALL = 1.1


class NoisyMatrix:
    """This holds one symmetric matrix for each row.

    Args:
        packed: The released entries, (rows, entries).
        deviation: The standard deviation of their noise, (rows, 1).
    """

    def __init__(self, packed: Tensor, deviation: Tensor) -> None:
        self.deviation = deviation
        self._eigenvalues, self._eigenvectors = torch.linalg.eigh(unpacked(packed))
        self._noise_level = deviation * math.sqrt(2 * self._eigenvalues.shape[1])  # about its largest eigenvalue

    def _with_eigenvalues(self, eigenvalues: Tensor) -> Tensor:
        return (self._eigenvectors * eigenvalues[:, None]) @ self._eigenvectors.mT

    @property
    def positive(self) -> Tensor:
        """The matrix, with no eigenvalue below the noise's standard deviation."""
        return self._with_eigenvalues(self._eigenvalues.maximum(self.deviation))

    @property
    def inverse(self) -> Tensor:
        """Its inverse, which takes no long step along a direction that the noise hides."""
        return self._with_eigenvalues(1 / self._eigenvalues.maximum(self._noise_level))

    @property
    def whitening(self) -> Tensor:
        """The map that keeps its trace, and shares that equally among all directions as far as the noise allows."""
        eigenvalues = self._eigenvalues.maximum(self.deviation)
        raised = eigenvalues + self._noise_level / 2
        return self._with_eigenvalues((eigenvalues.sum(1, True) / (eigenvalues / raised).sum(1, True) / raised).sqrt())

    @property
    def weakest(self) -> Tensor:
        """The eigenvector of the least eigenvalue, (rows, width)."""
        return self._eigenvectors[..., 0]

    @property
    def shortfalls(self) -> Tensor:
        """By about how much the noise would have to shrink for ``inverse`` to be trusted, which it is up to 1."""
        least = self._eigenvalues[:, :1]
        needed = TRUSTED_EIGENVALUE * self._noise_level
        # The noise lowers the least eigenvalue by up to its own level.
        likely = (least + self._noise_level / 2).clamp(min=self._noise_level / _MOST_SHORTFALL)
        lacking = ((needed + self._noise_level) / likely).clamp(min=_LEAST_SHORTFALL)
        return (needed / least).where(least >= needed, lacking)
