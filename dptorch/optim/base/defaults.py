"""What default settings may depend on, and the rules that the algorithms share."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from dptorch._utils.key import Key
from dptorch.comm.topology import Topology
from dptorch.optim.gossip.chebyshev import chebyshev_residue
from dptorch.privacy.budget import Budget

Settings = Mapping[str, Any]
"""Values of an algorithm's keys. One that is None or absent was not given."""

STEP_KEYS = {
    "lr": Key(float, "Step size; chosen for you if null", above=0),
    "decay": Key(float, "The step is lr·(1 + (k − 1)/decay_after)^−decay", least=0, most=1),
    "decay_after": Key(float, "About the round at which the step starts to fall", above=0),
    "average": Key(float, "Share of the last rounds to average; 0.5 in a private run", least=0, most=1, argument=False),
}
USUAL_ROUNDS = 200
FALLING_STEP = 0.6  # the decay of a step that must vanish

_EXPECTED_DISTANCE = 2.0  # from the start to the optimum, for features and a target of unit scale


@dataclass(frozen=True)
class Situation:
    """What is known before the first round. With a budget, all of it is public.

    Args:
        settings: The algorithm's keys.
        topology: The graph, or None with a coordinator.
        curvature: The Lipschitz constant L of a local gradient, or None for a module, whose L is unknown.
        unit_step: For a module, the step that suits plain gradient descent.
        records: The mean number of records of an agent.
        size: The number of parameters.
        rough: Whether gradients jump, from a kink in the loss or from mini-batches.
        private: Whether gradients pass the mechanism. A ``budget`` that is only claimed leaves this false.
        conditions: Those of the network, as in ``Traits.survives``.
        target_size: About how large a numeric target is, and at least 1.
        rounds: The rounds that the run will take, or its cap.
        batch_size: The records of an agent in a gradient, or None for all.
        has_l1: Whether there is an ℓ1 term.
        budget: The privacy budget, if there is one.
        width: The parameters for each output of a linear model.
        agents: The number of agents.
        l2: The largest weight of the ℓ2 term.
    """

    settings: Settings
    topology: Topology | None
    rounds: int
    curvature: float | None
    unit_step: float
    records: float
    batch_size: int | None
    has_l1: bool
    rough: bool
    budget: Budget | None
    private: bool
    size: int = 0
    width: int = 0
    agents: int = 1
    l2: float = 0.0
    conditions: frozenset[str] = frozenset()
    target_size: float = 1.0

    def step(self, stable_step: float) -> float:
        """The step for an algorithm that is stable at ``stable_step``/L."""
        if self.curvature is None:
            return rounded(self.unit_step * min(2.5 * stable_step, 1))
        return rounded(stable_step / self.curvature)

    @property
    def is_tuned(self) -> bool:
        """Private, and given no step, so that the step and all that goes with it are ours to choose."""
        return self.private and self.settings.get("lr") is None

    @property
    def seeks_the_optimum(self) -> bool:
        """A linear model without noise, where it pays to let the step vanish if a constant one stalls."""
        return self.curvature is not None and not self.private


def mixing_room(topology: Topology, settings: Settings | None = None) -> float:
    """1 + λ_min of the mixing, at most 1. Stable steps shrink with it."""
    if settings and settings.get("chebyshev"):
        return 1 - chebyshev_residue(topology, settings.get("gossip_steps") or 1)
    return 1 + min(topology.lowest_eigenvalue, 0)


def usable_gap(topology: Topology) -> float:
    return 1e-3 if math.isnan(topology.spectral_gap) else max(topology.spectral_gap, 1e-4)


def step_for_noise(deviation: float, size: int, releases: int) -> float:
    """The step at which the noise in the agents' mean wanders about as far as the optimum lies."""
    return _EXPECTED_DISTANCE / (deviation * math.sqrt(size * releases))


def rounded(value: float) -> float:
    """Three digits, so that a step does not depend on the order of a sum."""
    return float(f"{value:.3g}")
