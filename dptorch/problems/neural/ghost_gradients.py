"""These forms of per-sample gradients give their norms and a weighted sum without being materialised.

A linear or convolutional layer's gradient for one record is Σ_t g_t ⊗ a_t over its positions t, where a_t is the
layer's input and g_t is the gradient of its output. An embedding's is the same, with one-hot inputs. All tensors here
start with the axes (rows, records).
"""

from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

from dptorch.privacy.gradient_forms import DenseGradients, PerSampleGradients
from dptorch.privacy.per_sample_clipping import norms_from_grams, outer_product_norms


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
            return outer_product_norms(self.output_gradients[:, :, 0], self.inputs[:, :, 0])
        return norms_from_grams(self.output_gradients @ self.output_gradients.mT, self.inputs @ self.inputs.mT)

    def weighted_sum(self, weights: Tensor) -> Tensor:
        weights = weights[..., None, None]
        weighted = self.output_gradients * weights.to(self.output_gradients.dtype)
        inputs = self.inputs
        unused = weights == 0
        if unused.any():  # 0 × NaN is NaN
            weighted = weighted.masked_fill(unused, 0.0)
            inputs = inputs.masked_fill(unused, 0.0)
        return torch.bmm(weighted.flatten(1, 2).mT, inputs.flatten(1, 2)).flatten(1)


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
        return norms_from_grams(gradients @ gradients.mT, is_same_entry.to(gradients.dtype))

    def weighted_sum(self, weights: Tensor) -> Tensor:
        weights = weights[..., None, None].to(self.output_gradients.dtype)
        weighted = (self.output_gradients * weights).masked_fill_(weights == 0, 0.0)  # 0 × NaN is NaN
        return self._scatter(self.ids.flatten(1), weighted.flatten(1, 2))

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
        sums = [part if isinstance(part, int) else part.weighted_sum(weights) for part in self.parts]
        like = next(part for part in sums if isinstance(part, Tensor))
        columns = [like.new_zeros(len(like), part) if isinstance(part, int) else part for part in sums]
        return torch.cat(columns, dim=1)
