"""This module avoids two fixed costs of ``torch.optim.Optimizer`` that a short run or a small round would feel."""

import functools
import inspect
import sys
from collections.abc import Callable
from typing import Any

import torch
from torch.optim import Optimizer

_TORCH_GLOBALS = vars(sys.modules[Optimizer.__module__])


def undecorated(method: Callable[..., Any]) -> Callable[..., Any]:
    """Return a method of torch's without its guard, which imports the compiler and so takes seconds."""
    return inspect.unwrap(method)


def hooked_on_demand(step: Callable[..., Any]) -> Callable[..., Any]:
    """Return ``step``, wrapped to enter torch's own wrapper only for a hook or the profiler.

    That wrapper costs a fifth of a small round.
    """
    hooked = Optimizer.profile_hook_step(step)

    @functools.wraps(step)
    def wrapper(optimizer: Optimizer, *args: Any, **kwargs: Any) -> Any:
        if _is_watched(optimizer):
            return hooked(optimizer, *args, **kwargs)
        return step(optimizer, *args, **kwargs)

    return wrapper


def _is_watched(optimizer: Optimizer) -> bool:
    """Return whether a step hook or the profiler is active. This reads private names of torch, with a fallback."""
    try:
        return bool(
            optimizer._optimizer_step_pre_hooks
            or optimizer._optimizer_step_post_hooks
            or _TORCH_GLOBALS["_global_optimizer_pre_hooks"]
            or _TORCH_GLOBALS["_global_optimizer_post_hooks"]
            or torch.autograd._profiler_enabled()
        )
    except (AttributeError, KeyError):  # a torch that keeps these elsewhere
        return True
