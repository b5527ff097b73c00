"""This module regularises a released matrix of second moments, such as a Hessian, by the known size of its noise.

The noise level is σ·√(2·width) for noise of standard deviation σ, which is about the noise matrix's spectral norm.
"""

import math

import torch
from torch import Tensor

from dptorch._utils.symmetric import unpacked

TRUSTED_EIGENVALUE = 1.0
"""A matrix's inverse is trusted if its least eigenvalue is at least this many times the noise level."""

_RESOLUTION = 5  # an eigenvalue below the noise level divided by this cannot be measured


class NoisyMatrix:
    """This holds one symmetric matrix for each row, that is, for each agent and trial.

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
        """This is the matrix with its eigenvalues raised to at least σ, so it is positive definite."""
        return self._with_eigenvalues(self._eigenvalues.maximum(self.deviation))

    @property
    def inverse(self) -> Tensor:
        """This is the inverse after the eigenvalues are raised to at least the noise level, which bounds a step."""
        return self._with_eigenvalues(1 / self._eigenvalues.maximum(self._noise_level))

    @property
    def whitening(self) -> Tensor:
        """This is a regularised inverse square root W, scaled so that W·``positive``·W has the trace of ``positive``.

        The eigenvalues of that product are nearly equal, except for those that were near the noise level or below it.
        """
        eigenvalues = self._eigenvalues.maximum(self.deviation)
        raised = eigenvalues + self._noise_level / 2
        return self._with_eigenvalues((eigenvalues.sum(1, True) / (eigenvalues / raised).sum(1, True) / raised).sqrt())

    @property
    def weakest(self) -> Tensor:
        """The eigenvector of the least eigenvalue, (rows, width)."""
        return self._eigenvectors[..., 0]

    @property
    def shortfalls(self) -> Tensor:
        """This is roughly the factor by which the noise must shrink for ``inverse`` to be trusted, (rows, 1).

        A value of at most 1 means that it is trusted already.
        """
        least = self._eigenvalues[:, :1]
        needed = TRUSTED_EIGENVALUE * self._noise_level
        # The noise lowers the least eigenvalue by up to the noise level, so add half of that back.
        debiased = (least + self._noise_level / 2).clamp(min=self._noise_level / _RESOLUTION)
        shortfall = (needed + self._noise_level) / debiased
        return (needed / least).where(least >= needed, shortfall)
