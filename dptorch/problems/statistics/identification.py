"""Which coefficients of an unpenalised fit the records determine.

A coefficient is not determined if it is aliased, that is, if its column is a linear combination of others.
Nor is it under separation, where the loss keeps falling as it grows, as for a category with no events.

A record is called saturated if the fit predicts it with certainty.
At the end of a fit, all the records that a separating coefficient affects are saturated.
So a separating coefficient is one that the whole design identifies, and the unsaturated records alone do not.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from dptorch.problems.statistics.pooled import PooledLoss

_ALIASED = 1e-10  # a column is aliased if 1 − R² on the columns before it is below this
_SATURATED = 1e-6  # a record's first and second derivatives both lie below this once it is saturated
_LEADING = 0.3  # a coordinate is named for a separation if its effect is this share of the largest


def identified(gram: np.ndarray, order: Sequence[int] | np.ndarray) -> np.ndarray:
    """Return the coordinates that are no linear combination of those before them in ``order``.

    It is a Cholesky factorisation of the correlation matrix that skips each vanishing pivot.
    """
    scales = np.sqrt(gram.diagonal())
    correlations = _rescaled(gram, np.where(scales > 0, scales, 1.0))
    factor = np.zeros((len(gram), len(gram)))
    kept: list[int] = []
    for position in order:
        known = factor[: len(kept)]
        residual = correlations[position] - known[:, position] @ known
        if residual[position] > _ALIASED:
            factor[len(kept)] = residual / np.sqrt(residual[position])
            kept.append(position)
    return np.array(kept, dtype=int)


def inverse_on(gram: np.ndarray, kept: np.ndarray) -> np.ndarray:
    """Return the inverse of the block for the ``kept`` coordinates, with zeros in the other rows and columns."""
    block = np.ix_(kept, kept)
    scales = np.sqrt(gram.diagonal()[kept])
    inverse = np.zeros_like(gram)
    inverse[block] = _rescaled(np.linalg.inv(_rescaled(gram[block], scales)), scales)
    return inverse


def _rescaled(matrix: np.ndarray, scales: np.ndarray) -> np.ndarray:
    """Return the matrix with each row and each column divided by its scale."""
    return matrix / scales / scales[:, None]


def equivalent_model_on(point: np.ndarray, gram: np.ndarray, kept: np.ndarray) -> np.ndarray:
    """Return the model that predicts as ``point`` does, and is 0 outside the ``kept`` coordinates."""
    dropped = point.copy()
    dropped[kept] = 0.0
    return point - dropped + inverse_on(gram, kept) @ (gram @ dropped)


@dataclass(frozen=True)
class Support:
    """The Gram matrices from which identification follows.

    Attributes:
        of_all: That of all the records that have a weight.
        of_unsaturated: That of the records that the fit does not predict with certainty.
    """

    of_all: np.ndarray
    of_unsaturated: np.ndarray

    @classmethod
    def at(cls, pooled: PooledLoss, point: Tensor) -> "Support":
        """Return the support of the fit ``point``. Every rank calls this together."""
        is_counted = pooled.weights > 0
        records = pooled.records.weighted(is_counted.double())
        every_margin = is_counted.expand(records.outputs, -1)
        of_all = _gram(pooled, every_margin)
        if not records.loss.diverges_if_separable:
            return cls(of_all, of_all)
        slopes = records.derivatives(point[None])[0].abs()
        curvatures = records.second_derivatives(point[None])[0, 0].diagonal().T
        is_unsaturated = (slopes > _SATURATED) | (curvatures > _SATURATED)
        if records.loss.task == "regression":  # only a target at an end of its range is reached at infinity
            least, most = records.loss.target_range
            is_unsaturated |= is_counted & (records.targets > least) & (records.targets < most)
        return cls(of_all, _gram(pooled, is_unsaturated))

    def separating(self, point: np.ndarray, order: Sequence[int]) -> list[int]:
        """Return the coordinates in ``order`` that contribute most to a separation, if there is one."""
        # A column whose records are all saturated is kept first, so that it is the one that is named.
        is_all_saturated = self.of_unsaturated.diagonal() == 0
        kept = identified(self.of_all, sorted(order, key=lambda position: not is_all_saturated[position]))
        return self.leading(point, kept, np.setdiff1d(kept, identified(self.of_unsaturated, kept)))

    def leading(self, point: np.ndarray, kept: np.ndarray, candidates: np.ndarray) -> list[int]:
        """Return the ``candidates`` with the largest effects, once ``point`` is written in the ``kept`` coordinates."""
        model = equivalent_model_on(point, self.of_all, kept)
        effects = (np.abs(model) * np.sqrt(self.of_all.diagonal()))[candidates]
        return candidates[effects >= _LEADING * effects.max(initial=0)].tolist()


def _gram(pooled: PooledLoss, is_counted: Tensor) -> np.ndarray:
    """Return the Gram matrix of the linear predictors that the mask ``is_counted``, (outputs, records), marks.

    A softmax depends only on the differences between its outputs, so several outputs are centred in each record.
    """
    counted = is_counted.double()
    matrices = torch.diag_embed(counted.T, dim1=0, dim2=1)
    if len(counted) > 1:
        matrices = matrices - counted * counted[:, None] / counted.sum(0).clamp(min=1)
    return pooled.outer_mean(matrices[None, None]).cpu().numpy()
