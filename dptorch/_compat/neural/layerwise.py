"""Per-record gradients of a plain stack of layers, from one backward pass over all agents and records.

A linear layer's gradient for one record is the outer product of its output's gradient and its input, so
its norm and a weighted sum need neither to be formed (Goodfellow, 2015). Only exact stock layers that
treat records apart qualify; any other module takes the general path.
"""

from collections.abc import Callable

import torch
from torch import Tensor, nn

from dptorch.privacy.per_sample_clipping import DenseGradients, PerSampleGradients
from dptorch.problems.neural.validators import has_hooks

_ELEMENTWISE = (nn.ReLU, nn.Tanh, nn.Sigmoid, nn.GELU, nn.ELU, nn.SiLU, nn.LeakyReLU, nn.Identity, nn.Dropout)
_POOLS = (nn.MaxPool2d, nn.AvgPool2d)


def supports_layerwise(module: nn.Module) -> bool:
    if type(module) is not nn.Sequential or not all(weight.requires_grad for weight in module.parameters()):
        return False
    shared = len(list(module.named_parameters(remove_duplicate=False))) > len(list(module.parameters()))
    return not shared and not has_hooks(module.modules()) and all(map(_is_stock, module))


def _is_stock(layer: nn.Module) -> bool:
    if type(layer) is nn.Conv2d:
        simple = layer.groups == 1 and layer.dilation == (1, 1) and layer.padding_mode == "zeros"
        return simple and not isinstance(layer.padding, str)
    if type(layer) is nn.Flatten:
        return (layer.start_dim, layer.end_dim) == (1, -1)
    return type(layer) in (nn.Linear, *_ELEMENTWISE, *_POOLS) and not getattr(layer, "inplace", False)


class _Products:
    """Gradients of a linear layer: ``slopes`` ⊗ ``inputs``, both (rows, records, width)."""

    def __init__(self, slopes: Tensor, inputs: Tensor) -> None:
        self.slopes, self.inputs = slopes, inputs

    def norms(self) -> Tensor:
        slopes, inputs = (side.norm(dim=2, dtype=torch.float64) for side in (self.slopes, self.inputs))
        return slopes.clamp(min=1e-150) * inputs.clamp(min=1e-150)

    def weighted_sum(self, weights: Tensor) -> Tensor:
        unused = weights[..., None] == 0
        slopes = (self.slopes * weights[..., None]).to(self.slopes.dtype).masked_fill_(unused, 0.0)
        return torch.bmm(slopes.mT, self.inputs.masked_fill(unused, 0.0)).flatten(1)


class _Joined:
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
    """``weights`` and the records have a leading axis over rows. None if the shapes do not qualify."""
    rows = len(features)
    values, taps = features.transpose(0, 1), []  # (records, rows, ...): rows become groups of channels
    with torch.enable_grad():
        for name, layer in module._modules.items():
            if isinstance(layer, nn.Linear | nn.Conv2d):
                if values.dim() != (3 if isinstance(layer, nn.Linear) else 5):
                    return None
                result = _apply(layer, values, weights[f"{name}.weight"], weights.get(f"{name}.bias"))
                taps.append((layer, values.detach(), result.requires_grad_()))
                values = result
            elif isinstance(layer, _POOLS):
                if values.dim() != 5:
                    return None
                values = layer(values.flatten(1, 2)).unflatten(1, (rows, -1))
            elif layer is not None:
                values = values.flatten(2) if isinstance(layer, nn.Flatten) else layer(values)
        total = losses(values.flatten(0, 1), targets.transpose(0, 1).flatten(0, 1)).sum()
        slopes = torch.autograd.grad(total, [result for _, _, result in taps])
    parts: list[PerSampleGradients] = []
    for (layer, inputs, _), slope in zip(taps, slopes, strict=True):
        inputs, slope = inputs.transpose(0, 1), slope.transpose(0, 1)
        if isinstance(layer, nn.Conv2d):
            parts.append(_kernel_gradients(layer, inputs, slope))
        else:
            parts.append(_Products(slope, inputs))
        if layer.bias is not None:
            parts.append(DenseGradients([slope.sum((3, 4)) if isinstance(layer, nn.Conv2d) else slope]))
    return _Joined(parts)


def _apply(layer: nn.Linear | nn.Conv2d, values: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
    if isinstance(layer, nn.Linear):
        result = torch.bmm(values.transpose(0, 1), weight.mT).transpose(0, 1)
        return result if bias is None else result + bias
    images = values.flatten(1, 2).contiguous(memory_format=torch.channels_last)
    bias = None if bias is None else bias.flatten()
    result = torch.conv2d(images, weight.flatten(0, 1), bias, layer.stride, layer.padding, groups=len(weight))
    return result.unflatten(1, (len(weight), -1))


def _kernel_gradients(layer: nn.Conv2d, inputs: Tensor, slopes: Tensor) -> DenseGradients:
    assert not isinstance(layer.padding, str)
    (high, wide), (down, across), (top, left) = layer.kernel_size, layer.stride, layer.padding
    padded = nn.functional.pad(inputs, (left, left, top, top)) if top or left else inputs
    patches = padded.unfold(3, high, down).unfold(4, wide, across)  # rows, records, in, y, x, high, wide
    patches = patches.permute(0, 1, 2, 5, 6, 3, 4).flatten(5).flatten(2, 4)
    return DenseGradients([slopes.flatten(3) @ patches.mT])
