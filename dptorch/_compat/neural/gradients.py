"""This module computes per-sample gradients as dptorch bfb0664 did, for the private runs that it stored.

Such a run replays its noise, so it must also replay these very values, dropout's draws and any faults included.
"""

import copy
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any, TypeVar

import torch
from torch import Tensor, nn
from torch.func import functional_call, grad, vmap
from torch.utils._pytree import tree_map

from dptorch._compat.neural.failing_records import WithoutFailures, skipping_failures
from dptorch._compat.neural.layerwise import layerwise_gradients, supports_layerwise
from dptorch.data.records import Records
from dptorch.errors import InputError
from dptorch.privacy.gradient_forms import DenseGradients, PerSampleGradients
from dptorch.problems.neural.functional_module import FunctionalModule, NamedTensors
from dptorch.problems.neural.losses import TorchLoss
from dptorch.problems.neural.validators import leaving_no_trace

_Result = TypeVar("_Result")

# These limit what is held at a time. They set the order of the sums, so they must not change.
_GRADIENT_VALUES = 1 << 25
_MOST_RECORDS = 2048

# The axes over which a function of (weights, buffers, features, targets) is mapped.
_OVER_ROWS = (0, 0, 0, 0)
_OVER_RECORDS = (None, None, 0, 0)


class FirstVersionGradients:
    """This class stands in for a ``ModuleObjective``'s per-sample losses and gradients.

    ``buffers`` have a first axis over the rows. ``chunk`` is the number of a row's records that are held at a time.
    """

    def __init__(self, records: Records, model: FunctionalModule, loss: TorchLoss, buffers: NamedTensors) -> None:
        self.records = records
        self.model = model
        self.module = model.module
        self._buffers = buffers
        self._loss = _keeping_class_weights(loss)
        self._is_layerwise = supports_layerwise(model.module)
        all_rows = records.network.agents * records.network.trials
        self.chunk = max(min(_GRADIENT_VALUES // model.size, _MOST_RECORDS) // all_rows, 1)

    def record_losses(self, points: Tensor, index: Tensor | None = None) -> Tensor:
        """Return the per-sample losses, (rows, points, records), with NaN for a record that fails."""
        features, targets = self._select(index, points.dtype)
        return torch.stack([self._losses(x, features, targets) for x in points.unbind(1)], dim=1)

    def record_gradients(self, x: Tensor, index: Tensor | None = None) -> PerSampleGradients:
        """Return the per-sample gradients at ``x``, with a norm of NaN for a record that fails."""
        features, targets = self._select(index, x.dtype)
        gradients, failed = skipping_failures(partial(self._gradients, x), features, targets)
        return gradients if failed is None else WithoutFailures(gradients, failed)

    def _select(self, index: Tensor | None, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
        """Return the features and targets at ``index``. For None it returns all, with real records as padding."""
        records = self.records
        if index is None:
            counts = records.network.per_row(records.counts).long().clamp(min=1)
            index = torch.arange(records.length, device=records.network.device) % counts
        features, targets = (block[records.locate(index)] for block in records.blocks)
        return _cast_floats(features, dtype), _cast_floats(targets, dtype)

    def _losses(self, x: Tensor, features: Tensor, targets: Tensor) -> Tensor:
        per_sample = _mapped(self._forward_one_record, _OVER_RECORDS)
        losses, failed = skipping_failures(partial(self._over_rows, per_sample, x), features, targets)
        return losses if failed is None else losses.masked_fill(failed, torch.nan)

    def _gradients(self, x: Tensor, features: Tensor, targets: Tensor) -> PerSampleGradients:
        if self._is_layerwise:
            gradients = layerwise_gradients(self.module, self.model.named(x), features, targets, self._losses_of)
            if gradients is not None:
                return gradients
        per_sample = _mapped(grad(self._forward_one_record), _OVER_RECORDS)
        by_parameter = self._over_rows(per_sample, x, features, targets)
        return DenseGradients(list(by_parameter.values()))

    def _over_rows(self, function: Callable[..., _Result], x: Tensor, features: Tensor, targets: Tensor) -> _Result:
        """Map ``function`` over the rows, and raise an error if the module has changed a weight in place."""
        weights = self.model.named(x.clone())
        watched = [*weights.values(), *self.module.parameters()]
        versions = [weight._version for weight in watched]
        result = _mapped(function, _OVER_ROWS)(weights, self._buffers, features, targets)
        if versions != [weight._version for weight in watched]:
            raise InputError("The module changed its own weights as it read a record, past the clipping. Remove that.")
        return result

    def _forward_one_record(
        self, weights: NamedTensors, buffers: NamedTensors, feature: Tensor, target: Tensor
    ) -> Tensor:
        """Return one record's loss, computed apart from all others. No buffer or attribute keeps a trace of it."""
        buffers = {name: value.clone() for name, value in buffers.items()}
        with leaving_no_trace(self.module):
            output = functional_call(self.module, (weights, buffers), feature[None])
        if output.shape[:1] == (1,):  # the module may have squeezed the batch axis away
            output = output[0]
        return self._loss_of_one_record(output, target)

    def _losses_of(self, outputs: Tensor, targets: Tensor) -> Tensor:
        return vmap(self._loss_of_one_record)(outputs, _cast_floats(targets, outputs.dtype))

    def _loss_of_one_record(self, output: Tensor, target: Tensor) -> Tensor:
        if target.is_floating_point() and output.numel() == target.numel():
            target = target.view(output.shape)
        return self._loss(output[None], target[None]).sum()


def _keeping_class_weights(loss: TorchLoss) -> TorchLoss:
    """Return ``loss`` as a sum if it has class weights, since the weighted mean of one record cancels its weight."""
    if isinstance(loss, partial) and loss.keywords.get("weight") is not None:
        return partial(loss, reduction="sum")
    if isinstance(loss, nn.CrossEntropyLoss | nn.NLLLoss) and loss.weight is not None:
        loss = copy.copy(loss)
        loss.reduction = "sum"
    return loss


def _cast_floats(values: Tensor, dtype: torch.dtype) -> Tensor:
    return values.to(dtype) if values.is_floating_point() else values


def _mapped(function: Callable[..., _Result], axes: tuple[int | None, ...]) -> Callable[..., _Result]:
    """Return ``function`` mapped over the first axis of each argument whose entry of ``axes`` is not None.

    It uses ``vmap``, or a loop where that has no rule for a layer (recurrent ones) or the axis has length 1.
    """

    def call_at(position: int, arguments: tuple[Any, ...]) -> _Result:
        selected = []
        for argument, axis in zip(arguments, axes, strict=True):
            if axis is not None:
                argument = tree_map(lambda tensor: tensor[position], argument)
            selected.append(argument)
        return function(*selected)

    def mapped(*arguments: Any) -> _Result:
        count = len(arguments[-1])
        if count > 1:
            with suppress(RuntimeError):
                return vmap(function, axes, randomness="different")(*arguments)
        results = [call_at(position, arguments) for position in range(count)]
        return tree_map(lambda *parts: torch.stack(parts), *results)

    return mapped
