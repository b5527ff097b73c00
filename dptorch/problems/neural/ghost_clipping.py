"""The fast path to per-record gradients: one backward pass over many records, in any module.

The module runs under ``vmap`` on batches of one, so no record can reach another. Each record has its own view of every
weight, whose gradient autograd forms. Where a weight meets a layer of the registry, the layer runs on the shared
weight instead, and its inputs and slopes are tapped.
"""

import warnings
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn
from torch.func import functional_call, vmap
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_flatten, tree_unflatten

from dptorch.privacy.per_sample_clipping import DenseGradients, PerSampleGradients
from dptorch.problems.neural.functional_module import Borrowed, Named
from dptorch.problems.neural.ghost_layers import RULES, Rule
from dptorch.problems.neural.losses import RecordLoss
from dptorch.problems.neural.validators import leaving_no_trace, runs_only_torch_code

_ANY_LAYOUT = {nn.Sequential, nn.Conv2d, nn.MaxPool2d, nn.AvgPool2d, nn.ReLU, nn.Tanh, nn.Flatten, nn.Linear}


@dataclass
class _Tap:
    """``nudge`` is a zero that is added to the layer's result, so its gradient is the slope.

    Where a bias follows, the module never holds the result and cannot change it, so the result itself serves.
    """

    name: str
    rule: Rule
    weight: Tensor
    has_bias: bool
    channels_last: bool
    inputs: Tensor | None = None
    nudge: Tensor | None = None
    version: int = 0


class _Tapped(torch.autograd.Function):
    """It exists for its ``vmap`` rule, which sees the whole batch as ordinary tensors."""

    @staticmethod
    def forward(inputs: Tensor, own_weight: Tensor, tap: _Tap) -> Tensor:
        raise RuntimeError("a tap needs a batch")

    @staticmethod
    def setup_context(context: Any, inputs: Any, output: Any) -> None:
        pass

    @staticmethod
    def vmap(info: Any, axes: Any, inputs: Tensor, own_weight: Tensor, tap: _Tap) -> tuple[Tensor, int]:
        inputs = inputs.expand(info.batch_size, *inputs.shape) if axes[0] is None else inputs.movedim(axes[0], 0)
        inputs = inputs.unflatten(0, (len(tap.weight), -1))
        result = tap.rule.forward(inputs, tap.weight)
        if tap.channels_last:
            result = result.movedim(3, -1).contiguous().movedim(-1, 3)
        tap.inputs, tap.version = inputs.detach(), inputs._version
        if tap.has_bias:
            tap.nudge = result if result.requires_grad else result.detach().requires_grad_()
            return tap.nudge.flatten(0, 1), 0
        tap.nudge = result.new_zeros(()).expand(result.shape).requires_grad_()
        return (result + tap.nudge).flatten(0, 1), 0


class _Tapping(TorchFunctionMode):
    def __init__(self, shared: Named, channels_last: bool) -> None:
        super().__init__()
        self.shared, self.channels_last, self.names = shared, channels_last, dict[int, str]()
        self.taps: list[_Tap] = []
        self.values = 0  # that one record's pass holds, roughly

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func not in RULES:
            return func(*args, **kwargs or {})
        call = RULES[func](*args, **kwargs or {})
        if call.rule is None or (name := self.names.get(id(call.weight))) is None:
            result = func(*args, **kwargs or {})
        else:
            channels_last = self.channels_last and func is torch.conv2d
            self.taps.append(_Tap(name, call.rule, self.shared[name], call.bias is not None, channels_last))
            result = _Tapped.apply(call.inputs, call.weight, self.taps[-1])
            result = result if call.bias is None else result + call.bias
        self.values += 4 * result.numel() + call.inputs.numel() * call.weight.shape[2:].numel()
        return result


class Joined:
    """The gradients of each parameter in turn. A number stands for that many zeros."""

    def __init__(self, parts: list[PerSampleGradients | int], values: int) -> None:
        self.parts, self.values = parts, values

    def norms(self) -> Tensor:
        return torch.stack([part.norms().double() for part in self.parts if not isinstance(part, int)]).norm(dim=0)

    def weighted_sum(self, weights: Tensor) -> Tensor:
        sums = [part if isinstance(part, int) else part.weighted_sum(weights) for part in self.parts]
        like = next(part for part in sums if isinstance(part, Tensor))
        return torch.cat([like.new_zeros(len(like), part) if isinstance(part, int) else part for part in sums], dim=1)


def outputs_apart(model: Borrowed, weights: Named, inputs: Any, mode: _Tapping | None = None) -> Any:
    """``weights`` and ``inputs`` have a first axis over the records, and each record's inputs are a batch of one."""
    found: list[Any] = []

    def alone(weights: Named, inputs: Any) -> list[Tensor]:
        if mode:
            mode.names = {id(weight): name for name, weight in weights.items() if name in mode.shared}
        buffers = {name: value.clone() for name, value in model.module.named_buffers()}
        with leaving_no_trace(model.module), mode or torch.enable_grad():
            found[:] = tree_flatten(functional_call(model.module, (weights, buffers), *model.arguments(inputs)))
        return [leaf for leaf in found[0] if isinstance(leaf, Tensor)]

    with warnings.catch_warnings(action="ignore"):  # that an operation is batched by a loop
        tensors = iter(vmap(alone, randomness="different")(weights, inputs))
    return tree_unflatten([next(tensors) if isinstance(leaf, Tensor) else leaf for leaf in found[0]], found[1])


@torch.enable_grad()
def tapped_gradients(model: Borrowed, loss: RecordLoss, x: Tensor, inputs: Any, targets: Any, count: int) -> Joined:
    """For the rows of ``x``, with ``count`` records each. The records' first axis is rows × count."""
    rows, shared = len(x), model.named(x.detach())
    live = [name for name, weight in model.trained.items() if weight.requires_grad]
    is_stock = runs_only_torch_code(model.module, model.module)
    unread = _read_by_taps_alone(model.module).intersection(live) if is_stock else set()
    own = {
        name: _for_each_record(w[:1].expand_as(w) if name in unread else w, count).requires_grad_(name in live)
        for name, w in shared.items()
    }
    mode = _Tapping({name: shared[name] for name in live}, is_stock and _suits_channels_last(model.module))
    total = loss.apart(outputs_apart(model, own, inputs, mode), targets, rows * count).sum()
    leaves = [*(own[name] for name in live), *(tap.nudge for tap in mode.taps)]
    found = torch.autograd.grad(total, leaves, allow_unused=True)  # type: ignore[arg-type]
    formed = {name: part.reshape(rows, count, -1) for name, part in zip(live, found, strict=False) if part is not None}
    if unread.intersection(formed):
        raise RuntimeError("a layer's weight was also used outside it")
    factored: dict[str, list[Any]] = {name: [] for name in shared}
    for tap, slopes in zip(mode.taps, found[len(live) :], strict=True):
        if tap.inputs is None or tap.inputs._version != tap.version:
            raise RuntimeError("a layer's input was changed in place")
        factored[tap.name] += [] if slopes is None else [tap.rule.gradients(tap.inputs, slopes)]
    parts = [
        _of_one_weight(factored[name], formed.get(name), size) for name, size in zip(shared, model.sizes, strict=True)
    ]
    held = sum(part.parts[0].shape[2] for part in parts if isinstance(part, DenseGradients))
    return Joined(parts, mode.values + held + (model.size if rows > 1 else 0))


def _for_each_record(weights: Tensor, count: int) -> Tensor:
    """A copy for each record, unless all rows are views of one weight."""
    return weights[:, None].expand(-1, count, *weights.shape[1:]).flatten(0, 1)


def _suits_channels_last(module: nn.Module) -> bool:
    """Pooling is faster with the channels last. Other layers may suffer: GroupNorm then loses a small variance."""
    return all(type(layer) in _ANY_LAYOUT for layer in module.modules())


def _read_by_taps_alone(module: nn.Module) -> set[str]:
    """In torch's own layers, the records' views of these weights are never read, so one row's can stand for all."""
    return {f"{path}.weight".lstrip(".") for path, layer in module.named_modules() if type(layer) is nn.Linear}


def _of_one_weight(uses: list[Any], formed: Tensor | None, size: int) -> PerSampleGradients | int:
    """A weight that is used twice has the norm of a sum, so its gradient is formed."""
    if formed is None and len(uses) <= 1:
        return uses[0] if uses else size
    return DenseGradients([sum([use.dense() for use in uses], start=0 if formed is None else formed)])  # type: ignore[list-item]
