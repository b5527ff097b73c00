"""Convex sets with exact, batched Euclidean projections.

A set describes this process's agents. Its arguments have a leading axis over them, or are the same for all.
"""

from typing import Protocol

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from dptorch.errors import InputError

_VALUES_AT_A_TIME = 1 << 18  # so that a projection's temporaries stay in the cache
_CAPACITY_SLACK = 1 + 1e-12  # an energy that equals the sum of the limits must pass, however that sum is rounded
_PASSES = 2  # a far point loses digits to the shift, and a second projection restores them
_SUM_TOLERANCE = 1e-13  # the relative error of a sum at which no second pass is needed


class ConvexSet(Protocol):
    """Any object with a ``project`` method is a set."""

    def project(self, x: Tensor) -> Tensor:
        """Return the nearest point of each agent's set. ``x`` is (agents, trials, size)."""


def _vectors(values: ArrayLike) -> Tensor:
    """Return one vector for each agent, or one for all, as (agents or 1, 1, size or 1)."""
    return torch.atleast_2d(torch.as_tensor(values, dtype=torch.float64))[:, None]


def _numbers(values: ArrayLike) -> Tensor:
    """Return one number for each agent, or one for all, as (agents or 1, 1, 1)."""
    return torch.as_tensor(values, dtype=torch.float64).reshape(-1, 1, 1)


def _require_nonempty(is_valid: Tensor, condition: str) -> None:
    """Raise an error that names the first agent whose set does not meet the ``condition``."""
    if not is_valid.all():
        row = int((~is_valid).nonzero()[0, 0])
        raise InputError(f"The set in row {row} is empty: it needs {condition}.")


class Box:
    """The set lower ≤ x ≤ upper.

    Args:
        lower: The lower bounds: a number, or one for each entry.
        upper: The upper bounds, likewise.
    """

    def __init__(self, lower: ArrayLike, upper: ArrayLike) -> None:
        self.lower = _vectors(lower)
        self.upper = _vectors(upper)
        _require_nonempty(self.lower <= self.upper, "lower <= upper")

    def project(self, x: Tensor) -> Tensor:
        return x.clamp(self.lower.to(x), self.upper.to(x))


class Ball:
    """The set ‖x − center‖ ≤ radius.

    Args:
        radius: Its radius.
        center: Its centre.
    """

    def __init__(self, radius: ArrayLike, center: ArrayLike = 0.0) -> None:
        self.radius = _numbers(radius)
        self.center = _vectors(center)
        _require_nonempty(self.radius >= 0, "a radius of at least 0")

    def project(self, x: Tensor) -> Tensor:
        center = self.center.to(x)
        radius = self.radius.to(x)
        offset = x - center
        distance = offset.norm(dim=2, keepdim=True)
        return x.where(distance <= radius, center + offset * (radius / distance))


class Simplex:
    """The set of x ≥ 0 with Σ x = total.

    Args:
        total: The sum of the entries.
    """

    def __init__(self, total: ArrayLike = 1.0) -> None:
        self.total = _numbers(total)
        _require_nonempty(self.total >= 0, "a total of at least 0")

    def project(self, x: Tensor) -> Tensor:
        return _project_on_capped_simplex(x, self.total, self.total)


class ChargingSet:
    """A vehicle's feasible charging schedules: 0 ≤ x ≤ limits and Σ x = energy.

    Args:
        limits: Each vehicle's highest rate in each slot, (vehicles, slots).
        energy: The sum of rates that each vehicle needs.
    """

    def __init__(self, limits: ArrayLike, energy: ArrayLike) -> None:
        self.limits = _vectors(limits)
        self.energy = _numbers(energy)
        _require_nonempty((self.limits >= 0) & self.limits.isfinite(), "finite limits of at least 0")
        capacity = self.limits.sum(2, keepdim=True) * _CAPACITY_SLACK
        _require_nonempty((self.energy >= 0) & (self.energy <= capacity), "an energy from 0 to the sum of its limits")

    def project(self, x: Tensor) -> Tensor:
        return _project_on_capped_simplex(x, self.limits, self.energy)


def _project_on_capped_simplex(x: Tensor, caps: Tensor, total: Tensor) -> Tensor:
    """Return the nearest point with 0 ≤ x ≤ caps and Σ x = total, for a few agents at a time."""
    result = torch.empty_like(x)
    caps = caps.to(x).expand(x.shape)
    total = total.to(x).expand(*x.shape[:2], 1)
    agents_at_a_time = max(_VALUES_AT_A_TIME // x[0].numel(), 1)
    chunks = [whole.split(agents_at_a_time) for whole in (result, x, caps, total)]
    for out, point, own_caps, own_total in zip(*chunks, strict=True):
        for _ in range(_PASSES):
            point = _shift_and_clip(point, own_caps, own_total)
            error = (point.sum(2, keepdim=True) - own_total).abs()
            if (error <= _SUM_TOLERANCE * (1 + own_total)).all():
                break
        out.copy_(point)
    return result


def _shift_and_clip(x: Tensor, caps: Tensor, total: Tensor) -> Tensor:
    """Return clip(x − ν, 0, caps), with the ν at which its sum is ``total``.

    The sum is piecewise linear in ν. As ν falls, an entry starts to grow at ν = x and stops at ν = x − cap, so sorting
    these breakpoints finds the piece that holds the total.
    """
    size = x.shape[2]
    breakpoints, order = torch.cat([x, x - caps], dim=2).sort(dim=2, descending=True)
    growing = torch.where(order < size, 1, -1).cumsum(2)[..., :-1]  # the entries strictly between 0 and their cap
    sums = (growing * -breakpoints.diff(dim=2)).cumsum(2)  # at the lower end of each piece
    piece = (sums < total).sum(2, keepdim=True).clamp_(max=2 * size - 2)
    overshoot = (sums.gather(2, piece) - total).clamp_(min=0) / growing.gather(2, piece).clamp(min=1)
    return (x - breakpoints.gather(2, piece + 1) - overshoot).clamp_(min=0).minimum(caps)
