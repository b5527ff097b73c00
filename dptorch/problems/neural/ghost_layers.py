"""The registry of layers whose per-record gradients need not be formed.

Such a layer's gradient for one record is Σ_t slope_t ⊗ input_t over its positions t. Its norm and a weighted sum follow
from the inputs and the slopes (Goodfellow, 2015; Li and others, 2022). Tensors here are (rows, records, ...), and each
row has its own weight. Biases and normalisation layers need no rule: their per-record gradients are small.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import torch
from torch import Tensor
from torch.nn import functional

from dptorch.privacy.per_sample_clipping import DenseGradients, PerSampleGradients

_ROUNDING = 4  # in units of the precision; sums of products may cancel, and a norm must never be understated


class Factored(PerSampleGradients, Protocol):
    def dense(self) -> Tensor:
        """(rows, records, size)."""


class Rule(Protocol):
    def forward(self, inputs: Tensor, weight: Tensor) -> Tensor: ...

    def gradients(self, inputs: Tensor, slopes: Tensor) -> Factored: ...


@dataclass(frozen=True)
class Call:
    """One use of a weight. ``rule`` is None if this form has none. ``bias`` is shaped to be added to the result."""

    inputs: Tensor
    weight: Tensor
    bias: Tensor | None
    rule: Rule | None


class _Products:
    """``slopes`` and ``inputs`` are (rows, records, positions, width)."""

    def __init__(self, slopes: Tensor, inputs: Tensor) -> None:
        self.slopes, self.inputs = slopes, inputs

    def dense(self) -> Tensor:
        return (self.slopes.mT @ self.inputs).flatten(2)

    def norms(self) -> Tensor:
        if self.inputs.shape[2] == 1:
            slopes, inputs = (side[:, :, 0].norm(dim=2, dtype=torch.float64) for side in (self.slopes, self.inputs))
            return slopes.clamp(min=1e-150) * inputs.clamp(min=1e-150)
        return _norms_from_grams(self.slopes @ self.slopes.mT, self.inputs @ self.inputs.mT)

    def weighted_sum(self, weights: Tensor) -> Tensor:
        slopes, inputs = self.slopes * weights[..., None, None].to(self.slopes.dtype), self.inputs
        if (unused := weights[..., None, None] == 0).any():
            slopes, inputs = slopes.masked_fill(unused, 0.0), inputs.masked_fill(unused, 0.0)
        return torch.bmm(slopes.flatten(1, 2).mT, inputs.flatten(1, 2)).flatten(1)


class _Formed(DenseGradients):
    def dense(self) -> Tensor:
        return self.parts[0]


def _products(slopes: Tensor, inputs: Tensor) -> Factored:
    """Formed after all where there are many positions and few weights."""
    positions, outputs, width = inputs.shape[2], slopes.shape[3], inputs.shape[3]
    products = _Products(slopes, inputs)
    return (
        products if positions == 1 or positions * (outputs + width) < outputs * width else _Formed([products.dense()])
    )


def _norms_from_grams(first: Tensor, second: Tensor) -> Tensor:
    limits = torch.finfo(first.dtype)
    lengths = [gram.diagonal(dim1=2, dim2=3).double().clamp(min=limits.tiny).sqrt() for gram in (first, second)]
    doubt = _ROUNDING * limits.eps * (lengths[0] * lengths[1]).sum(2).square()
    return ((first.double() * second).sum((2, 3)).clamp(min=0) + doubt).sqrt()


class _Linear:
    def forward(self, inputs: Tensor, weight: Tensor) -> Tensor:
        return torch.bmm(inputs.flatten(1, -2), weight.mT).view(*inputs.shape[:-1], -1)

    def gradients(self, inputs: Tensor, slopes: Tensor) -> Factored:
        return _products(*(side.reshape(*side.shape[:2], -1, side.shape[-1]) for side in (slopes, inputs)))


@dataclass(frozen=True)
class _Convolution:
    """A record's input is (images, channels, *space)."""

    function: Callable[..., Tensor]
    kernel: tuple[int, ...]
    stride: tuple[int, ...]
    padding: tuple[int, ...]
    dilation: tuple[int, ...]

    def forward(self, inputs: Tensor, weight: Tensor) -> Tensor:
        rows, images = len(weight), inputs.flatten(1, 2).transpose(0, 1).flatten(1, 2)  # rows are groups of channels
        if images.dim() == 4 and rows > 1:
            images = images.contiguous(memory_format=torch.channels_last)
        result = self.function(images, weight.flatten(0, 1), None, self.stride, self.padding, self.dilation, rows)
        return result.unflatten(1, (rows, -1)).transpose(0, 1).unflatten(1, inputs.shape[1:3])

    def gradients(self, inputs: Tensor, slopes: Tensor) -> Factored:
        sides = [side for side in reversed(self.padding) for _ in range(2)]
        patches, space = functional.pad(inputs, sides) if any(sides) else inputs, range(4, inputs.dim())
        for axis, size, stride, gap in zip(space, self.kernel, self.stride, self.dilation, strict=True):
            patches = patches.unfold(axis, gap * (size - 1) + 1, stride)[..., ::gap]
        patches = patches.permute(0, 1, 3, *range(inputs.dim(), patches.dim()), 2, *space)
        patches = patches.flatten(3 + len(space)).flatten(2, 2 + len(space))  # rows, records, weights, positions
        return _products(slopes.transpose(2, 3).flatten(3).mT, patches.mT)


@dataclass(frozen=True)
class _Embedding:
    entries: int
    padding: int | None

    def forward(self, inputs: Tensor, weight: Tensor) -> Tensor:
        if inputs.min() < 0 or inputs.max() >= self.entries:
            raise IndexError("an index is outside the embedding")
        return weight[torch.arange(len(weight), device=weight.device).view(-1, *[1] * (inputs.dim() - 1)), inputs]

    def gradients(self, inputs: Tensor, slopes: Tensor) -> Factored:
        ids = inputs.reshape(*inputs.shape[:2], -1).long()
        slopes = slopes.reshape(*ids.shape, -1)
        if self.padding is not None:
            slopes = slopes.masked_fill((ids == self.padding % self.entries)[..., None], 0.0)
        return _Lookups(ids, slopes, self.entries)


@dataclass(frozen=True)
class _Lookups:
    ids: Tensor
    slopes: Tensor
    entries: int

    def _summed(self, ids: Tensor, slopes: Tensor) -> Tensor:
        table = slopes.new_zeros(*ids.shape[:-1], self.entries, slopes.shape[-1])
        return table.scatter_add_(-2, ids[..., None].expand_as(slopes), slopes).flatten(-2)

    def dense(self) -> Tensor:
        return self._summed(self.ids, self.slopes)

    def norms(self) -> Tensor:
        is_same = self.ids[..., None] == self.ids[..., None, :]
        return _norms_from_grams(self.slopes @ self.slopes.mT, is_same.to(self.slopes.dtype))

    def weighted_sum(self, weights: Tensor) -> Tensor:
        weights = weights[..., None, None].to(self.slopes.dtype)
        return self._summed(self.ids.flatten(1), (self.slopes * weights).masked_fill_(weights == 0, 0.0).flatten(1, 2))


def _linear(input: Tensor, weight: Tensor, bias: Tensor | None = None) -> Call:
    return Call(input, weight, bias, _Linear() if weight.dim() == 2 else None)


def _convolution(function: Callable[..., Tensor], axes: int) -> Callable[..., Call]:
    def each(value: Any) -> tuple[int, ...]:
        return (value,) * axes if isinstance(value, int) else tuple(value) * (axes // len(value))

    def call(
        input: Tensor,
        weight: Tensor,
        bias: Tensor | None = None,
        stride: Any = 1,
        padding: Any = 0,
        dilation: Any = 1,
        groups: int = 1,
    ) -> Call:
        kernel = tuple(weight.shape[2:])
        if padding == "valid" or (padding == "same" and all(size % 2 for size in kernel)):
            padding = [
                gap * (size // 2) * (padding == "same") for size, gap in zip(kernel, each(dilation), strict=True)
            ]
        if groups != 1 or isinstance(padding, str) or input.dim() != axes + 2:
            return Call(input, weight, None, None)
        rule = _Convolution(function, kernel, each(stride), each(padding), each(dilation))
        return Call(input, weight, None if bias is None else bias.view(-1, *[1] * axes), rule)

    return call


def _embedding(
    input: Tensor,
    weight: Tensor,
    padding_idx: int | None = None,
    max_norm: float | None = None,
    norm_type: float = 2.0,
    scale_grad_by_freq: bool = False,
    sparse: bool = False,
) -> Call:
    return Call(input, weight, None, None if max_norm or scale_grad_by_freq else _Embedding(len(weight), padding_idx))


RULES: dict[object, Callable[..., Call]] = {
    functional.linear: _linear,
    functional.embedding: _embedding,
    functional.conv1d: _convolution(functional.conv1d, 1),
    functional.conv2d: _convolution(functional.conv2d, 2),
    functional.conv3d: _convolution(functional.conv3d, 3),
}
