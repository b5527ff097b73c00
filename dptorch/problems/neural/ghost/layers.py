"""This is the registry of the layers that support ghost clipping: linear layers, convolutions and embeddings.

Each says how to run with a separate weight for every row, and how its per-sample gradients follow from its inputs and
the gradients of its outputs. Tensors here start with the axes (rows, records), and weights with the axis of the rows.
Biases and normalisation layers need no entry, since their per-sample gradients are small.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import torch
from torch import Tensor
from torch.nn import functional

from dptorch.problems.neural.ghost.gradients import EmbeddingGradients, WeightGradients, sums_of_outer_products


class GhostLayer(Protocol):
    """A ghost layer is one form of a layer, whose weight's per-sample gradients need not be materialised."""

    def forward(self, inputs: Tensor, weight: Tensor) -> Tensor:
        """Return the layer's outputs without any bias, with each row's own ``weight``."""

    def gradients(self, inputs: Tensor, output_gradients: Tensor) -> WeightGradients:
        """Return the per-sample gradients of the weight."""


@dataclass(frozen=True)
class LayerCall:
    """This is one call of a function in the registry, as the module made it.

    Attributes:
        inputs: The layer's input.
        weight: Its weight.
        bias: Any bias, shaped to be added to the output.
        layer: The ghost layer that computes the call, or None if none supports its options.
    """

    inputs: Tensor
    weight: Tensor
    bias: Tensor | None
    layer: GhostLayer | None


class _Linear:
    """This is a linear layer. All axes between the records and the features count as positions."""

    def forward(self, inputs: Tensor, weight: Tensor) -> Tensor:
        return torch.bmm(inputs.flatten(1, -2), weight.mT).view(*inputs.shape[:-1], -1)

    def gradients(self, inputs: Tensor, output_gradients: Tensor) -> WeightGradients:
        def by_position(values: Tensor) -> Tensor:
            return values.reshape(*values.shape[:2], -1, values.shape[-1])

        return sums_of_outer_products(by_position(output_gradients), by_position(inputs))


@dataclass(frozen=True)
class _Convolution:
    """This is a convolution with one group. Its inputs are (rows, records, images, channels, *space)."""

    function: Callable[..., Tensor]
    kernel: tuple[int, ...]
    stride: tuple[int, ...]
    padding: tuple[int, ...]
    dilation: tuple[int, ...]

    def forward(self, inputs: Tensor, weight: Tensor) -> Tensor:
        rows = len(weight)
        images = inputs.flatten(1, 2).transpose(0, 1).flatten(1, 2)  # the rows become groups of channels
        if len(self.kernel) == 2 and rows > 1:
            images = images.contiguous(memory_format=torch.channels_last)
        outputs = self.function(images, weight.flatten(0, 1), None, self.stride, self.padding, self.dilation, rows)
        return outputs.unflatten(1, (rows, -1)).transpose(0, 1).unflatten(1, inputs.shape[1:3])

    def gradients(self, inputs: Tensor, output_gradients: Tensor) -> WeightGradients:
        by_position = output_gradients.transpose(2, 3).flatten(3).mT
        return sums_of_outer_products(by_position, self._patches(inputs))

    def _patches(self, inputs: Tensor) -> Tensor:
        """Return what the kernel sees at each position of each image, (rows, records, positions, channels × kernel)."""
        rows, records, images, channels, *space = range(inputs.dim())  # the numbers of the axes
        patches = inputs
        if any(self.padding):
            widths: list[int] = []
            for width in reversed(self.padding):  # pad takes both ends of the last axis first
                widths += [width, width]
            patches = functional.pad(inputs, widths)
        for axis, size, stride, dilation in zip(space, self.kernel, self.stride, self.dilation, strict=True):
            extent = dilation * (size - 1) + 1
            patches = patches.unfold(axis, extent, stride)[..., ::dilation]
        kernel = range(inputs.dim(), patches.dim())
        patches = patches.permute(rows, records, channels, *kernel, images, *space)
        last_kernel_axis = 2 + len(kernel)
        return patches.flatten(last_kernel_axis + 1).flatten(2, last_kernel_axis).mT


@dataclass(frozen=True)
class _Embedding:
    """This is an embedding with this many ``entries``, of which ``padding_idx`` gets no gradient."""

    entries: int
    padding_idx: int | None

    def forward(self, inputs: Tensor, weight: Tensor) -> Tensor:
        if inputs.min() < 0 or inputs.max() >= self.entries:
            raise IndexError("an index is outside the embedding")
        trailing_axes = (1,) * (inputs.dim() - 1)
        rows = torch.arange(len(weight), device=weight.device).view(-1, *trailing_axes)
        return weight[rows, inputs]

    def gradients(self, inputs: Tensor, output_gradients: Tensor) -> WeightGradients:
        ids = inputs.reshape(*inputs.shape[:2], -1).long()
        output_gradients = output_gradients.reshape(*ids.shape, -1)
        if self.padding_idx is not None:
            is_padding = ids == self.padding_idx % self.entries
            output_gradients = output_gradients.masked_fill(is_padding[..., None], 0.0)
        return EmbeddingGradients(ids, output_gradients, self.entries)


def _read_linear(input: Tensor, weight: Tensor, bias: Tensor | None = None) -> LayerCall:
    layer = _Linear() if weight.dim() == 2 else None
    return LayerCall(input, weight, bias, layer)


def _convolution_reader(function: Callable[..., Tensor], axes: int) -> Callable[..., LayerCall]:
    """Return the reader of calls of ``function``, a convolution over this number of spatial ``axes``."""

    def for_each_axis(option: Any) -> tuple[int, ...]:
        if isinstance(option, int):
            return (option,) * axes
        return tuple(option) * (axes // len(option))

    def read(
        input: Tensor,
        weight: Tensor,
        bias: Tensor | None = None,
        stride: Any = 1,
        padding: Any = 0,
        dilation: Any = 1,
        groups: int = 1,
    ) -> LayerCall:
        kernel = tuple(weight.shape[2:])
        if padding == "valid":
            padding = 0
        elif padding == "same" and all(size % 2 for size in kernel):  # an even kernel would pad its ends unequally
            padding = [gap * (size // 2) for size, gap in zip(kernel, for_each_axis(dilation), strict=True)]
        has_batch_axis = input.dim() == axes + 2
        if groups != 1 or isinstance(padding, str) or not has_batch_axis:
            return LayerCall(input, weight, None, None)
        if bias is not None:
            bias = bias.view(-1, *for_each_axis(1))
        layer = _Convolution(function, kernel, for_each_axis(stride), for_each_axis(padding), for_each_axis(dilation))
        return LayerCall(input, weight, bias, layer)

    return read


def _read_embedding(
    input: Tensor,
    weight: Tensor,
    padding_idx: int | None = None,
    max_norm: float | None = None,
    norm_type: float = 2.0,
    scale_grad_by_freq: bool = False,
    sparse: bool = False,
) -> LayerCall:
    layer = None if max_norm or scale_grad_by_freq else _Embedding(len(weight), padding_idx)
    return LayerCall(input, weight, None, layer)


CALL_READERS: dict[object, Callable[..., LayerCall]] = {
    functional.linear: _read_linear,
    functional.embedding: _read_embedding,
    functional.conv1d: _convolution_reader(functional.conv1d, 1),
    functional.conv2d: _convolution_reader(functional.conv2d, 2),
    functional.conv3d: _convolution_reader(functional.conv3d, 3),
}
"""For each supported function of torch, a function of the same signature that describes the call."""
