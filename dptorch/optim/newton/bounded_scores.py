"""This module gives each record's bounded terms in a robust estimating equation, and in the estimate's covariance.

The equation is that of a Mallows-type M-estimator, Σ f·ψ(r)·u = 0, where

    u = Bx               is the record's whitened features
    r                    is the loss's derivative in the linear predictor, which is a residual
    ψ(r)                 is r for logistic regression, and Huber's function for least squares
    f = min(1, R/‖u‖)    is a leverage weight

The weight f does not depend on the target, so it adds no bias where the model is right.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from dptorch.data.dataset import WEIGHT
from dptorch.privacy.gradient_forms import DenseGradients, PerSampleGradients
from dptorch.privacy.per_sample_clipping import shortening
from dptorch.problems.linear.design import DenseDesign
from dptorch.problems.linear.objective import LinearObjective
from dptorch.problems.linear.per_sample_gradients import OuterProducts
from dptorch.problems.linear.whitening import SecondMoments

_SLOPE_SCALE = 0.4  # scales ψ′ in its joint release with ψ²; being near 1, it tolerates more noise
_VARIANCE_NORM = math.hypot(1, _SLOPE_SCALE)


@dataclass(frozen=True)
class BoundedScores:
    """This computes the records' terms for the score, the Hessian and the variance.

    Its attributes have a row for each agent and trial.
    The terms that it returns have a row for each block of records and trial.

    Attributes:
        objective: The records and their loss.
        whitening: The matrices B.
        pilot: A rough estimate, at which the weights f are fixed.
        threshold: Where ψ clips a residual, (rows, 1).
        row_norm: The norm R.
        hessian_bound: The largest norm of a record's term in the Hessian, (rows, 1).
    """

    objective: LinearObjective
    whitening: Tensor
    pilot: Tensor
    threshold: Tensor
    row_norm: float
    hessian_bound: Tensor

    @cached_property
    def _design(self) -> DenseDesign:
        """These are the whitened features u.

        They are computed explicitly, so that clipping measures the same rounded vectors that are summed.
        """
        design = self.objective.clippable.design
        matrices = self.objective.spread(self.whitening)
        rows = design.margins(matrices.reshape(design.blocks, -1, design.width))
        return DenseDesign(rows.view(len(matrices), design.width, -1).mT.contiguous()).finite()

    def _curvatures(self, point: Tensor) -> Tensor:
        second = self.objective.clippable.second_derivatives(self.objective.spread(point))
        return second.reshape(-1, second.shape[-1]).clamp(min=0)

    @cached_property
    def _leverage_weights(self) -> Tensor:
        """The weights f, which are lower still where a record's term in the Hessian would exceed its bound."""
        norms = self._design.norms
        terms = self._curvatures(self.pilot) * norms.square() / self.objective.spread(self.hessian_bound)
        return torch.minimum(shortening(norms, self.row_norm), shortening(terms, 1.0))

    def _clipped_residuals(self, point: Tensor) -> Tensor:
        """Return ψ(r) divided by the threshold, which lies in [−1, 1]."""
        return (residuals(self.objective, point) / self.objective.spread(self.threshold)).clamp(-1, 1)

    def _outer_products(self, factors: Tensor) -> PerSampleGradients:
        return SecondMoments(DenseDesign(self._design.features * factors.sqrt()[..., None]).finite(), 1)

    def gradient_terms(self, point: Tensor, norm: float) -> PerSampleGradients:
        """Return f·ψ(r)·u, scaled so that its bound, which is R times the threshold, becomes ``norm``."""
        slopes = self._leverage_weights * self._clipped_residuals(point) * (norm / self.row_norm)
        return OuterProducts(slopes[:, None], self._design, 1)

    def hessian_terms(self, point: Tensor) -> PerSampleGradients:
        """Return f·ψ′·uuᵀ divided by ``hessian_bound``, where ψ′ is the derivative of ψ(r) in the linear predictor.

        The weights f enforce that bound only at the pilot.
        At another point a few terms may have a norm above 1, and the mechanism clips them.
        """
        slopes = self._curvatures(point)
        if self.objective.is_quadratic:
            slopes = slopes * (self._clipped_residuals(point).abs() < 1)
        return self._outer_products(self._leverage_weights * slopes / self.objective.spread(self.hessian_bound))

    def squared_scores(self, point: Tensor) -> PerSampleGradients:
        """Return each record's outer product of ``gradient_terms(point, 1)`` with itself, for the sandwich."""
        return self._outer_products((self._leverage_weights * self._clipped_residuals(point) / self.row_norm).square())

    def variance_terms(self, point: Tensor) -> PerSampleGradients:
        """Return each record's ψ² and ψ′, scaled to form one vector of norm at most 1."""
        squares = self._clipped_residuals(point).square()
        weights = record_weights(self.objective, len(squares))
        terms = torch.stack([squares * (weights > 0), (squares < 1) * weights * _SLOPE_SCALE], dim=2)
        return DenseGradients([terms / _VARIANCE_NORM])

    def variance(self, means: Tensor) -> Tensor:
        """Return mean(ψ²)/mean(ψ′), from the ``means`` of ``variance_terms``, (rows, 1)."""
        squares, unclipped = means.split(1, dim=1)
        return self.threshold.square() * squares / (unclipped / _SLOPE_SCALE)


def residuals(objective: LinearObjective, point: Tensor) -> Tensor:
    """Return the loss's derivative r for each record, with a row for each block and trial."""
    return objective.clippable.derivatives(objective.spread(point)).flatten(0, 1)


def record_weights(objective: LinearObjective, rows: int) -> Tensor:
    """Return each record's weight clamped to [0, 1], as (``rows``, records). A non-finite record gets 0."""
    blocks = objective.clippable
    weights = blocks.extras.get(WEIGHT, torch.ones_like(blocks.targets)).clamp(0, 1) * (blocks.design.norms > 0)
    return weights.repeat_interleave(rows // len(weights), dim=0)
