"""Chebyshev's acceleration of gossip: K exchanges give T_K(M)V/T_K(c), in place of W^K V.

With every eigenvalue of W but the 1 in [a, b], M = (2W − (a + b)I)/(b − a) and c = (2 − a − b)/(b − a).
"""

import math
from collections.abc import Callable

from torch import Tensor

from dptorch.comm.topology import Topology
from dptorch.errors import InputError


def _interval(topology: Topology) -> tuple[float, float]:
    """Its middle, and its half-width over the middle's distance from 1, which is 1/c."""
    if math.isnan(topology.spectral_gap):
        raise InputError("Chebyshev gossip needs the graph's spectral gap, which is out of reach. Leave it out.")
    high = 1 - topology.spectral_gap
    low = min(topology.lowest_eigenvalue, high)
    return (low + high) / 2, (high - low) / (2 - low - high)


def chebyshev_residue(topology: Topology, steps: int) -> float:
    """1/T_K(c): the size of the result's other eigenvalues at most. They take both signs."""
    spread = _interval(topology)[1]
    return 1 / math.cosh(min(steps * math.acosh(1 / spread), 700)) if spread > 0 else 0.0


def chebyshev_mix(
    mix: Callable[[list[Tensor]], list[Tensor]], values: list[Tensor], topology: Topology, steps: int
) -> list[Tensor]:
    """The recurrence is divided through by T_t(c), so that it cannot overflow."""
    (middle, spread), weight, before = _interval(topology), 1.0, values
    for step in range(steps):
        shifted = [(mixed - middle * value) / (1 - middle) for mixed, value in zip(mix(values), values, strict=True)]
        weight = 1 / (1 - spread**2 * weight / (2 if step == 1 else 4)) if step else 1.0
        before, values = values, [old.lerp(new, weight) for old, new in zip(before, shifted, strict=True)]
    return values
