"""Ghost clipping is the fast path to per-sample gradients: one backward pass over many records, in any module.

The module runs under ``vmap`` on batches of one, so no record can reach another. Each record has its own view of every
weight, whose gradient autograd materialises. Where a weight meets a layer of ``layers``, that layer runs on the
row's shared weight instead. Its inputs and its outputs' gradients are captured, and they give the per-sample norms and
the clipped sum.

See Goodfellow, "Efficient Per-Example Gradient Computations", 2015, and Li and others, "Large Language Models Can Be
Strong Differentially Private Learners", 2022, https://arxiv.org/abs/2110.05679.
"""

import warnings
from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn
from torch.func import functional_call, vmap
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_flatten, tree_unflatten

from dptorch.privacy.gradient_forms import DenseGradients, PerSampleGradients
from dptorch.problems.neural.functional_module import FunctionalModule, NamedTensors
from dptorch.problems.neural.ghost.branches import QUESTIONS, common_answer
from dptorch.problems.neural.ghost.gradients import ModuleGradients, WeightGradients
from dptorch.problems.neural.ghost.layers import CALL_READERS, GhostLayer
from dptorch.problems.neural.ghost.stray_weights import STRAY_WEIGHTS, WatchingWeights
from dptorch.problems.neural.losses import PerSampleLoss
from dptorch.problems.neural.validators import leaving_no_trace, runs_only_torch_code

_COPIES_OF_AN_OUTPUT = 4  # that a pass holds, roughly, counting activations and gradients
_CHANNELS_AXIS = 3  # of a convolution's outputs, after the rows, the records and the images
_LAYERS_FOR_CHANNELS_LAST = {
    nn.Sequential,
    nn.Conv2d,
    nn.MaxPool2d,
    nn.AvgPool2d,
    nn.ReLU,
    nn.Tanh,
    nn.Flatten,
    nn.Linear,
}


@dataclass
class _Capture:
    """A capture holds what one call of a ghost layer leaves for the backward pass.

    Attributes:
        name: The name of the layer's weight.
        layer: The ghost layer.
        weight: Each row's shared weight.
        has_bias: Whether a bias is added to the layer's output.
        layout: How to lay the output out: with its ``channels last``, ``contiguous``, or as it comes if None. torch's
            batch normalisation has given wrong gradients on a layout that is neither.
        inputs: The layer's inputs, (rows, records, ...).
        inputs_version: Their version at the call, which shows a later change in place.
        probe: A tensor whose gradient is that of the layer's output. It is a zero that is added to the output. Where a
            bias follows, the module never holds the output and cannot change it, so the output itself serves.
    """

    name: str
    layer: GhostLayer
    weight: Tensor
    has_bias: bool
    layout: str | None
    inputs: Tensor | None = None
    inputs_version: int = 0
    probe: Tensor | None = None


class _CapturedCall(torch.autograd.Function):
    """This function exists for its ``vmap`` rule, which sees the whole batch as ordinary tensors.

    It takes the record's own view of the weight only so that the rule runs even where the inputs are not batched.
    """

    @staticmethod
    def forward(inputs: Tensor, own_weight: Tensor, capture: _Capture) -> Tensor:
        raise RuntimeError("ghost clipping needs a batch")

    @staticmethod
    def setup_context(context: Any, inputs: Any, output: Any) -> None:
        pass

    @staticmethod
    def vmap(info: Any, axes: Any, inputs: Tensor, own_weight: Tensor, capture: _Capture) -> tuple[Tensor, int]:
        batch_axis = axes[0]
        if batch_axis is None:  # the inputs are the same for all records
            inputs = inputs.expand(info.batch_size, *inputs.shape)
        elif batch_axis != 0:
            inputs = inputs.movedim(batch_axis, 0)
        rows = len(capture.weight)
        inputs = inputs.unflatten(0, (rows, -1))

        outputs = capture.layer.forward(inputs, capture.weight)
        if capture.layout == "channels last":
            outputs = outputs.movedim(_CHANNELS_AXIS, -1).contiguous().movedim(-1, _CHANNELS_AXIS)
        elif capture.layout == "contiguous":
            outputs = outputs.contiguous()

        capture.inputs = inputs.detach()
        capture.inputs_version = inputs._version
        if capture.has_bias:
            if not outputs.requires_grad:
                outputs = outputs.detach().requires_grad_()
            capture.probe = outputs
        else:
            capture.probe = outputs.new_zeros(()).expand(outputs.shape).requires_grad_()
            outputs = outputs + capture.probe
        return outputs.flatten(0, 1), 0


class _CapturingMode(TorchFunctionMode):
    """In this mode, each supported call on one of the ``shared`` weights runs as a ghost layer, and is captured.

    If it is ``guarded``, the module may also branch on values that all the records agree on.
    """

    def __init__(self, shared: NamedTensors, channels_last: bool, guarded: bool) -> None:
        super().__init__()
        self._questions = QUESTIONS if guarded else ()
        self._usual_layout = "contiguous" if guarded else None
        self.shared = shared
        self.channels_last = channels_last
        self.captures: list[_Capture] = []
        self.values_per_record = 0  # that the pass holds, roughly
        self._names_by_id: dict[int, str] = {}

    def recognise(self, own_weights: NamedTensors) -> None:
        """Note the tensors that stand for the shared weights inside ``vmap``."""
        self._names_by_id = {id(weight): name for name, weight in own_weights.items() if name in self.shared}

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if func in self._questions:
            return common_answer(func, *args)
        if func not in CALL_READERS:
            return func(*args, **kwargs)
        call = CALL_READERS[func](*args, **kwargs)
        name = self._names_by_id.get(id(call.weight))
        if call.layer is None or name is None:
            outputs = func(*args, **kwargs)
        else:
            layout = "channels last" if self.channels_last and func is torch.conv2d else self._usual_layout
            capture = _Capture(name, call.layer, self.shared[name], call.bias is not None, layout)
            self.captures.append(capture)
            outputs = _CapturedCall.apply(call.inputs, call.weight, capture)
            if call.bias is not None:
                outputs = outputs + call.bias
        kernel_size = call.weight.shape[2:].numel()  # 1 for a matrix
        self.values_per_record += _COPIES_OF_AN_OUTPUT * outputs.numel() + call.inputs.numel() * kernel_size
        return outputs


def per_sample_outputs(
    model: FunctionalModule, weights: NamedTensors, inputs: Any, mode: _CapturingMode | None = None
) -> Any:
    """Return the module's outputs for each record alone, stacked along a new first axis.

    ``weights`` and ``inputs`` have a first axis over the records, and each record's inputs are a batch of one. For a
    parameter that ``weights`` leaves out, all records use the module's own.
    """
    leaves: list[Any] = []
    structure: Any = None

    def forward_one_record(own_weights: NamedTensors, own_inputs: Any) -> list[Tensor]:
        nonlocal leaves, structure
        if mode:
            mode.recognise(own_weights)
        buffers = {name: value.clone() for name, value in model.module.named_buffers()}
        with leaving_no_trace(model.module), mode or torch.enable_grad():
            outputs = functional_call(model.module, (own_weights, buffers), *model.arguments(own_inputs))
            leaves, structure = tree_flatten(outputs)
        return [leaf for leaf in leaves if isinstance(leaf, Tensor)]  # vmap can return nothing else

    with warnings.catch_warnings(action="ignore"):  # that an operation is batched by a loop
        stacked = iter(vmap(forward_one_record, randomness="different")(weights, inputs))
    return tree_unflatten([next(stacked) if isinstance(leaf, Tensor) else leaf for leaf in leaves], structure)


@torch.enable_grad()
def ghost_gradients(
    model: FunctionalModule, loss: PerSampleLoss, x: Tensor, inputs: Any, targets: Any, count: int, guarded: bool = True
) -> ModuleGradients:
    """Return the per-sample gradients of ``count`` records for each row of ``x``, from one backward pass.

    ``inputs`` and ``targets`` are batches of one, stacked along a first axis of length rows × count. Any error means
    that the caller must take the plain loop instead. A ``guarded`` pass follows branches, and so may end in a
    ``Divergence``, and it watches for stray reads of the module's own weights.
    """
    rows = len(x)
    shared = model.named(x.detach())
    unfrozen = [name for name, weight in model.trained.items() if weight.requires_grad]
    is_torch_code = runs_only_torch_code(model.module, model.module)
    never_read = _weights_of_linear_layers(model.module).intersection(unfrozen) if is_torch_code else set()

    own_weights = {}
    for name, weight in shared.items():
        if name in never_read:  # then one row's values can stand for all, which saves a copy for each record
            weight = weight[:1].expand_as(weight)
        own_weights[name] = _for_each_record(weight, count).requires_grad_(name in unfrozen)

    channels_last = is_torch_code and _suits_channels_last(model.module)
    mode = _CapturingMode({name: shared[name] for name in unfrozen}, channels_last, guarded)
    may_stray = guarded and not (is_torch_code and loss.stock)
    watched = list(model.trained.values()) if may_stray else []
    watch = WatchingWeights(watched)
    with watch if may_stray else nullcontext():
        total = loss.of_stacked(per_sample_outputs(model, own_weights, inputs, mode), targets, rows * count).sum()

    leaves: list[Any] = [own_weights[name] for name in unfrozen]
    leaves += [capture.probe for capture in mode.captures]
    strays = [weight for weight in watched if weight.requires_grad]  # a view of one may have been made before the pass
    gradients = torch.autograd.grad(total, leaves + strays, allow_unused=True)
    if watch.is_tripped or any(gradient is not None for gradient in gradients[len(leaves) :]):
        raise RuntimeError(STRAY_WEIGHTS)

    materialised = {}
    for name, gradient in zip(unfrozen, gradients[: len(unfrozen)], strict=True):
        if gradient is not None:
            materialised[name] = gradient.reshape(rows, count, -1)
    if never_read.intersection(materialised):
        raise RuntimeError("a layer's weight was also used outside it")
    captured = _captured_gradients(mode.captures, gradients[len(unfrozen) : len(leaves)])

    parts = [
        _gradients_of_one_weight(captured.get(name, []), materialised.get(name), size)
        for name, size in zip(shared, model.sizes, strict=True)
    ]
    values_per_record = mode.values_per_record
    values_per_record += sum(part.parts[0].shape[2] for part in parts if isinstance(part, DenseGradients))
    if rows > 1:  # each record may then have its own copy of the weights
        values_per_record += model.size
    return ModuleGradients(parts, values_per_record)


def _captured_gradients(
    captures: list[_Capture], output_gradients: Sequence[Tensor | None]
) -> dict[str, list[WeightGradients]]:
    """Return the per-sample gradients from each captured use of a weight, by the weight's name."""
    by_name: dict[str, list[WeightGradients]] = {}
    for capture, gradient in zip(captures, output_gradients, strict=True):
        if capture.inputs is None or capture.inputs._version != capture.inputs_version:
            raise RuntimeError("a layer's input was changed in place")
        if gradient is not None:
            by_name.setdefault(capture.name, []).append(capture.layer.gradients(capture.inputs, gradient))
    return by_name


def _gradients_of_one_weight(
    captured: list[WeightGradients], materialised: Tensor | None, size: int
) -> PerSampleGradients | int:
    """Return a weight's per-sample gradients from all its uses, or its ``size`` if it has none.

    A weight that is used twice has the norm of a sum, so its gradient is materialised.
    """
    if materialised is None and not captured:
        return size
    if materialised is None and len(captured) == 1:
        return captured[0]
    total: Any = 0 if materialised is None else materialised
    for use in captured:
        total = total + use.dense()
    return DenseGradients([total])


def _for_each_record(weights: Tensor, count: int) -> Tensor:
    """Return each row's weight ``count`` times. These are copies, unless all rows are views of one weight."""
    return weights[:, None].expand(-1, count, *weights.shape[1:]).flatten(0, 1)


def _suits_channels_last(module: nn.Module) -> bool:
    """Return whether every layer is known to be as precise with the channels last, which makes pooling faster.

    Other layers may suffer. GroupNorm, for one, then loses a small variance.
    """
    return all(type(layer) in _LAYERS_FOR_CHANNELS_LAST for layer in module.modules())


def _weights_of_linear_layers(module: nn.Module) -> set[str]:
    """Return the names of the weights of ``nn.Linear`` layers. torch's own code reads them only in a captured call."""
    return {f"{path}.weight".lstrip(".") for path, layer in module.named_modules() if type(layer) is nn.Linear}
