"""Linear maps under which a typical row has norm 1 and its directions are alike, and the moments that give them."""

import copy
import math
from collections.abc import Callable
from functools import reduce
from typing import Self

import torch
from torch import Tensor

from dptorch._utils.symmetric import packed
from dptorch.problems.linear.blocks import OuterProducts
from dptorch.problems.linear.design import Design

Spread = Callable[[Tensor], Tensor]
_RIDGE = 1e-4
_AT_A_TIME = 32  # directions
_MEAN_KEPT = 0.05  # of the rows' variance, along their mean


class Whitening:
    """A symmetric matrix A for each row. ``rank`` is the number of directions that count, and ``squared_norm`` is
    ‖A‖²; both are (rows, 1)."""

    rank: Tensor
    squared_norm: Tensor

    def times(self, values: Tensor) -> Tensor:
        """Of (rows, outputs × width)."""
        raise NotImplementedError

    def lengths(self, design: Design) -> Tensor:
        """At least each record's ‖Ax‖, (rows, records). There are as many rows for each block."""
        raise NotImplementedError

    def spread(self, to_blocks: Spread) -> Self:
        spread = copy.copy(self)
        vars(spread).update({name: to_blocks(value) for name, value in vars(self).items()})
        return spread


class ByGram(Whitening):
    """From the noisy mean of xxᵀ, whose entries have this ``deviation`` and whose ``trace`` is known.

    Its eigenvalues λ are raised by what the noise could hide, to m. With k = Σ λ/m, A = M^−½/√k.
    """

    def __init__(self, grams: Tensor, deviation: float, trace: float | None) -> None:
        values, vectors = torch.linalg.eigh(grams.nan_to_num(0.0, 0.0, 0.0))
        values = values.clamp(min=0).where(values.amax(1, keepdim=True) > 0, 1.0)
        if trace is not None:
            values = values * (trace / values.sum(1, keepdim=True))
        raised = values + deviation * math.sqrt(2 * values.shape[1]) + _RIDGE
        self.metric = (vectors * raised[:, None]) @ vectors.mT
        raised = raised * (values / raised).amax(1, keepdim=True)
        self.rank = (values / raised).sum(1, keepdim=True)
        self.squared_norm = 1 / (raised.amin(1, keepdim=True) * self.rank)
        self.matrix = (vectors * (raised * self.rank).rsqrt()[:, None]) @ vectors.mT

    def times(self, values: Tensor) -> Tensor:
        return torch.bmm(values.view(len(values), -1, self.matrix.shape[1]), self.matrix).flatten(1)

    def lengths(self, design: Design) -> Tensor:
        squares = (_margins(design, part).square().sum(1) for part in self.matrix.mT.split(_AT_A_TIME, dim=1))
        return reduce(torch.add, squares).sqrt()


class ByMean(Whitening):
    """For rows too wide for a Gram matrix: shrink their mean's direction, which dominates wherever they are positive.

    ``noise`` is the squared norm that the noise adds to ``means``, and ``trace`` is the mean ‖x‖².
    """

    def __init__(self, means: Tensor, noise: float, trace: float) -> None:
        measured = means.square().sum(1, keepdim=True)
        along = (measured - noise).clamp(0, 0.9 * trace)
        across = trace - along
        self._direction = means / measured.sqrt().clamp(min=1e-150)
        self._kept = ((_MEAN_KEPT * across + noise) / along).clamp(1e-3, 1).nan_to_num(1.0)  # of its variance
        self.squared_norm = 1 / (across + self._kept * along)
        self.rank = torch.full_like(along, min(math.sqrt(means.shape[1]), 1 / _MEAN_KEPT))

    def times(self, values: Tensor) -> Tensor:
        by_output, direction = values.view(len(values), -1, self._direction.shape[1]), self._direction[:, None]
        along = (by_output * direction).sum(2, keepdim=True) * direction
        return (by_output - (1 - self._kept.sqrt())[..., None] * along).flatten(1) * self.squared_norm.sqrt()

    def lengths(self, design: Design) -> Tensor:
        along = _margins(design, self._direction[:, None])[:, 0].square()
        whole = design.norms.square().repeat_interleave(len(along) // design.blocks, dim=0)
        return ((whole * (1 + 1e-12) - (1 - self._kept) * along) * self.squared_norm).sqrt()


def _margins(design: Design, directions: Tensor) -> Tensor:
    """(rows, directions, width) to (rows, directions, records)."""
    return design.margins(directions.reshape(design.blocks, -1, design.width)).view(*directions.shape[:2], -1)


class Whitened:
    """Gradients whose norms are measured after a whitening."""

    def __init__(self, gradients: OuterProducts, lengths: Tensor, factors: Tensor, whiten: Spread) -> None:
        self.gradients, self.lengths, self.factors, self.whiten = gradients, lengths, factors, whiten

    def norms(self) -> Tensor:
        return self.gradients.slope_norms().flatten(0, 1) * self.lengths.clamp(min=1e-150) * self.factors

    def weighted_sum(self, weights: Tensor) -> Tensor:
        return self.whiten(self.gradients.weighted_sum(weights * self.factors))


class SecondMoments:
    """Each record's xxᵀ, packed. Its norm is ‖x‖², and no two have a negative inner product."""

    def __init__(self, design: Design, copies: int) -> None:
        self.design, self.copies = design, copies

    def norms(self) -> Tensor:
        return self.design.norms.square().repeat_interleave(self.copies, dim=0)

    def weighted_sum(self, weights: Tensor) -> Tensor:
        """The weights must be the same in every trial."""
        return packed(self.design.grams(weights[:: self.copies])).repeat_interleave(self.copies, dim=0)


class FirstMoments:
    """Each record's x, after one more coordinate ‖x‖. That keeps every inner product from being negative."""

    def __init__(self, design: Design, copies: int) -> None:
        self.design, self.copies = design, copies

    def norms(self) -> Tensor:
        return math.sqrt(2) * self.design.norms.repeat_interleave(self.copies, dim=0)

    def weighted_sum(self, weights: Tensor) -> Tensor:
        own = weights[:: self.copies]
        sums = [(own * self.design.norms).sum(1, keepdim=True), self.design.combine(own[:, None])[:, 0]]
        return torch.cat(sums, dim=1).repeat_interleave(self.copies, dim=0)
