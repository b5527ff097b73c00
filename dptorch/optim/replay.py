"""A private run that is loaded from a saved state replays its noise, so it must also replay its values."""

from typing import Any

import torch
from torch import Tensor

from dptorch.errors import InputError


def require_same_replay(saved: dict[str, Any], now: dict[str, Any]) -> None:
    """Tensors are results of a computation, and may differ by rounding. All else must be equal."""
    if changed := [name for name, value in saved.items() if not _agree(value, now.get(name))]:
        raise InputError(
            f"The saved private run differs in: {', '.join(changed)}. Its noise would be replayed on other "
            "values, and would cancel. Restore that, or start a new run."
        )


def _agree(saved: Any, now: Any) -> bool:
    if not isinstance(saved, Tensor):
        return bool(saved == now)
    if not isinstance(now, Tensor) or (saved.shape, saved.dtype) != (now.shape, now.dtype):
        return False
    tolerance = 1e-9 if saved.dtype == torch.float64 else 1e-5
    return torch.allclose(saved.cpu(), now.cpu(), tolerance, tolerance, equal_nan=True)


def held_tensors(*parts: Any) -> list[Tensor]:
    return [value for part in parts for value in getattr(part, "__dict__", {}).values() if isinstance(value, Tensor)]
