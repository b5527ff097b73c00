"""This module evaluates a torch loss: on a whole batch as torch does, or for each record alone.

A record's own loss is that of a batch which holds it alone. There, a mean over class labels divides by the number of
labels that count. torch divides by the sum of their class weights, which for one record would cancel its weight.

For one of torch's own losses, a target of floats is given the shape of its record's output if both have the same number
of values. So a flat output fits an image, and an output of shape (1,) fits a number.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import cached_property, partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_flatten, tree_unflatten

from dptorch._compat.neural.names import earlier_class_names
from dptorch.errors import InputError
from dptorch.problems.neural.target_shapes import FittedTargets, differ_only_by_unit_axes
from dptorch.problems.neural.validators import has_hooks

__getattr__ = earlier_class_names(__name__)

TorchLoss = Callable[[Any, Any], Tensor]

_DEFAULT_IGNORE_INDEX = -100  # torch's
_LOSSES_OF_LABELS = (functional.cross_entropy, functional.nll_loss)
_BROADCASTING_LOSSES = (functional.mse_loss, functional.l1_loss, functional.smooth_l1_loss, functional.huber_loss)
_ELEMENTWISE_LOSSES: dict[type, Callable[..., Tensor]] = {
    nn.CrossEntropyLoss: functional.cross_entropy,
    nn.NLLLoss: functional.nll_loss,
    nn.MSELoss: functional.mse_loss,
    nn.L1Loss: functional.l1_loss,
    nn.SmoothL1Loss: functional.smooth_l1_loss,
    nn.HuberLoss: functional.huber_loss,
    nn.BCELoss: functional.binary_cross_entropy,
    nn.BCEWithLogitsLoss: functional.binary_cross_entropy_with_logits,
}
_KNOWN_OPTIONS = ("weight", "pos_weight", "ignore_index", "label_smoothing", "beta", "delta", "reduction")


class BatchLoss(NamedTuple):
    """A batch's loss in a form that adds up over batches: the sum of ``terms``, over that of ``divisors``.

    Both have one shape. The divisors are None if the loss is a plain sum.
    """

    terms: Tensor
    divisors: Tensor | None


class PerSampleLoss:
    """This wrapper gives one value of a torch ``loss`` for each record, or its value on a whole batch.

    For the first, torch's elementwise losses take the batch at once, and any other is called for one record at a time.

    Attributes:
        module_squeezes: Whether the module is known to drop the axis of a batch of one.
    """

    module_squeezes = False

    def __init__(self, loss: TorchLoss) -> None:
        if isinstance(loss, type):
            raise InputError(f"loss must be a function or an instance: write {loss.__name__}().")
        self.loss = loss

    @cached_property
    def _with_fitted_targets(self) -> FittedTargets:
        return FittedTargets(self.loss)

    @property
    def name(self) -> str:
        return str(getattr(self.loss, "__name__", type(self.loss).__name__))

    @property
    def stock(self) -> tuple[Callable[..., Tensor], dict[str, Any]] | None:
        """Return the elementwise function of ``torch.nn.functional`` that the loss is, with its options, or None."""
        loss: Any = self.loss
        if type(loss) in _ELEMENTWISE_LOSSES and not has_hooks([loss]):
            options = {name: getattr(loss, name) for name in _KNOWN_OPTIONS if hasattr(loss, name)}
            return _ELEMENTWISE_LOSSES[type(loss)], options
        options = {}
        if isinstance(loss, partial) and not loss.args:
            options = loss.keywords
            loss = loss.func
        is_elementwise = any(loss is known for known in _ELEMENTWISE_LOSSES.values())
        if is_elementwise and set(options) <= set(_KNOWN_OPTIONS):
            return loss, options
        return None

    @property
    def ignore_index(self) -> int:
        """Return the label that the loss leaves out."""
        attribute = getattr(self.loss, "ignore_index", _DEFAULT_IGNORE_INDEX)
        keywords = getattr(self.loss, "keywords", {})  # of a partial
        return int(keywords.get("ignore_index", attribute))

    def __call__(self, outputs: Any, targets: Any, count: int, *, broadcast: bool = False) -> Tensor:
        """Return the losses, (count,), of a batch of ``count`` records.

        A record's output and target may differ in their number of values, which is usually a mistake. An elementwise
        loss then raises a ``ValueError``. With ``broadcast`` it does as in torch, which warns and broadcasts if it can.
        """
        stock = self._stock_for(outputs, targets)
        if stock:
            function, options = stock
            outputs, targets = self._paired(function, with_axis_for(count, outputs), targets, count, broadcast)
            return _elementwise_losses(function, options, outputs, targets, count)

        outputs_by_record = _batches_of_one(outputs, count)
        targets_by_record = _batches_of_one(targets, count)
        with _MeanOverCountedLabels():
            if outputs_by_record is None or targets_by_record is None:  # the records are not the first axis
                return self.loss(outputs, targets).mean().expand(count)
            pairs = zip(outputs_by_record, targets_by_record, strict=True)
            return torch.stack([self._of_one_record(output, target).sum() for output, target in pairs])

    def of_batch(self, outputs: Any, targets: Any, count: int) -> BatchLoss:
        """Return torch's loss on a batch of ``count`` records. One that is not reduced is averaged over the records."""
        stock = self._stock_for(outputs, targets)
        if not stock:
            value = self._of_own_code(outputs, targets, count)
            return BatchLoss(value.sum() * (count if value.numel() == 1 else 1), torch.tensor(count))
        function, options = stock
        outputs, targets = self._paired(function, with_axis_for(count, outputs), targets, count, broadcast=True)
        terms = function(outputs, targets, **options | {"reduction": "none"})
        reduction = options.get("reduction", "mean")
        if reduction == "sum":
            return BatchLoss(terms, None)
        if reduction == "none" or not has_labels(function, targets):
            return BatchLoss(terms, torch.tensor(count / terms.numel() if reduction == "none" else 1).expand_as(terms))
        is_counted = targets != options.get("ignore_index", _DEFAULT_IGNORE_INDEX)
        class_weights = options.get("weight")
        return BatchLoss(
            terms, is_counted if class_weights is None else class_weights[targets * is_counted] * is_counted
        )

    def without_rescaling(self, outputs: Any, targets: Any, count: int) -> Tensor:
        """Return the loss of a batch, in which class weights do not change the divisor."""
        if self._stock_for(outputs, targets):
            return self(outputs, targets, count, broadcast=True).sum()
        with _MeanOverCountedLabels():
            return self._of_own_code(outputs, targets, count).sum()

    def _stock_for(self, outputs: Any, targets: Any) -> tuple[Callable[..., Tensor], dict[str, Any]] | None:
        """Return ``stock`` with its class weights on the outputs' device, if it can take these outputs and targets."""
        stock = self.stock
        if not (stock and isinstance(outputs, Tensor) and isinstance(targets, Tensor)):
            return None
        function, options = stock
        return function, {name: _on_device(option, outputs.device) for name, option in options.items()}

    def of_stacked(self, outputs: Any, targets: Any, count: int) -> Tensor:
        """Return the losses, (count,), of ``count`` batches of one record that are stacked along a new first axis."""
        if self.stock and isinstance(outputs, Tensor) and isinstance(targets, Tensor):
            if outputs.shape[1:2] == (1,):  # the module may have squeezed the batch axis away
                outputs = outputs[:, 0]
            return self(outputs, targets[:, 0], count, broadcast=True)
        outputs_by_record = _split_leaves(outputs, count, Tensor.unbind) or []
        targets_by_record = _split_leaves(targets, count, Tensor.unbind) or []
        pairs = zip(outputs_by_record, targets_by_record, strict=True)
        return torch.cat([self(output, target, 1, broadcast=True) for output, target in pairs])

    def _paired(
        self, function: Callable[..., Tensor], outputs: Tensor, targets: Tensor, count: int, broadcast: bool
    ) -> tuple[Tensor, Tensor]:
        """Return a batch's outputs and targets in the shapes and dtypes that an elementwise ``function`` takes."""
        if has_labels(function, targets):
            return _with_batch_axis(outputs, targets), targets.long()
        return _aligned(outputs, targets.to(outputs.dtype), count, broadcast and function in _BROADCASTING_LOSSES)

    def _of_one_record(self, output: Any, target: Any) -> Tensor:
        return self._of_own_code(output, target, 1)

    def _of_own_code(self, outputs: Any, targets: Any, count: int) -> Tensor:
        """Return the loss on outputs as they are. If that fails for one record, they may have lost its axis."""
        with_axis = with_axis_for(count, outputs)
        if with_axis is not outputs and not self.module_squeezes:
            with suppress(RuntimeError, ValueError, IndexError):
                return self._with_fitted_targets(outputs, targets, count)
        return self._with_fitted_targets(with_axis, targets, count)


def with_axis_for(count: int, outputs: Any) -> Any:
    """Return the outputs of ``count`` records, with the axis of a batch of one if they seem to have lost it."""
    lacks_the_axis = count == 1 and isinstance(outputs, Tensor) and 1 not in outputs.shape[:2]
    return outputs[None] if lacks_the_axis else outputs


def _on_device(option: object, device: torch.device) -> object:
    return option.to(device) if isinstance(option, Tensor) else option


def has_labels(function: Callable[..., Tensor], targets: Tensor) -> bool:
    """Return whether an elementwise ``function`` reads these ``targets`` as class labels."""
    return function in _LOSSES_OF_LABELS and not targets.is_floating_point()


def _elementwise_losses(
    function: Callable[..., Tensor], options: dict[str, Any], outputs: Tensor, targets: Tensor, count: int
) -> Tensor:
    """Return the losses of ``count`` records, from one call of an elementwise ``function`` without its reduction."""
    elements = function(outputs, targets, **options | {"reduction": "none"}).reshape(count, -1)
    if options.get("reduction", "mean") != "mean":
        return elements.sum(1)
    if not has_labels(function, targets):
        return elements.mean(1)
    is_counted = targets != options.get("ignore_index", _DEFAULT_IGNORE_INDEX)
    return elements.sum(1) / is_counted.reshape(count, -1).sum(1).clamp(min=1)


def _aligned(outputs: Tensor, targets: Tensor, count: int, may_broadcast: bool) -> tuple[Tensor, Tensor]:
    """Return a batch's outputs and targets in shapes that pair each record's values, or raise a ``ValueError``."""
    if differ_only_by_unit_axes(outputs, targets):
        return outputs, targets.reshape(outputs.shape)
    # Otherwise a new shape could pair one record's output with another's target.
    records_come_first = count == 1 or outputs.shape[:1] == targets.shape[:1] == (count,)
    if records_come_first and outputs.numel() == targets.numel():
        return outputs, targets.reshape(outputs.shape)
    if records_come_first and may_broadcast:
        batch_outputs = _with_batch_axis(outputs, targets)
        axes = max(batch_outputs.dim(), targets.dim())
        padded_outputs = _with_unit_axes_after_the_first(batch_outputs, axes)
        padded_targets = _with_unit_axes_after_the_first(targets, axes)
        with suppress(RuntimeError):
            torch.broadcast_shapes(padded_outputs.shape, padded_targets.shape)
            return padded_outputs, padded_targets
    raise ValueError(f"the outputs have shape {tuple(outputs.shape)}, and the targets {tuple(targets.shape)}")


def _with_batch_axis(outputs: Tensor, targets: Tensor) -> Tensor:
    """Return ``outputs`` with a first axis of length 1 if ``targets`` are a batch of one, and they lack that axis."""
    lacks_the_axis = targets.shape[:1] == (1,) and outputs.shape[:1] != (1,)
    return outputs[None] if lacks_the_axis else outputs


def _with_unit_axes_after_the_first(batch: Tensor, axes: int) -> Tensor:
    """Return ``batch`` with this number of ``axes``, so that broadcasting leaves its records on the first one."""
    while batch.dim() < axes:
        batch = batch.unsqueeze(1)
    return batch


def _batches_of_one(tree: Any, count: int) -> list[Any] | None:
    """Return each record's part of a batch, as a batch of one, or None if no tensor has the records first."""
    if count == 1:
        return [tree]
    return _split_leaves(tree, count, lambda batch: batch.split(1))


def _split_leaves(tree: Any, count: int, split: Callable[[Tensor], tuple[Tensor, ...]]) -> list[Any] | None:
    """Return ``count`` trees, with a part of each tensor whose first axis is that long, or None if there is none.

    Every other leaf appears whole in each tree.
    """
    leaves, structure = tree_flatten(tree)
    is_batched = [isinstance(leaf, Tensor) and leaf.shape[:1] == (count,) for leaf in leaves]
    if not any(is_batched):
        return None
    by_leaf = [split(leaf) if batched else [leaf] * count for leaf, batched in zip(leaves, is_batched, strict=True)]
    return [tree_unflatten(list(parts), structure) for parts in zip(*by_leaf, strict=True)]


class _MeanOverCountedLabels(TorchFunctionMode):
    """In this mode, a mean over class labels divides by the number of labels that count.

    A mode reaches the call of torch's loss, however deep in a user's code that lies.
    """

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if func not in _LOSSES_OF_LABELS or kwargs.get("reduction", "mean") != "mean":
            return func(*args, **kwargs)
        targets = args[1]
        if targets.is_floating_point():  # class probabilities
            return func(*args, **kwargs)
        counted = (targets != kwargs.get("ignore_index", _DEFAULT_IGNORE_INDEX)).sum().clamp(min=1)
        return func(*args, **kwargs | {"reduction": "sum"}) / counted
