"""This module solves ADMM's subproblem from gradients alone, with a step size that adapts to the local curvature.

Reference: Malitsky and Mishchenko, "Adaptive Proximal Gradient Method for Convex Optimization", 2024.
"""

from collections.abc import Callable

import torch
from torch import Tensor

# The first step only probes the curvature. In float32 it must be long enough to change the gradient.
_FIRST_STEP_IN_FLOAT64 = 1e-6
_FIRST_STEP_IN_FLOAT32 = 1e-2
_LONGEST_STEP = 1e12  # where the loss is flat, the step would grow without bound
_LEAST_EXCESS = 1e-12  # keeps an inverse square root finite
_ROUNDING_ULPS = 8  # a move of this many units in the last place counts as none


def first_step(like: Tensor, dtype: torch.dtype) -> Tensor:
    """Return the step size with which to begin, for iterates of this ``dtype``, in a tensor ``like`` this (rows, 1)."""
    return torch.full_like(like, _FIRST_STEP_IN_FLOAT64 if dtype == torch.float64 else _FIRST_STEP_IN_FLOAT32)


def adaptive_proximal_gradient(
    gradient_at: Callable[[Tensor], Tensor],
    proximal_step: Callable[[Tensor, Tensor, Tensor], Tensor],
    x: Tensor,
    step: Tensor,
    tolerance: float,
    most_steps: int,
) -> tuple[Tensor, Tensor]:
    """Return each row's minimiser, and its last step size, with which the next subproblem can begin.

    Args:
        gradient_at: The gradient of the smooth part at a point.
        proximal_step: The next point, from a point, its gradient and a step size.
        x: The start, (rows, size).
        step: The first step size, (rows, 1).
        tolerance: A row stops when a step falls below this times its move from the start.
        most_steps: The most steps of any row.
    """
    start = x
    gradient = gradient_at(x)
    growth = torch.ones_like(step)
    is_active = torch.ones_like(step, dtype=torch.bool)
    rounding = _ROUNDING_ULPS * torch.finfo(x.dtype).eps * _norm(x)
    for _ in range(most_steps):
        previous = x
        x = proximal_step(x, gradient, step).where(is_active, x)
        moved = _norm(x - previous)
        is_active = moved > tolerance * _norm(x - start) + rounding
        if not is_active.any():
            break
        previous_gradient = gradient
        gradient = gradient_at(x)
        # With the local curvature L, the step grows by min(√(2/3 + its last growth), 1/√(2·step²L² − 1)).
        excess = 2 * (step * _norm(gradient - previous_gradient) / moved).square() - 1
        growth = torch.minimum((2 / 3 + growth).sqrt(), excess.clamp(min=_LEAST_EXCESS).rsqrt()).where(is_active, 1.0)
        step = (step * growth).clamp(max=_LONGEST_STEP)
    return x, step


def _norm(x: Tensor) -> Tensor:
    return torch.linalg.vector_norm(x, dim=1, keepdim=True)
