"""This is the ghost clipping of dptorch bfb0664: one backward pass of a plain stack of layers, over all rows at once.

A linear layer's per-sample gradient is the outer product of its output's gradient and its input, so its norm and a
weighted sum follow without forming it (Goodfellow, 2015). Only torch's own layers that treat records apart qualify,
and no subclass of them. Any other module takes the general path.
"""

from collections.abc import Callable

import torch
from torch import Tensor, nn

from dptorch.privacy.gradient_forms import DenseGradients, PerSampleGradients
from dptorch.problems.neural.validators import has_hooks

_ELEMENTWISE = (nn.ReLU, nn.Tanh, nn.Sigmoid, nn.GELU, nn.ELU, nn.SiLU, nn.LeakyReLU, nn.Identity, nn.Dropout)
_POOLS = (nn.MaxPool2d, nn.AvgPool2d)
_VECTOR_AXES = 3  # records, rows and features
_IMAGE_AXES = 5  # records, rows, channels, height and width
_SMALLEST_FACTOR_NORM = 1e-150  # the squares of a shorter vector underflow in float64, and its norm may read as 0


def supports_layerwise(module: nn.Module) -> bool:
    """Return whether ``module`` is a ``Sequential`` of supported layers, with no hook or frozen or tied weight."""
    if type(module) is not nn.Sequential or not all(weight.requires_grad for weight in module.parameters()):
        return False
    has_tied_weights = len(list(module.named_parameters(remove_duplicate=False))) > len(list(module.parameters()))
    if has_tied_weights or has_hooks(module.modules()):
        return False
    return all(_is_supported(layer) for layer in module)


def _is_supported(layer: nn.Module) -> bool:
    if type(layer) is nn.Conv2d:
        is_simple = layer.groups == 1 and layer.dilation == (1, 1) and layer.padding_mode == "zeros"
        return is_simple and not isinstance(layer.padding, str)
    if type(layer) is nn.Flatten:
        return (layer.start_dim, layer.end_dim) == (1, -1)
    return type(layer) in (nn.Linear, *_ELEMENTWISE, *_POOLS) and not getattr(layer, "inplace", False)


class _OuterProducts:
    """These are a linear layer's gradients, ``output_gradients`` ⊗ ``inputs``. Both are (rows, records, width)."""

    def __init__(self, output_gradients: Tensor, inputs: Tensor) -> None:
        self.output_gradients = output_gradients
        self.inputs = inputs

    def norms(self) -> Tensor:
        def floored_norms(vectors: Tensor) -> Tensor:
            return vectors.norm(dim=2, dtype=torch.float64).clamp(min=_SMALLEST_FACTOR_NORM)

        return floored_norms(self.output_gradients) * floored_norms(self.inputs)

    def weighted_sum(self, weights: Tensor) -> Tensor:
        unused = weights[..., None] == 0
        weighted = (self.output_gradients * weights[..., None]).to(self.output_gradients.dtype)
        return torch.bmm(weighted.masked_fill_(unused, 0.0).mT, self.inputs.masked_fill(unused, 0.0)).flatten(1)


class _Concatenated:
    """These are the per-sample gradients of several parameters, one after another."""

    def __init__(self, parts: list[PerSampleGradients]) -> None:
        self.parts = parts

    def norms(self) -> Tensor:
        return torch.stack([part.norms().double() for part in self.parts]).norm(dim=0)

    def weighted_sum(self, weights: Tensor) -> Tensor:
        return torch.cat([part.weighted_sum(weights) for part in self.parts], dim=1)


def layerwise_gradients(
    module: nn.Module,
    weights: dict[str, Tensor],
    features: Tensor,
    targets: Tensor,
    losses: Callable[[Tensor, Tensor], Tensor],
) -> PerSampleGradients | None:
    """Return the per-sample gradients of ``module``, or None if some layer's input has an unsupported shape.

    ``weights``, ``features`` and ``targets`` have a first axis over the rows.
    """
    rows = len(features)
    values = features.transpose(0, 1)  # (records, rows, ...), so that rows can become groups of channels
    visited = []  # each layer that has weights, with its input and its output
    with torch.enable_grad():
        for name, layer in module._modules.items():
            if isinstance(layer, nn.Linear | nn.Conv2d):
                expected_axes = _VECTOR_AXES if isinstance(layer, nn.Linear) else _IMAGE_AXES
                if values.dim() != expected_axes:
                    return None
                output = _forward(layer, values, weights[f"{name}.weight"], weights.get(f"{name}.bias"))
                visited.append((layer, values.detach(), output.requires_grad_()))
                values = output
            elif isinstance(layer, _POOLS):
                if values.dim() != _IMAGE_AXES:
                    return None
                values = layer(values.flatten(1, 2)).unflatten(1, (rows, -1))
            elif isinstance(layer, nn.Flatten):
                values = values.flatten(2)
            elif layer is not None:
                values = layer(values)
        total = losses(values.flatten(0, 1), targets.transpose(0, 1).flatten(0, 1)).sum()
        output_gradients = torch.autograd.grad(total, [output for _, _, output in visited])

    parts: list[PerSampleGradients] = []
    for (layer, inputs, _), gradients in zip(visited, output_gradients, strict=True):
        parts += _layer_gradients(layer, inputs.transpose(0, 1), gradients.transpose(0, 1))
    return _Concatenated(parts)


def _forward(layer: nn.Linear | nn.Conv2d, values: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
    """Return the layer's output for ``values``, (records, rows, ...), with each row's own ``weight`` and ``bias``."""
    if isinstance(layer, nn.Linear):
        output = torch.bmm(values.transpose(0, 1), weight.mT).transpose(0, 1)
        return output if bias is None else output + bias
    rows = len(weight)
    images = values.flatten(1, 2).contiguous(memory_format=torch.channels_last)
    flat_bias = None if bias is None else bias.flatten()
    output = torch.conv2d(images, weight.flatten(0, 1), flat_bias, layer.stride, layer.padding, groups=rows)
    return output.unflatten(1, (rows, -1))


def _layer_gradients(
    layer: nn.Linear | nn.Conv2d, inputs: Tensor, output_gradients: Tensor
) -> list[PerSampleGradients]:
    """Return the per-sample gradients of the layer's weight and of any bias, from tensors of (rows, records, ...)."""
    parts: list[PerSampleGradients] = []
    if isinstance(layer, nn.Linear):
        parts.append(_OuterProducts(output_gradients, inputs))
        if layer.bias is not None:
            parts.append(DenseGradients([output_gradients]))
    else:
        parts.append(_kernel_gradients(layer, inputs, output_gradients))
        if layer.bias is not None:
            parts.append(DenseGradients([output_gradients.sum((3, 4))]))
    return parts


def _kernel_gradients(layer: nn.Conv2d, inputs: Tensor, output_gradients: Tensor) -> DenseGradients:
    """Return the per-sample gradients of a convolution's kernel, as products with the patches of its input."""
    assert not isinstance(layer.padding, str)
    kernel_height, kernel_width = layer.kernel_size
    stride_down, stride_across = layer.stride
    top, left = layer.padding
    if top or left:
        inputs = nn.functional.pad(inputs, (left, left, top, top))
    # The axes are rows, records, channels, y, x, kernel height and kernel width.
    patches = inputs.unfold(3, kernel_height, stride_down).unfold(4, kernel_width, stride_across)
    patches = patches.permute(0, 1, 2, 5, 6, 3, 4).flatten(5).flatten(2, 4)
    return DenseGradients([output_gradients.flatten(3) @ patches.mT])
