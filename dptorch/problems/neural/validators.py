"""Keeping records apart inside a module. Clipping bounds a record's effect only if it has no other way out."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager

import torch
from torch import Tensor, nn

from dptorch.errors import InputError
from dptorch.problems.neural.edge_features import EdgeFeatures

_MIXES_RECORDS = nn.modules.batchnorm._BatchNorm


def mixes_records(layer: nn.Module) -> bool:
    scripted = getattr(layer, "original_name", "") if isinstance(layer, torch.jit.ScriptModule) else ""
    return isinstance(layer, _MIXES_RECORDS) or getattr(layer, "track_running_stats", False) or "BatchNorm" in scripted


def require_separable_layers(module: nn.Module) -> None:
    for name, layer in module.named_modules():
        if getattr(layer, "max_norm", None) is not None:
            raise InputError(f"Layer {name!r} rescales the weights that a record uses, which shows it. Drop max_norm.")
        if mixes_records(layer):
            raise InputError(
                f"Layer {name!r} ({type(layer).__name__}) mixes records, so clipping cannot bound one "
                "record's effect. Replace it with GroupNorm or LayerNorm."
            )


@contextmanager
def leaving_no_trace(module: nn.Module) -> Iterator[None]:
    """Undo what the layers store on themselves inside the block. State that they keep elsewhere is out of reach."""
    saved = [(vars(layer), vars(layer).copy()) for layer in module.modules()]
    scripted = [(layer, layer.training) for layer in module.modules() if isinstance(layer, torch.jit.ScriptModule)]
    buffers = [(value, value.clone()) for value in module.buffers()]
    for live, before in saved:
        live.update({name: _shallow_copy(value) for name, value in before.items()})
    try:
        yield
    finally:
        for layer, training in scripted:
            layer.training = training
        for value, copy in buffers:
            if not torch.equal(value, copy):
                value.data.copy_(copy)
        for live, before in saved:
            live.clear()
            live.update(before)


def _shallow_copy(value: object) -> object:
    if isinstance(value, dict | list | set):
        return value.copy()
    return value.clone() if isinstance(value, Tensor) else value


def runs_only_torch_code(module: nn.Module, loss: object) -> bool:
    """Whether every layer and the loss are torch's own, with no hooks, and so known to keep nothing."""
    if nn.modules.module._global_forward_hooks or nn.modules.module._global_forward_pre_hooks:
        return False
    layers = [*module.modules(), *(loss.modules() if isinstance(loss, nn.Module) else ())]
    calls = [value for layer in layers for value in (layer.forward, *vars(layer).values()) if callable(value)]
    origins = [getattr(part, "__module__", "") for part in (loss, *layers, *calls)]
    return not has_hooks(layers) and all(
        origin == "torch" or str(origin).startswith(("torch.nn.", "torch._C", EdgeFeatures.__module__))
        for origin in origins
    )


def has_hooks(layers: Iterable[nn.Module]) -> bool:
    return any(layer._forward_hooks or layer._forward_pre_hooks or layer._backward_hooks for layer in layers)
