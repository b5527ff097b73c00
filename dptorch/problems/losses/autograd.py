"""Calls of a user's loss on copies of its inputs, and its derivatives by automatic differentiation.

Each record's loss depends on its own margins alone, so the gradient of the sum over the records holds every record's
own derivative. No sum enters that result, and so one record's NaN stays with that record.
"""

from collections.abc import Callable, Mapping

import torch
from torch import Tensor

from dptorch.errors import InputError

Method = Callable[..., Tensor]
"""A loss's ``value`` or one of its derivatives, bound to the loss."""


def value_shape(margins: Tensor, multiclass: bool) -> tuple[int, ...]:
    """Return the shape that has one entry for each record of ``margins``."""
    if multiclass:
        return (*margins.shape[:-2], 1, margins.shape[-1])
    return tuple(margins.shape)


def call_on_copies(
    method: Method, margins: Tensor, targets: Tensor, extras: Mapping[str, Tensor], multiclass: bool
) -> Tensor:
    """Call ``method`` on copies, which it may overwrite.

    The targets and extras are broadcast to one for each record, because many of torch's losses do not broadcast.
    """
    shape = value_shape(margins, multiclass)
    copied_extras = {name: values.expand(shape).clone() for name, values in extras.items()}
    return method(margins.clone(), targets.expand(shape).clone(), **copied_extras)


def require_shape(result: object, shape: tuple[int, ...], method: Method) -> Tensor:
    """Return the ``result`` of a loss's ``method``, or raise an error unless it is a tensor of this shape."""
    if isinstance(result, Tensor) and result.shape == shape:
        return result
    name = getattr(method, "__qualname__", "The loss")
    if not isinstance(result, Tensor):
        raise InputError(f"{name} must return a torch tensor, not {type(result).__name__}.")
    if result.dim() == 0:
        raise InputError(
            f"{name} returned a single number, such as a mean or a sum. It must return one value for each record: "
            'leave the reduction out, or pass reduction="none".'
        )
    raise InputError(
        f"{name} must keep the records apart and return the shape {shape}, not {tuple(result.shape)}. The records "
        "are the last axis, and the classes of a multiclass loss are the one before it."
    )


def first_derivative(
    value: Method, margins: Tensor, targets: Tensor, extras: Mapping[str, Tensor], multiclass: bool
) -> Tensor:
    """Return the derivative of each record's ``value`` in its margins, shaped as ``margins``."""
    with torch.inference_mode(False), torch.enable_grad():
        leaf = margins.detach().clone().requires_grad_()
        return _gradient(_differentiable_total(value, leaf, targets, extras, multiclass), leaf)


def second_derivative(
    value: Method, margins: Tensor, targets: Tensor, extras: Mapping[str, Tensor], multiclass: bool
) -> Tensor:
    """Return each record's second derivative: shaped as ``margins``, or (..., classes, classes, records)."""
    with torch.inference_mode(False), torch.enable_grad():
        leaf = margins.detach().clone().requires_grad_()
        total = _differentiable_total(value, leaf, targets, extras, multiclass)
        first = _gradient(total, leaf, create_graph=True)
        if not multiclass:
            return _gradient(first.sum(), leaf)
        return torch.stack([_gradient(of_class.sum(), leaf) for of_class in first.unbind(-2)], dim=-3)


def _differentiable_total(
    value: Method, leaf: Tensor, targets: Tensor, extras: Mapping[str, Tensor], multiclass: bool
) -> Tensor:
    """Return the sum of the records' losses, or raise an error if autograd cannot follow it."""
    values = call_on_copies(value, leaf, targets, extras, multiclass)
    require_shape(values, value_shape(leaf, multiclass), value)
    if not values.requires_grad:
        raise InputError(
            f"Autograd cannot differentiate {getattr(value, '__qualname__', 'the loss')}. Compute it from the margins "
            "with torch's operations, or define derivative and second_derivative too."
        )
    return values.sum()


def _gradient(total: Tensor, leaf: Tensor, create_graph: bool = False) -> Tensor:
    """Return ∂total/∂leaf, which is zero where ``total`` is constant, as a piecewise-linear loss's derivative is."""
    if not total.requires_grad:
        return torch.zeros_like(leaf)
    (gradient,) = torch.autograd.grad(total, leaf, retain_graph=True, create_graph=create_graph, allow_unused=True)
    if gradient is None:
        return torch.zeros_like(leaf)
    return gradient.clone(memory_format=torch.contiguous_format)  # autograd may return a broadcast or immutable tensor
