"""A torch loss as one value for each record: what it gives on a batch that holds that record alone.

A mean over class labels divides by the number of labels that count. torch divides by the sum of their class weights,
which for one record would cancel its weight, and for an ignored one is 0.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_flatten, tree_unflatten

from dptorch.errors import InputError
from dptorch.problems.neural.validators import has_hooks

TorchLoss = Callable[[Any, Any], Tensor]
_OF_LABELS = (functional.cross_entropy, functional.nll_loss)
_ELEMENTWISE: dict[type, Callable[..., Tensor]] = {
    nn.CrossEntropyLoss: functional.cross_entropy,
    nn.NLLLoss: functional.nll_loss,
    nn.MSELoss: functional.mse_loss,
    nn.L1Loss: functional.l1_loss,
    nn.SmoothL1Loss: functional.smooth_l1_loss,
    nn.HuberLoss: functional.huber_loss,
    nn.BCELoss: functional.binary_cross_entropy,
    nn.BCEWithLogitsLoss: functional.binary_cross_entropy_with_logits,
}
_OPTIONS = ("weight", "pos_weight", "ignore_index", "label_smoothing", "beta", "delta", "reduction")


class RecordLoss:
    """torch's elementwise losses take a whole batch at once. Any other is called for one record at a time."""

    def __init__(self, loss: TorchLoss) -> None:
        if isinstance(loss, type):
            raise InputError(f"loss must be a function or an instance: write {loss.__name__}().")
        self.loss = loss

    @property
    def stock(self) -> tuple[Callable[..., Tensor], dict[str, Any]] | None:
        """The function of ``torch.nn.functional`` that the loss is, with its options."""
        loss: Any = self.loss
        if type(loss) in _ELEMENTWISE and not has_hooks([loss]):
            return _ELEMENTWISE[type(loss)], {name: getattr(loss, name) for name in _OPTIONS if hasattr(loss, name)}
        function, options = (loss.func, loss.keywords) if isinstance(loss, partial) and not loss.args else (loss, {})
        is_stock = any(function is known for known in _ELEMENTWISE.values()) and set(options) <= set(_OPTIONS)
        return (function, options) if is_stock else None

    @property
    def ignore_index(self) -> int:
        return int(getattr(self.loss, "keywords", {}).get("ignore_index", getattr(self.loss, "ignore_index", -100)))

    def __call__(self, outputs: Any, targets: Any, count: int) -> Tensor:
        """(count,), for the outputs of a batch."""
        if count == 1 and isinstance(outputs, Tensor) and 1 not in outputs.shape[:2]:
            outputs = outputs[None]  # it was squeezed
        if (stock := self.stock) and isinstance(outputs, Tensor) and isinstance(targets, Tensor):
            return _elementwise(*stock, outputs, targets, count)
        by_record, own_targets = _split(outputs, count), _split(targets, count)
        with _CountingLabels():
            if by_record is None or own_targets is None:  # the records are not the first axis
                return self.loss(outputs, targets).mean().expand(count)
            pairs = zip(by_record, own_targets, strict=True)
            return torch.stack([self.loss(output, _shaped(target, output)).sum() for output, target in pairs])

    def apart(self, stacked: Any, targets: Any, count: int) -> Tensor:
        """The same for the stacked outputs and targets of batches of one."""
        if self.stock and isinstance(stacked, Tensor) and isinstance(targets, Tensor):
            return self(stacked[:, 0] if stacked.shape[1:2] == (1,) else stacked, targets[:, 0], count)
        pairs = zip(_split(stacked, count, unbind=True) or (), _split(targets, count, unbind=True) or (), strict=True)
        return torch.cat([self(output, target, 1) for output, target in pairs])


def _elementwise(
    function: Callable[..., Tensor], options: dict[str, Any], outputs: Tensor, targets: Tensor, count: int
) -> Tensor:
    has_labels = function in _OF_LABELS and not targets.is_floating_point()
    targets = targets.long() if has_labels else _shaped(targets.to(outputs.dtype), outputs)
    if not has_labels and targets.shape != outputs.shape:
        raise ValueError(f"the outputs have shape {tuple(outputs.shape)}, and the targets {tuple(targets.shape)}")
    elements = function(outputs, targets, **options | {"reduction": "none"}).reshape(count, -1)
    if options.get("reduction", "mean") != "mean":
        return elements.sum(1)
    if not has_labels:
        return elements.mean(1)
    return elements.sum(1) / (targets != options.get("ignore_index", -100)).reshape(count, -1).sum(1).clamp(min=1)


def _shaped(target: Any, output: Any) -> Any:
    """A target that differs only by axes of length 1 would broadcast."""
    are_floats = isinstance(target, Tensor) and isinstance(output, Tensor) and target.is_floating_point()
    return target.reshape(output.shape) if are_floats and target.squeeze().shape == output.squeeze().shape else target


def _split(tree: Any, count: int, unbind: bool = False) -> list[Any] | None:
    """Each record's part of the tensors whose first axis is the batch. None if there is no such tensor."""
    if count == 1 and not unbind:
        return [tree]
    leaves, structure = tree_flatten(tree)
    is_batched = [isinstance(leaf, Tensor) and leaf.shape[:1] == (count,) for leaf in leaves]
    if not any(is_batched):
        return None
    columns = [
        (leaf.unbind() if unbind else leaf.split(1)) if batched else [leaf] * count
        for leaf, batched in zip(leaves, is_batched, strict=True)
    ]
    return [tree_unflatten(list(parts), structure) for parts in zip(*columns, strict=True)]


class _CountingLabels(TorchFunctionMode):
    """It reaches the call of torch's loss, however deep in a user's code that lies."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if func not in _OF_LABELS or kwargs.get("reduction", "mean") != "mean" or args[1].is_floating_point():
            return func(*args, **kwargs)
        counted = (args[1] != kwargs.get("ignore_index", -100)).sum().clamp(min=1)
        return func(*args, **kwargs | {"reduction": "sum"}) / counted
