"""Such a run replays its noise, so it must also replay these very values, dropout's draws and any faults included."""

import copy
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import TypeVar

import torch
from torch import Tensor, nn
from torch.func import functional_call, grad, vmap

from dptorch._compat.neural.failing_records import Without, sparing
from dptorch._compat.neural.layerwise import layerwise_gradients, supports_layerwise
from dptorch.data.records import Records
from dptorch.errors import InputError
from dptorch.privacy.per_sample_clipping import DenseGradients, PerSampleGradients
from dptorch.problems.neural.functional_module import Borrowed
from dptorch.problems.neural.losses import TorchLoss
from dptorch.problems.neural.validators import leaving_no_trace

_Named = dict[str, Tensor]
_Result = TypeVar("_Result")


class EarlierGradients:
    def __init__(self, records: Records, model: Borrowed, loss: TorchLoss, buffers: _Named) -> None:
        self.records, self.model, self.module, self._buffers = records, model, model.module, buffers
        self._loss, self._layerwise = _keeping_class_weights(loss), supports_layerwise(model.module)
        self.chunk = max(min((1 << 25) // model.size, 2048) // (records.network.agents * records.network.trials), 1)

    def _select(self, index: Tensor | None, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
        records, network = self.records, self.records.network
        if index is None:
            index = torch.arange(records.length, device=network.device) % network.per_row(records.counts).long().clamp(
                min=1
            )
        features, targets = (side[records.locate(index)] for side in records.blocks)
        return _as_float(features, dtype), _as_float(targets, dtype)

    def _record_loss(self, output: Tensor, target: Tensor) -> Tensor:
        if target.is_floating_point() and output.numel() == target.numel():
            target = target.view(output.shape)
        return self._loss(output[None], target[None]).sum()

    def losses_of(self, outputs: Tensor, targets: Tensor) -> Tensor:
        return vmap(self._record_loss)(outputs, _as_float(targets, outputs.dtype))

    def _alone(self, weights: _Named, buffers: _Named, feature: Tensor, target: Tensor) -> Tensor:
        """One record's loss, computed apart from all others. No buffer or attribute keeps a trace of it."""
        buffers = {name: value.clone() for name, value in buffers.items()}
        with leaving_no_trace(self.module):
            output = functional_call(self.module, (weights, buffers), feature[None])
        return self._record_loss(output[0] if output.shape[:1] == (1,) else output, target)  # it may be squeezed

    def _over_rows(self, function: Callable[..., _Result], x: Tensor, features: Tensor, targets: Tensor) -> _Result:
        weights = self.model.named(x.clone())
        watched = [*weights.values(), *self.module.parameters()]
        versions = [weight._version for weight in watched]
        result = _batched(function, (0, 0, 0, 0))(weights, self._buffers, features, targets)
        if versions != [weight._version for weight in watched]:
            raise InputError("The module changed its own weights as it read a record, past the clipping. Remove that.")
        return result

    def record_losses(self, points: Tensor, index: Tensor | None = None) -> Tensor:
        batch = self._select(index, points.dtype)
        return torch.stack([self._private_losses(x, *batch) for x in points.unbind(1)], dim=1)

    def _private_losses(self, x: Tensor, features: Tensor, targets: Tensor) -> Tensor:
        losses, broken = sparing(
            partial(self._over_rows, _batched(self._alone, (None, None, 0, 0)), x), features, targets
        )
        return losses if broken is None else losses.masked_fill(broken, torch.nan)

    def record_gradients(self, x: Tensor, index: Tensor | None = None) -> PerSampleGradients:
        gradients, broken = sparing(partial(self._gradients, x), *self._select(index, x.dtype))
        return gradients if broken is None else Without(gradients, broken)

    def _gradients(self, x: Tensor, features: Tensor, targets: Tensor) -> PerSampleGradients:
        if self._layerwise:
            found = layerwise_gradients(self.module, self.model.named(x), features, targets, self.losses_of)
            if found is not None:
                return found
        per_record = _batched(grad(self._alone), (None, None, 0, 0))
        return DenseGradients(list(self._over_rows(per_record, x, features, targets).values()))


def _keeping_class_weights(loss: TorchLoss) -> TorchLoss:
    """The weighted mean of one record would cancel its weight."""
    if isinstance(loss, partial) and loss.keywords.get("weight") is not None:
        return partial(loss, reduction="sum")
    if isinstance(loss, nn.CrossEntropyLoss | nn.NLLLoss) and loss.weight is not None:
        loss = copy.copy(loss)
        loss.reduction = "sum"
    return loss


def _as_float(values: Tensor, dtype: torch.dtype) -> Tensor:
    return values.to(dtype) if values.is_floating_point() else values


def _batched(function: Callable[..., _Result], axes: tuple[int | None, ...]) -> Callable[..., _Result]:
    """``vmap``, or a loop where it has no rule for a layer (recurrent ones) or the axis has length 1."""
    from torch.utils._pytree import tree_map

    def one(position: int, arguments: tuple[Tensor | _Named, ...]) -> _Result:
        pairs = zip(arguments, axes, strict=True)
        return function(*(a if axis is None else tree_map(lambda t: t[position], a) for a, axis in pairs))

    def mapped(*arguments: Tensor | _Named) -> _Result:
        count = len(arguments[-1])
        if count > 1:
            with suppress(RuntimeError):
                return vmap(function, axes, randomness="different")(*arguments)
        return tree_map(lambda *parts: torch.stack(parts), *(one(i, arguments) for i in range(count)))

    return mapped
