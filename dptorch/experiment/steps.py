"""Default steps and penalties, in units of the curvature L of the local losses."""

import math

from dptorch.comm.topology import Topology
from dptorch.experiment.config import Algorithm

_EXPECTED_DISTANCE = 2.0  # from the start to the optimum, for features and a target of unit scale


def stable_step(algorithm: Algorithm, topology: Topology | None) -> float:
    """λL, with a margin below the method's limit of stability on this graph."""
    name = algorithm.name
    if topology is None or name == "dp_dzoa" or algorithm.adapt_first:
        return 1.0
    room = 1 + min(topology.lowest_eigenvalue, 0)
    if name == "push_pull":
        return min(0.12, _gap(topology)) if topology.directed else 0.12
    if name == "diging" or (name == "pdg_nds" and algorithm.hops == 2):
        return 0.4 * room**2
    return {"aug_dgm": 0.9, "dgd": 0.9 * room, "extra": 0.9 * room}.get(name, 0.5 * room)


def penalty(curvature: float, topology: Topology | None) -> float:
    """ADMM's ρ. Its best value grows as the graph mixes more slowly, and falls with the degree."""
    if topology is None:
        return 0.1 * curvature
    return 0.03 * curvature / (max(float(topology.degrees.mean()), 1) * math.sqrt(_gap(topology)))


def noisy_step(deviation: float, size: int, releases: int) -> float:
    """The step at which the noise in the agents' mean wanders about as far as the optimum lies."""
    return _EXPECTED_DISTANCE / (deviation * math.sqrt(size * releases))


def _gap(topology: Topology) -> float:
    return 1e-3 if math.isnan(topology.spectral_gap) else max(topology.spectral_gap, 1e-4)


def rounded(value: float) -> float:
    """Three digits, so that a step does not depend on the order of a sum."""
    return float(f"{value:.3g}")
