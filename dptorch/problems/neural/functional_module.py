"""A functional module is the caller's own module, run on any row's weights and then left as it was."""

import copy
import inspect
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any, cast

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_map_only

from dptorch._compat.neural.names import earlier_class_names
from dptorch.data.torch_datasets import Batch
from dptorch.errors import InputError

__getattr__ = earlier_class_names(__name__)

NamedTensors = dict[str, Tensor]


class FunctionalModule:
    """This wrapper runs a module at a flat point, which is the concatenation of its trained parameters.

    Attributes:
        module: The caller's module. It is not copied.
        trained: The parameters that required a gradient at the start, by name.
        frozen: The other parameters. They are held once, by the module, for all rows.
        sizes: The number of values in each trained parameter.
        size: The length of a flat point.
        gets_labels: Whether a dict of inputs holds the targets too. If None, it does where ``forward`` names them.
    """

    gets_labels: bool | None = None

    def __init__(self, module: nn.Module) -> None:
        self.module = module
        if any(map(nn.parameter.is_lazy, module.parameters())):
            raise InputError("The module has lazy layers, whose weights do not exist yet. Call it once on a batch.")
        self.trained = {name: weight for name, weight in module.named_parameters() if weight.requires_grad}
        if not self.trained:
            raise InputError("The module has no parameter to train.")
        for weight in self.trained.values():
            if not weight.is_leaf:  # as in a deep copy of a TorchScript module, where no gradient would arrive
                weight.detach_().requires_grad_()
        self.frozen = {name: weight for name, weight in module.named_parameters() if name not in self.trained}
        self.sizes = [weight.numel() for weight in self.trained.values()]
        self.size = sum(self.sizes)
        self._arguments = _forward_arguments(module)

    def named(self, x: Tensor) -> NamedTensors:
        """Return views of a flat point, or of a batch of them, by parameter name."""
        pieces = zip(self.trained.items(), x.split(self.sizes, dim=-1), strict=True)
        return {name: piece.reshape(x.shape[:-1] + weight.shape) for (name, weight), piece in pieces}

    def require_no_new_weights(self) -> None:
        """Raise an error if a frozen parameter has been unfrozen, since a flat point has no place for it."""
        for name, weight in self.frozen.items():
            if weight.requires_grad:
                raise InputError(f"{name} was frozen when the objective was made. To train it, make a new objective.")

    @contextmanager
    def at(self, x: Tensor, buffers: NamedTensors) -> Iterator[None]:
        """Lend the module the weights ``x``, with no gradients, and these ``buffers``, which take its updates."""
        saved_weights = [(weight, weight.data, weight.grad) for weight in self.trained.values()]
        slots = self._buffer_slots(buffers)
        saved_buffers = [table[key] for _, table, key in slots]
        try:
            for (weight, data, _), value in zip(saved_weights, self.named(x).values(), strict=True):
                weight.data = value.to(data.dtype)
                weight.grad = None
            for name, table, key in slots:
                table[key] = buffers[name]
            yield
        finally:
            for weight, data, gradient in saved_weights:
                weight.data = data
                weight.grad = gradient
            for (name, table, key), saved in zip(slots, saved_buffers, strict=True):
                left = table[key]
                was_reassigned = left is not None and left is not buffers[name]  # and not updated in place
                if was_reassigned and left.shape == buffers[name].shape:
                    buffers[name].copy_(left.detach())
                table[key] = saved

    def _buffer_slots(self, names: Collection[str]) -> list[tuple[str, Any, str]]:
        """Return each buffer's name with its table and its key there, once for every layer that shares it."""
        if not names:
            return []
        slots = [(name, *self._buffer_slot(name)) for name in names]
        name_by_id = {id(table[key]): name for name, table, key in slots}
        for other, buffer in self.module.named_buffers(remove_duplicate=False):
            if other not in names and id(buffer) in name_by_id:
                slots.append((name_by_id[id(buffer)], *self._buffer_slot(other)))
        return list({(id(table), key): (name, table, key) for name, table, key in slots}.values())

    def _buffer_slot(self, name: str) -> tuple[Any, str]:
        """Return the table of buffers that holds the one with this dotted ``name``, and its key there."""
        *path, key = name.split(".")
        layer = self.module
        for child in path:
            layer = getattr(layer, child)
        return layer._buffers, key

    def take_gradient(self, out: Tensor) -> None:
        """Move the parameters' gradients into the flat ``out``. A parameter that has none gets zeros."""
        for weight, piece in zip(self.trained.values(), out.split(self.sizes), strict=True):
            if weight.grad is None:
                piece.zero_()
            else:
                piece.view(weight.shape).copy_(weight.grad.to_dense())
            weight.grad = None

    @cached_property
    def _dtypes(self) -> list[torch.dtype]:
        """The dtypes of the module's floating weights, in their order."""
        return list(dict.fromkeys(weight.dtype for weight in self.module.parameters() if weight.is_floating_point()))

    def cast(self, inputs: Any, like: Tensor) -> Any:
        """Return ``inputs`` on the device of ``like``. Floats of a dtype that no weight has take the first weight's."""
        dtypes = self._dtypes
        return _moved(inputs, like.device, lambda dtype: dtype if dtype in dtypes else dtypes[0])

    def cast_targets(self, targets: Any, like: Tensor) -> Any:
        """Return ``targets`` on the device of ``like``, with floats as precise as it is, and as float32 at least."""
        return _moved(targets, like.device, lambda _: torch.promote_types(like.dtype, torch.float32))

    def prepared(self, batch: Batch, like: Tensor) -> tuple[Any, Any]:
        """Return what the module and the loss take of a ``batch``, on the device of ``like``."""
        inputs = self.cast(batch.inputs, like)
        targets = self.cast_targets(batch.targets, like)
        if batch.target_name is None:
            return inputs, targets
        names, takes_others = self._arguments
        name = "labels" if batch.target_name not in names and "labels" in names else batch.target_name
        gets_labels = self.gets_labels
        if gets_labels is None:
            gets_labels = name in names or (takes_others and not names)
        return (inputs | {name: targets} if gets_labels else inputs), targets

    def arguments(self, inputs: Any) -> tuple[tuple[Any, ...], dict[str, Any]]:
        """Return the positional and keyword arguments with which to pass ``inputs`` to the module.

        A dict or a tuple is unpacked if ``forward`` has arguments for its parts. Anything else is one argument.
        """
        names, takes_others = self._arguments
        is_only_variadic = takes_others and not names
        if isinstance(inputs, dict):
            has_first_argument = bool(names) and names[0] in inputs
            if has_first_argument or is_only_variadic or set(inputs) <= set(names):
                return (), inputs
        if isinstance(inputs, tuple | list) and (1 < len(inputs) <= len(names) or is_only_variadic):
            return tuple(inputs), {}
        return (inputs,), {}

    def __call__(self, inputs: Any) -> Any:
        """Return the module's outputs, at the weights that it has now."""
        positional, keywords = self.arguments(inputs)
        return self.module(*positional, **keywords)


def _moved(tree: Any, device: torch.device, new_dtype: Callable[[torch.dtype], torch.dtype]) -> Any:
    """Return ``tree`` with its tensors on the ``device``, and its floats in their new dtypes."""

    def move(leaf: Tensor) -> Tensor:
        return leaf.to(device, new_dtype(leaf.dtype) if leaf.is_floating_point() else None)

    return move(tree) if isinstance(tree, Tensor) else tree_map_only(Tensor, move, tree)  # which is slow


def copy_of(module: nn.Module) -> nn.Module:
    """Return a deep copy. A tensor that a forward pass computes, as ``weight_norm``'s, is copied without its graph."""
    held = (value for layer in module.modules() for value in (*vars(layer).values(), *layer.buffers(recurse=False)))
    memo = {id(value): value.detach().clone() for value in held if isinstance(value, Tensor) and not value.is_leaf}
    return copy.deepcopy(module, memo)


def _forward_arguments(module: nn.Module) -> tuple[list[str], bool]:
    """Return the names of the arguments of ``forward``, and whether it also takes ``*args`` or ``**kwargs``."""
    if isinstance(module, torch.jit.ScriptModule):
        arguments = cast(Any, module.forward).schema.arguments[1:]  # the first is self
        return [argument.name for argument in arguments], False
    variadic = (inspect.Parameter.VAR_POSITIONAL, inspect.Parameter.VAR_KEYWORD)
    parameters = inspect.signature(module.forward).parameters.values()
    names = [parameter.name for parameter in parameters if parameter.kind not in variadic]
    return names, len(names) < len(parameters)
