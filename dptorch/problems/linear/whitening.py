"""Whitening of the features, and the moments from which a private run estimates it.

A whitening is a linear map under which a typical row has norm 1 and about the same variance in every direction.
Clipping and noise then act alike in all directions.
"""

import copy
import math
from collections.abc import Callable
from functools import reduce
from typing import Any, Self

import torch
from torch import Tensor

from dptorch._utils.symmetric import packed
from dptorch.privacy.gradient_forms import BoundedGradients, scaled_bounds
from dptorch.privacy.rounding import relative_error
from dptorch.problems.linear.design import SMALLEST_NORM, Design
from dptorch.problems.linear.per_sample_gradients import OuterProducts

TensorMap = Callable[[Tensor], Tensor]

_RIDGE = 1e-4  # added to every eigenvalue, so that a Gram matrix without noise can be inverted too
_TRACE_DOUBT = 2  # standard deviations of the noise on a trace
_LEAST_SHARE = 1e-9  # of the variance in a direction, so that it can be divided by
_DIRECTIONS_AT_A_TIME = 32  # bounds the memory for the whitened rows
_MEAN_KEPT = 0.05  # the variance that stays along the rows' mean, as a share of that across it
_LEAST_KEPT = 1e-3  # that direction keeps at least this share of its own variance
_MOST_ALONG_THE_MEAN = 0.9  # of the trace, so that a noisy mean leaves some variance across it
_ROUND_UP = 1 + 1e-12  # a difference of squares must not understate a norm


class Whitening:
    """A symmetric matrix A for each row.

    Attributes:
        rank: The effective number of directions, (rows, 1).
        squared_norm: ‖A‖², (rows, 1).
    """

    rank: Tensor
    squared_norm: Tensor

    def times(self, values: Tensor) -> Tensor:
        """Apply A to each output's part of ``values``, (rows, outputs × width)."""
        raise NotImplementedError

    def lengths(self, design: Design) -> Tensor:
        """Return each record's ‖Ax‖, (rows, records). Each block has equally many rows."""
        raise NotImplementedError

    def rounding(self) -> Tensor:
        """Return the most by which ``times`` can exceed ``lengths`` on a record x, divided by ‖x‖, (rows, 1)."""
        raise NotImplementedError

    def spread(self, to_blocks: TensorMap) -> Self:
        """Return a copy in which ``to_blocks`` has repeated each agent's rows for its blocks."""
        by_block = copy.copy(self)
        for name, value in vars(self).items():
            setattr(by_block, name, to_blocks(value))
        return by_block


class ByGram(Whitening):
    """The whitening from a noisy Gram matrix, the mean of xxᵀ.

    Its eigenvalues λ are raised by what the noise could hide, to those m of a matrix M. With the effective rank
    k = Σ λ/m, A = M^−½/√k.

    Args:
        grams: The noisy matrices, (rows, width, width).
        deviation: The standard deviation of the noise on each entry.
        trace: The public mean of ‖x‖², to which the eigenvalues are rescaled, or None to leave them.
        checks_trace: Whether that mean is moved as far as the matrices show it to be wrong.

    Attributes:
        shares: The variance of the whitened rows along each eigenvector, (rows, 1, width). They add up to 1.
    """

    def __init__(self, grams: Tensor, deviation: float, trace: float | None, checks_trace: bool = False) -> None:
        eigenvalues, eigenvectors = torch.linalg.eigh(grams.nan_to_num(0.0, 0.0, 0.0))
        traces: Tensor | float | None = trace
        if trace is not None and checks_trace:
            measured = eigenvalues.sum(1, keepdim=True)
            doubt = _TRACE_DOUBT * deviation * math.sqrt(eigenvalues.shape[1])
            traces = (measured + (trace - measured).clamp(-doubt, doubt)).clamp(min=min(doubt, trace))
        eigenvalues = eigenvalues.clamp(min=0).where(eigenvalues.amax(1, keepdim=True) > 0, 1.0)
        if traces is not None:
            eigenvalues = eigenvalues * (traces / eigenvalues.sum(1, keepdim=True))
        noise_level = deviation * math.sqrt(2 * eigenvalues.shape[1])  # about the noise's largest eigenvalue
        raised = eigenvalues + noise_level + _RIDGE
        self.metric = (eigenvectors * raised[:, None]) @ eigenvectors.mT

        raised = raised * (eigenvalues / raised).amax(1, keepdim=True)  # so that the largest λ/m is 1
        self.rank = (eigenvalues / raised).sum(1, keepdim=True)
        self.squared_norm = 1 / (raised.amin(1, keepdim=True) * self.rank)
        self.matrix = (eigenvectors * (raised * self.rank).rsqrt()[:, None]) @ eigenvectors.mT
        self.shares = (eigenvalues / (raised * self.rank)).clamp(min=_LEAST_SHARE)[:, None]
        self._eigenvectors = eigenvectors
        self._inverse_eigenvalues = (raised * self.rank).sqrt()[:, None]

    def components(self, values: Tensor) -> Tensor:
        """Return whitened gradients in the basis of the eigenvectors, as (rows, outputs, width)."""
        return torch.bmm(values.view(len(values), -1, self.matrix.shape[1]), self._eigenvectors)

    def components_of_a_model(self, weights: Tensor) -> Tensor:
        """Return the weights that give the same margins on whitened rows, in that basis."""
        return self.components(weights) * self._inverse_eigenvalues

    def times(self, values: Tensor) -> Tensor:
        return torch.bmm(values.view(len(values), -1, self.matrix.shape[1]), self.matrix).flatten(1)

    def lengths(self, design: Design) -> Tensor:
        groups = self.matrix.mT.split(_DIRECTIONS_AT_A_TIME, dim=1)
        squares = (_projections(design, directions).square().sum(1) for directions in groups)
        return reduce(torch.add, squares).sqrt()

    def rounding(self) -> Tensor:
        """Return 2γ_(n+4)‖A‖_F for the width n. Each of the two computes Ax by inner products, whose terms cancel."""
        return 2 * relative_error(self.matrix.shape[1] + 4) * torch.linalg.matrix_norm(self.matrix)[:, None]


class ByMean(Whitening):
    """The whitening for rows too wide for a Gram matrix, which only shrinks the direction of their mean.

    That direction dominates wherever the features are positive.

    Args:
        means: The noisy mean rows, (rows, width).
        noise: The squared norm that the noise is expected to add to them.
        trace: The public mean of ‖x‖².
    """

    def __init__(self, means: Tensor, noise: float, trace: float) -> None:
        measured = means.square().sum(1, keepdim=True)
        along = (measured - noise).clamp(0, _MOST_ALONG_THE_MEAN * trace)
        across = trace - along
        self._direction = means / measured.sqrt().clamp(min=SMALLEST_NORM)
        self._kept_variance = ((_MEAN_KEPT * across + noise) / along).clamp(_LEAST_KEPT, 1).nan_to_num(1.0)
        self.squared_norm = 1 / (across + self._kept_variance * along)
        self.rank = torch.full_like(along, min(math.sqrt(means.shape[1]), 1 / _MEAN_KEPT))

    def times(self, values: Tensor) -> Tensor:
        by_output = values.view(len(values), -1, self._direction.shape[1])
        direction = self._direction[:, None]
        along = (by_output * direction).sum(2, keepdim=True) * direction
        shrunk = by_output - (1 - self._kept_variance.sqrt())[..., None] * along
        return shrunk.flatten(1) * self.squared_norm.sqrt()

    def lengths(self, design: Design) -> Tensor:
        along = _projections(design, self._direction[:, None])[:, 0].square()
        whole = design.norms.square().repeat_interleave(len(along) // design.blocks, dim=0)
        return ((whole * _ROUND_UP - (1 - self._kept_variance) * along) * self.squared_norm).sqrt()

    def rounding(self) -> Tensor:
        """Return 4γ_(n+4)‖A‖/√k for the width n and the kept variance k.

        The difference of squares errs by at most 4γ_(n+4)‖A‖²‖x‖², and its root is at least √k‖A‖‖x‖. So the root errs
        by half of this allowance. The other half covers the projection in ``times``.
        """
        return 4 * relative_error(self._direction.shape[1] + 4) * (self.squared_norm / self._kept_variance).sqrt()


def _projections(design: Design, directions: Tensor) -> Tensor:
    """Return each record's inner products, from (rows, directions, width) to (rows, directions, records)."""
    return design.margins(directions.reshape(design.blocks, -1, design.width)).view(*directions.shape[:2], -1)


class Whitened:
    """Per-sample gradients after a whitening, each times a factor of its own.

    Args:
        gradients: The gradients before the whitening.
        lengths: Each record's ‖Ax‖, (rows, records).
        factors: Each record's factor, (rows, records).
        whiten: The method ``times`` of the ``Whitening``.
    """

    def __init__(self, gradients: OuterProducts, lengths: Tensor, factors: Tensor, whiten: TensorMap) -> None:
        self.gradients = gradients
        self.lengths = lengths
        self.factors = factors
        self.whiten: Any = whiten

    def norms(self) -> Tensor:
        return self.gradients.derivative_norms().flatten(0, 1) * self.lengths.clamp(min=SMALLEST_NORM) * self.factors

    def weighted_sum(self, weights: Tensor) -> Tensor:
        return self.whiten(self.gradients.weighted_sum(weights * self.factors))

    def bounded(self) -> BoundedGradients:
        """Return the bounds with each ‖Ax‖ raised by the whitening's ``rounding``."""
        design = self.gradients.design
        rounding = self.whiten.__self__.rounding().view(design.blocks, -1, 1)
        lengths = (rounding * design.norm_bounds).flatten(0, 1).add_(self.lengths).clamp_(min=SMALLEST_NORM)
        scaled = scaled_bounds(self.gradients.bounded(lengths), self.factors)
        return scaled._replace(weighted_sum=lambda weights: self.whiten(scaled.weighted_sum(weights)))


class _Moments:
    """A statistic of each record's features, in the form that clipping takes per-sample gradients in.

    Each block serves ``copies`` trials, and the weights of a sum must be the same in all of them.
    """

    def __init__(self, design: Design, copies: int) -> None:
        self.design = design
        self.copies = copies

    def norms(self) -> Tensor:
        raise NotImplementedError

    def weighted_sum(self, weights: Tensor) -> Tensor:
        raise NotImplementedError

    def bounded(self) -> BoundedGradients:
        """Return the plain norms. ‖x‖ errs by γ_(width+2), and its square by twice that."""
        error = relative_error(2 * (self.design.width + 2))
        return BoundedGradients(self.norms(), self.weighted_sum, torch.float64, error)

    def _for_each_trial(self, by_block: Tensor) -> Tensor:
        return by_block.repeat_interleave(self.copies, dim=0)


class SecondMoments(_Moments):
    """Each record's xxᵀ, as a packed triangle. Its norm is ‖x‖², and no two have a negative inner product."""

    def norms(self) -> Tensor:
        return self._for_each_trial(self.design.norms.square())

    def weighted_sum(self, weights: Tensor) -> Tensor:
        return self._for_each_trial(packed(self.design.grams(weights[:: self.copies])))


class FirstMoments(_Moments):
    """Each record's x, after one more coordinate ‖x‖, which keeps every inner product from being negative."""

    def norms(self) -> Tensor:
        return math.sqrt(2) * self._for_each_trial(self.design.norms)

    def weighted_sum(self, weights: Tensor) -> Tensor:
        by_block = weights[:: self.copies]
        norm_sums = (by_block * self.design.norms).sum(1, keepdim=True)
        feature_sums = self.design.combine(by_block[:, None])[:, 0]
        return self._for_each_trial(torch.cat([norm_sums, feature_sums], dim=1))
