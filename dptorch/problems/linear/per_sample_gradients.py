"""A linear model's per-sample gradients, in forms that are clipped and summed without ever being built."""

import math

import torch
from torch import Tensor

from dptorch.privacy.gradient_forms import BoundedGradients
from dptorch.privacy.rounding import relative_error, underflow_per_weight
from dptorch.problems.linear.design import SMALLEST_NORM, Design, SparseDesign


class OuterProducts:
    """Each record's gradient is the derivative of its loss times its features, so its norm is a product of two norms.

    ``derivatives`` is (blocks, points in the block × ``outputs``, records).
    """

    def __init__(self, derivatives: Tensor, design: Design, outputs: int) -> None:
        self._derivatives = derivatives
        self.design = design
        self._outputs = outputs

    def derivative_norms(self) -> Tensor:
        """Return at least the norm of each record's derivatives, (blocks, points in the block, records)."""
        if self._outputs == 1:
            return self._derivatives.abs()
        by_output = self._derivatives.view(self.design.blocks, -1, self._outputs, self.design.length)
        return by_output.square().sum(2).sqrt_().clamp_(min=SMALLEST_NORM)

    def norms(self) -> Tensor:
        return self.derivative_norms().mul_(self.design.norm_bounds).flatten(0, 1)

    def bounded(self, lengths: Tensor | None = None) -> BoundedGradients:
        """Return the bounds for features of these ``lengths``, (rows, records), which by default are their norms.

        Each of the m entries of weight × derivative may underflow before it is multiplied by the features x, which adds
        at most τ√m‖x‖. The two norms and their product err by less than γ_(m + width + 6).
        """
        norms = self.derivative_norms().add_(underflow_per_weight(torch.float64) * math.sqrt(self._outputs))
        norms = norms.mul_(self.design.norm_bounds).flatten(0, 1) if lengths is None else norms.flatten(0, 1) * lengths
        error = relative_error(self._outputs + self.design.width + 6)
        return BoundedGradients(norms, self.weighted_sum, torch.float64, error)

    def weighted_sum(self, weights: Tensor) -> Tensor:
        factors = weights.reshape(self.design.blocks, -1, self.design.length)
        if self._outputs > 1:
            factors = factors.repeat_interleave(self._outputs, dim=1)
        weighted = (self._derivatives * factors).masked_fill_(factors.logical_not(), 0.0)  # 0 × NaN must be 0
        return self.design.combine(weighted).view(weights.shape[0], -1)


class SparseGradients:
    """Gradients that are zero wherever their records are. ``values`` is (points in a block, the design's entries)."""

    def __init__(self, values: Tensor, design: SparseDesign) -> None:
        self.values = values
        self.design = design

    def norms(self) -> Tensor:
        return self._summed(self.values.square(), self.design.entries.records, self.design.length).sqrt_()

    def bounded(self) -> BoundedGradients:
        """Return the plain norms, which sum at most one square for each feature and so err by γ_(width+2)."""
        return BoundedGradients(self.norms(), self.weighted_sum, torch.float64, relative_error(self.design.width + 2))

    def weighted_sum(self, weights: Tensor) -> Tensor:
        design = self.design
        by_point = weights.reshape(design.blocks, -1, design.length).transpose(0, 1).flatten(1)
        by_entry = by_point.gather(1, design.entries.records.expand_as(self.values))
        terms = (self.values * by_entry).masked_fill_(by_entry == 0, 0.0)  # 0 × NaN must be 0
        return self._summed(terms, design.entries.columns, design.width)

    def _summed(self, terms: Tensor, places: Tensor, size: int) -> Tensor:
        """Add up the terms that share a place, of which each block has ``size``, and return (rows, size)."""
        sums = torch.stack([places.bincount(of_point, self.design.blocks * size) for of_point in terms])
        return sums.to(terms.dtype).view(len(terms), -1, size).transpose(0, 1).flatten(0, 1)
