"""These forms of per-sample gradients give their norms and a weighted sum without being materialised.

A linear or convolutional layer's gradient for one record is Σ_t g_t ⊗ a_t over its positions t, where a_t is the
layer's input and g_t is the gradient of its output. An embedding's is the same, with one-hot inputs. All tensors here
start with the axes (rows, records).

Clipping goes by ``bounded``. The plain ``norms`` serve the trial of the fast path, and the runs that began with them.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Protocol

import torch
from torch import Tensor

from dptorch.privacy.gradient_forms import BoundedGradients, DenseGradients, PerSampleGradients, bounded, coarsest
from dptorch.privacy.rounding import relative_error
from dptorch.problems.neural.ghost.bounds import (
    SMALLEST_FACTOR_NORM,
    bounds_of_many_positions,
    bounds_of_one_position,
    materialised,
)

_GRAM_ROUNDING = 4  # in units of the dtype's precision


class WeightGradients(PerSampleGradients, Protocol):
    """These are the per-sample gradients from one use of one weight."""

    def dense(self) -> Tensor:
        """Return them materialised, (rows, records, size)."""


def sums_of_outer_products(output_gradients: Tensor, inputs: Tensor) -> WeightGradients:
    """Return the gradients Σ_t g_t ⊗ a_t in their cheaper form, for tensors of (rows, records, positions, width).

    They are materialised after all where there are many positions and few weights.
    """
    positions, input_width = inputs.shape[2:]
    output_width = output_gradients.shape[3]
    factored = _OuterProducts(output_gradients, inputs)
    if positions == 1 or positions * (output_width + input_width) < output_width * input_width:
        return factored
    return _Materialised([factored.dense()])


class _OuterProducts:
    """These gradients are held as their factors, each of shape (rows, records, positions, width)."""

    def __init__(self, output_gradients: Tensor, inputs: Tensor) -> None:
        self.output_gradients = output_gradients
        self.inputs = inputs

    def dense(self) -> Tensor:
        return (self.output_gradients.mT @ self.inputs).flatten(2)

    def norms(self) -> Tensor:
        if self.inputs.shape[2] == 1:
            return _outer_product_norms(self.output_gradients[:, :, 0], self.inputs[:, :, 0])
        return _norms_from_grams(self.output_gradients @ self.output_gradients.mT, self.inputs @ self.inputs.mT)

    def weighted_sum(self, weights: Tensor) -> Tensor:
        weights = weights[..., None, None]
        weighted = self.output_gradients * weights.to(self.output_gradients.dtype)
        inputs = self.inputs
        unused = weights == 0
        if unused.any():  # 0 × NaN is NaN
            weighted = weighted.masked_fill(unused, 0.0)
            inputs = inputs.masked_fill(unused, 0.0)
        return torch.bmm(weighted.flatten(1, 2).mT, inputs.flatten(1, 2)).flatten(1)

    def bounded(self) -> BoundedGradients:
        dtype = self.output_gradients.dtype
        if self.inputs.shape[2] == 1:
            return BoundedGradients(
                bounds_of_one_position(self.output_gradients, self.inputs), self.weighted_sum, dtype
            )
        bounds, is_materialised = bounds_of_many_positions(self.output_gradients, self.inputs)
        return BoundedGradients(bounds, partial(self._sum_with_materialised, is_materialised), dtype)

    def _sum_with_materialised(self, is_materialised: Tensor, weights: Tensor) -> Tensor:
        """Return the weighted sum, to which the marked records are added one at a time, so that only one is held."""
        total = self.weighted_sum(weights.masked_fill(is_materialised, 0.0))
        for row, record in (is_materialised & (weights != 0)).nonzero().tolist():
            gradient = materialised(self.output_gradients[row, record], self.inputs[row, record])
            total[row] += gradient.mul_(weights[row, record])
        return total


class _Materialised(DenseGradients):
    """These are the gradients of one weight, held in full."""

    def dense(self) -> Tensor:
        return self.parts[0]


@dataclass(frozen=True)
class EmbeddingGradients:
    """These are an embedding's gradients, in which each position adds to the entry that it looked up.

    Attributes:
        ids: The entries that were looked up, (rows, records, positions).
        output_gradients: The gradients of what they returned, (rows, records, positions, width).
        entries: The number of entries in the embedding.
    """

    ids: Tensor
    output_gradients: Tensor
    entries: int

    def dense(self) -> Tensor:
        return self._scatter(self.ids, self.output_gradients)

    def norms(self) -> Tensor:
        is_same_entry = self.ids[..., None] == self.ids[..., None, :]  # the Gram matrix of one-hot inputs
        gradients = self.output_gradients
        return _norms_from_grams(gradients @ gradients.mT, is_same_entry.to(gradients.dtype))

    def weighted_sum(self, weights: Tensor) -> Tensor:
        weights = weights[..., None, None].to(self.output_gradients.dtype)
        weighted = (self.output_gradients * weights).masked_fill_(weights == 0, 0.0)  # 0 × NaN is NaN
        return self._scatter(self.ids.flatten(1), weighted.flatten(1, 2))

    def bounded(self) -> BoundedGradients:
        """Add each record's positions that share an entry into one of them, before anything is measured or weighted.

        What remains are the gradient's own values, in which nothing can cancel, so they are bounded as dense ones are.
        """
        ids = self.ids.contiguous()
        places = torch.searchsorted(ids.sort(dim=2).values, ids)  # the same for equal ids, and only for those
        gradients = self.output_gradients
        merged = gradients.new_zeros(gradients.shape)
        offsets = torch.arange(0, ids.numel(), ids.shape[2], device=ids.device).view(*ids.shape[:2], 1)
        merged.flatten(0, 2).index_add_(0, (places + offsets).flatten(), gradients.flatten(0, 2))
        distinct = replace(self, ids=torch.zeros_like(ids).scatter_(2, places, ids), output_gradients=merged)
        return DenseGradients([merged]).bounded()._replace(weighted_sum=distinct.weighted_sum)

    def _scatter(self, ids: Tensor, gradients: Tensor) -> Tensor:
        """Return flat tables in which ``gradients`` are summed by entry, over the last axis of ``ids``."""
        table = gradients.new_zeros(*ids.shape[:-1], self.entries, gradients.shape[-1])
        return table.scatter_add_(-2, ids[..., None].expand_as(gradients), gradients).flatten(-2)


class ModuleGradients:
    """These are the per-sample gradients of a whole module.

    Attributes:
        parts: The gradients of each parameter in turn. A number stands for that many zeros.
        values_per_record: About how many values the pass held for each record.
    """

    def __init__(self, parts: list[PerSampleGradients | int], values_per_record: int) -> None:
        self.parts = parts
        self.values_per_record = values_per_record

    def norms(self) -> Tensor:
        by_parameter = [part.norms().double() for part in self.parts if not isinstance(part, int)]
        return torch.stack(by_parameter).norm(dim=0)

    def weighted_sum(self, weights: Tensor) -> Tensor:
        return _side_by_side(self.parts, weights)

    def bounded(self) -> BoundedGradients:
        """Return the norm of the k parameters' bounds, which adds γ_(k+2) to the largest of their errors."""
        parts = [part if isinstance(part, int) else bounded(part) for part in self.parts]
        used = [part for part in parts if not isinstance(part, int)]
        norms = torch.linalg.vector_norm(torch.stack([part.norms for part in used]), dim=0)
        error = max(part.error for part in used) + relative_error(len(used) + 2)
        return BoundedGradients(norms, partial(_side_by_side, parts), coarsest(part.dtype for part in used), error)


def _side_by_side(parts: Sequence[PerSampleGradients | BoundedGradients | int], weights: Tensor) -> Tensor:
    """Return the weighted sums of ``parts``, one after another. A number stands for that many zeros."""
    sums = [part if isinstance(part, int) else part.weighted_sum(weights) for part in parts]
    like = next(part for part in sums if isinstance(part, Tensor))
    columns = [like.new_zeros(len(like), part) if isinstance(part, int) else part for part in sums]
    return torch.cat(columns, dim=1)


def _outer_product_norms(left: Tensor, right: Tensor) -> Tensor:
    """Return ‖a ⊗ b‖ = ‖a‖‖b‖ in float64, for vectors a and b of shape (rows, records, width)."""
    left_norms = left.norm(dim=2, dtype=torch.float64).clamp(min=SMALLEST_FACTOR_NORM)
    right_norms = right.norm(dim=2, dtype=torch.float64).clamp(min=SMALLEST_FACTOR_NORM)
    return left_norms * right_norms


def _norms_from_grams(left_gram: Tensor, right_gram: Tensor) -> Tensor:
    """Return about ‖Σ_t a_t ⊗ b_t‖ in float64, from the Gram matrices of the a_t and the b_t.

    The squared norm is Σ_st (a_s · a_t)(b_s · b_t). A few units of rounding are added, relative to (Σ_t ‖a_t‖‖b_t‖)².
    That covers the usual error, but it is no bound.
    """
    limits = torch.finfo(left_gram.dtype)

    def lengths(gram: Tensor) -> Tensor:
        return gram.diagonal(dim1=2, dim2=3).double().clamp(min=limits.tiny).sqrt()

    allowance = _GRAM_ROUNDING * limits.eps * (lengths(left_gram) * lengths(right_gram)).sum(2).square()
    squared_norms = (left_gram.double() * right_gram).sum((2, 3)).clamp(min=0)
    return (squared_norms + allowance).sqrt()
