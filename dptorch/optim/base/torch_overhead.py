"""Two fixed costs of ``torch.optim.Optimizer`` that a short run or a small round would feel."""

import functools
import inspect
import sys
from collections.abc import Callable
from typing import Any

import torch
from torch.optim import Optimizer

_TORCH_GLOBALS = vars(sys.modules[Optimizer.__module__])


def undecorated(method: Callable[..., Any]) -> Callable[..., Any]:
    """torch wraps some methods in a guard that imports its compiler, which takes seconds."""
    return inspect.unwrap(method)


def hooked_on_demand(step: Callable[..., Any]) -> Callable[..., Any]:
    """torch's wrapper of ``step`` is a fifth of a small round, so enter it only for a hook or the profiler."""
    hooked = Optimizer.profile_hook_step(step)

    @functools.wraps(step)
    def wrapper(optimizer: Optimizer, *args: Any, **kwargs: Any) -> Any:
        return (hooked if _is_watched(optimizer) else step)(optimizer, *args, **kwargs)

    return wrapper


def _is_watched(optimizer: Optimizer) -> bool:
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
