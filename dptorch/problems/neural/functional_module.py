"""The caller's own module, run on another row's weights and then left as it was."""

import inspect
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, cast

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_map

from dptorch.errors import InputError

Named = dict[str, Tensor]


class Borrowed:
    """``trained`` are the parameters that required a gradient at the start. The others are held once, by the module."""

    def __init__(self, module: nn.Module) -> None:
        self.module = module
        self.trained = {name: weight for name, weight in module.named_parameters() if weight.requires_grad}
        if not self.trained:
            raise InputError("The module has no parameter to train.")
        for weight in self.trained.values():
            if not weight.is_leaf:  # as in a deep copy of a TorchScript module, where no gradient would arrive
                weight.detach_().requires_grad_()
        self.frozen = {name: weight for name, weight in module.named_parameters() if name not in self.trained}
        self.sizes = [weight.numel() for weight in self.trained.values()]
        self.size, self._arguments = sum(self.sizes), _arguments_of(module)

    def named(self, x: Tensor) -> Named:
        """Views of a flat point, or of a batch of them, by parameter name."""
        pieces = zip(self.trained.items(), x.split(self.sizes, dim=-1), strict=True)
        return {name: piece.reshape(x.shape[:-1] + weight.shape) for (name, weight), piece in pieces}

    def require_no_new_weights(self) -> None:
        if thawed := [name for name, weight in self.frozen.items() if weight.requires_grad]:
            raise InputError(f"{thawed[0]} was frozen when the objective was made. To train it, make a new objective.")

    @contextmanager
    def at(self, x: Tensor, buffers: Named) -> Iterator[None]:
        """Inside, the module has the weights ``x``, no gradients, and these ``buffers``, which take its updates."""
        weights = [(weight, weight.data, weight.grad) for weight in self.trained.values()]
        places = {name: self._place(name) for name in buffers}
        before = {name: table[key] for name, (table, key) in places.items()}
        try:
            for (weight, data, _), value in zip(weights, self.named(x).values(), strict=True):
                weight.data, weight.grad = value.to(data.dtype), None
            for name, (table, key) in places.items():
                table[key] = buffers[name]
            yield
        finally:
            for weight, data, gradient in weights:
                weight.data, weight.grad = data, gradient
            for name, (table, key) in places.items():
                if table[key] is not buffers[name] and table[key].shape == buffers[name].shape:
                    buffers[name].copy_(table[key].detach())
                table[key] = before[name]

    def _place(self, name: str) -> tuple[Any, str]:
        *path, key = name.split(".")
        layer = self.module
        for step in path:
            layer = getattr(layer, step)
        return layer._buffers, key

    def take_gradient(self, out: Tensor) -> None:
        """Move the parameters' gradients into the flat ``out``."""
        for weight, piece in zip(self.trained.values(), out.split(self.sizes), strict=True):
            if weight.grad is None:
                piece.zero_()
            else:
                piece.view(weight.shape).copy_(weight.grad.to_dense())
            weight.grad = None

    def cast(self, tree: Any, like: Tensor) -> Any:
        """Tensors go to the model's device, and floats to its precision."""

        def moved(leaf: object) -> object:
            if not isinstance(leaf, Tensor):
                return leaf
            return leaf.to(like) if leaf.is_floating_point() else leaf.to(like.device)

        return moved(tree) if isinstance(tree, Tensor) else tree_map(moved, tree)

    def arguments(self, inputs: Any) -> tuple[tuple[Any, ...], dict[str, Any]]:
        """A dict or a tuple is unpacked if ``forward`` has arguments for its parts."""
        names, takes_any = self._arguments
        if isinstance(inputs, dict) and (
            names[:1] and names[0] in inputs or takes_any and not names or set(inputs) <= set(names)
        ):
            return (), inputs
        if isinstance(inputs, tuple | list) and (1 < len(inputs) <= len(names) or takes_any and not names):
            return tuple(inputs), {}
        return (inputs,), {}

    def __call__(self, inputs: Any) -> Any:
        positional, named = self.arguments(inputs)
        return self.module(*positional, **named)


def _arguments_of(module: nn.Module) -> tuple[list[str], bool]:
    """The names that ``forward`` takes, and whether it takes any others."""
    if isinstance(module, torch.jit.ScriptModule):
        return [argument.name for argument in cast(Any, module.forward).schema.arguments[1:]], False
    arguments = inspect.signature(module.forward).parameters.values()
    names = [a.name for a in arguments if a.kind not in (a.VAR_POSITIONAL, a.VAR_KEYWORD)]
    return names, len(names) < len(arguments)
