"""Validators keep records apart inside a module. Clipping bounds a record's effect only if it has no other way out."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager

import torch
from torch import Tensor, nn

from dptorch.errors import InputError
from dptorch.problems.neural.edge_features import EdgeFeatures

_TRUSTED_PACKAGES = ("torch.nn.", "torch._C", EdgeFeatures.__module__)  # whose code keeps nothing of a record


def is_batch_norm(layer: nn.Module) -> bool:
    """Return whether ``layer`` computes or keeps statistics over a batch in training, as batch normalisation does."""
    if isinstance(layer, nn.modules.batchnorm._BatchNorm) or getattr(layer, "track_running_stats", False):
        return True
    return isinstance(layer, torch.jit.ScriptModule) and "BatchNorm" in getattr(layer, "original_name", "")


def mixes_records(layer: nn.Module) -> bool:
    """Return whether it does so now. In eval mode and with running statistics, it is a fixed affine map."""
    return is_batch_norm(layer) and (layer.training or getattr(layer, "running_mean", None) is None)


def train_but_for_the_norms(module: nn.Module) -> None:
    """Put a module in training mode, and its batch normalisation in eval mode, which a private run needs."""
    module.train()
    for layer in filter(is_batch_norm, module.modules()):
        layer.eval()


def require_separable_layers(module: nn.Module) -> None:
    """Raise an error if a layer of ``module`` lets one record affect another, or the weights, past the clipping."""
    for name, layer in module.named_modules():
        if getattr(layer, "max_norm", None) is not None:
            raise InputError(f"Layer {name!r} rescales the weights that a record uses, which shows it. Drop max_norm.")
        if mixes_records(layer):
            raise InputError(
                f"Layer {name!r} ({type(layer).__name__}) mixes records, so clipping cannot bound one "
                "record's effect. Replace it with GroupNorm or LayerNorm. If it is pretrained, call its eval(), and "
                "again after each train() of the module."
            )


@contextmanager
def leaving_no_trace(module: nn.Module) -> Iterator[None]:
    """Undo what the layers store on themselves inside the block: attributes, buffers and their training mode.

    Inside, each layer works on shallow copies of its attributes. State that it keeps elsewhere is out of reach.
    """
    saved_attributes = [(vars(layer), vars(layer).copy()) for layer in module.modules()]
    scripted_layers = [layer for layer in module.modules() if isinstance(layer, torch.jit.ScriptModule)]
    saved_modes = [(layer, layer.training) for layer in scripted_layers]  # these hold their mode outside Python
    saved_buffers = [(buffer, buffer.clone()) for buffer in module.buffers()]
    for attributes, saved in saved_attributes:
        attributes.update({name: _shallow_copy(value) for name, value in saved.items()})
    try:
        yield
    finally:
        for layer, was_training in saved_modes:
            layer.training = was_training
        for buffer, saved_values in saved_buffers:
            if not torch.equal(buffer, saved_values):
                buffer.data.copy_(saved_values)
        for attributes, saved in saved_attributes:
            attributes.clear()
            attributes.update(saved)


def _shallow_copy(value: object) -> object:
    if isinstance(value, dict | list | set):
        return value.copy()
    if isinstance(value, Tensor):
        return value.clone()
    return value


def runs_only_torch_code(module: nn.Module, loss: object) -> bool:
    """Return whether every layer and the loss are torch's own, with no hooks, and so are known to keep nothing.

    Any function that a layer holds, such as an activation, must be torch's own too.
    """
    if nn.modules.module._global_forward_hooks or nn.modules.module._global_forward_pre_hooks:
        return False
    layers = list(module.modules())
    if isinstance(loss, nn.Module):
        layers += loss.modules()
    if has_hooks(layers):
        return False
    code: list[object] = [loss, *layers]
    for layer in layers:
        code += [member for member in (layer.forward, *vars(layer).values()) if callable(member)]
    return all(_is_trusted(part) for part in code)


def _is_trusted(code: object) -> bool:
    origin = getattr(code, "__module__", "")
    return origin == "torch" or str(origin).startswith(_TRUSTED_PACKAGES)


def has_hooks(layers: Iterable[nn.Module]) -> bool:
    """Return whether any of ``layers`` has a forward hook, a forward pre-hook or a backward hook of its own."""
    return any(layer._forward_hooks or layer._forward_pre_hooks or layer._backward_hooks for layer in layers)
