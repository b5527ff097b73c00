"""This module reads from a graph's spectrum what the defaults of several algorithms depend on."""

import math
from collections.abc import Mapping
from typing import Any

from dptorch.comm.topology import Topology
from dptorch.errors import InputError

_ASSUMED_GAP = 1e-3  # for a graph that is too large for its gap to be computed
_SMALLEST_GAP = 1e-4  # keeps defaults finite where they divide by the gap
_LARGEST_EXPONENT = 700  # cosh overflows a little above this


def mixing_room(topology: Topology, settings: Mapping[str, Any] | None = None) -> float:
    """Return 1 + λ_min of one round's mixing, but at most 1. Stable learning rates shrink with it."""
    if settings and settings.get("chebyshev"):
        return 1 - chebyshev_residue(topology, settings.get("gossip_steps") or 1)
    return 1 + min(topology.lowest_eigenvalue, 0)


def usable_gap(topology: Topology) -> float:
    """Return the spectral gap as a positive number, even where it is tiny or unknown."""
    if math.isnan(topology.spectral_gap):
        return _ASSUMED_GAP
    return max(topology.spectral_gap, _SMALLEST_GAP)


def eigenvalue_interval(topology: Topology) -> tuple[float, float]:
    """Return the middle and the relative half-width of the interval that holds every eigenvalue of W but the 1.

    The half-width is divided by the middle's distance from 1, which gives the 1/c of Chebyshev gossip.
    """
    if math.isnan(topology.spectral_gap):
        raise InputError("Chebyshev gossip needs the graph's spectral gap, which is out of reach. Leave it out.")
    high = 1 - topology.spectral_gap
    low = min(topology.lowest_eigenvalue, high)
    return (low + high) / 2, (high - low) / (2 - low - high)


def chebyshev_residue(topology: Topology, steps: int) -> float:
    """Return 1/T_K(c), which bounds the other eigenvalues after K steps of Chebyshev gossip. They take both signs."""
    _, spread = eigenvalue_interval(topology)
    if not spread > 0:
        return 0.0
    return 1 / math.cosh(min(steps * math.acosh(1 / spread), _LARGEST_EXPONENT))
