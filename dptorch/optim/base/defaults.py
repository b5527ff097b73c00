"""This module holds the two sides of the hook ``AgentOptimizer.choose_defaults``.

An algorithm is shown a ``Situation``, and answers with ``Defaults``. The package ``autotune`` then turns the answer
into a learning rate and a clipping norm.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from dptorch._utils.key import Key
from dptorch.comm.topology import Topology
from dptorch.optim.base.spectrum import mixing_room
from dptorch.optim.base.tuning import Signal
from dptorch.privacy.budget import Budget
from dptorch.problems.losses import Loss

Settings = Mapping[str, Any]
"""These are values of an algorithm's keys. One that is None or absent was not given."""

STEP_KEYS = {
    "lr": Key(float, "Learning rate, or step size; chosen for you if null", above=0),
    "decay": Key(float, "The step is lr·(1 + (k − 1)/decay_after)^−decay", least=0, most=1),
    "decay_after": Key(float, "About the round at which the step starts to fall", above=0),
    "average": Key(float, "Share of the last rounds to average; 0.5 in a private run", least=0, most=1, argument=False),
}
USUAL_ROUNDS = 200  # of a run that is given none, and cannot stop by a test of optimality
FALLING_STEP = 0.6  # the decay of a step that must vanish: the steps sum to infinity, and their squares do not

_PLAIN_STEP_FACTOR = 2.5  # a module takes the whole of its plain step once the stable step is 0.4 or more


@dataclass(frozen=True)
class Situation:
    """This is what is known before the first round. With a budget, all of it is public.

    Args:
        settings: The values of the algorithm's keys. One that is None was not given.
        topology: The graph, or None with a coordinator or an all-reduce.
        rounds: The rounds that the run will take, or its cap.
        curvature: The Lipschitz constant L of a local gradient, or None for a module, whose L is unknown.
        unit_step: For a module, the learning rate that suits plain gradient descent.
        records: The mean number of records of an agent.
        batch_size: The records of an agent in a gradient, or None for all.
        has_l1: Whether there is an ℓ1 term.
        rough: Whether gradients jump, because the loss is non-smooth or because of mini-batches.
        budget: The privacy budget, if there is one.
        private: Whether gradients pass the mechanism. A ``budget`` that is only claimed leaves this false.
        size: The number of parameters.
        width: The parameters for each output of a linear model.
        agents: The number of agents.
        l2: The largest weight of the ℓ2 term.
        conditions: The conditions of the network, as in ``Traits.survives``.
        target_size: About how large a numeric target is, and at least 1.
        loss: The loss of a linear model, or None for a module.
        signal: How strong the gradients are against the noise. It is None except when a private linear model asks
            for its defaults again, once its noise is calibrated.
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
    loss: Loss | None = None
    signal: Signal | None = None

    def step(self, stable_step: float) -> float:
        """Return the learning rate, without noise, for an algorithm that is stable at ``stable_step``/L."""
        if self.curvature is None:
            return rounded(self.unit_step * min(_PLAIN_STEP_FACTOR * stable_step, 1))
        return rounded(stable_step / self.curvature)

    @property
    def mixing_room(self) -> float:
        """Return 1 + λ_min of one round's mixing, but at most 1. It is 1 without a graph."""
        if self.topology is None:
            return 1.0
        return mixing_room(self.topology, self.settings)

    @property
    def is_tuned(self) -> bool:
        """Return whether the run is private and has no ``lr``, so that the step and all around it are chosen."""
        return self.private and self.settings.get("lr") is None

    @property
    def seeks_the_optimum(self) -> bool:
        """Return whether this is a linear model without noise, which gains from a vanishing step if it stalls."""
        return self.curvature is not None and not self.private


@dataclass(kw_only=True)
class Defaults:
    """This is an algorithm's answer to ``choose_defaults``. Most algorithms need only ``stable_step``.

    Args:
        stable_step: The learning rate times the local losses' curvature L, with a margin below the limit of
            stability. None stands for half of ``Situation.mixing_room`` on a graph, and for 1 without one.
        settings: Values for keys that were not given. They take precedence over what follows from ``stable_step``,
            and None leaves a key to the constructor.
        from_step: For an algorithm whose ``lr`` is not the length of its step: a function from a step λ to the
            settings at which the agents' mean moves by about λ times the mean gradient.
        first_step_factor: How many times longer the first step is than a typical one, for a private module.
        clip: The clipping norm of a private run that is given none, in place of the one that would be chosen.
        uses_momentum: Whether its keys ``momentum`` and ``adam`` mean what they do in ``DGD``, so that the learning
            rate is adjusted for them.
        preconditioned: Whether its gradients are whitened, as in ``DPNewton``. The step of a private run is then
            limited by the noise alone, with the loss's constants for Newton's method.
        after_construction: A function of the new optimizer and the situation, for a default that needs the finished
            optimizer. It notes any choice in the optimizer's ``chosen``.
    """

    stable_step: float | None = None
    settings: dict[str, Any] = field(default_factory=dict)
    from_step: Callable[[float], dict[str, Any]] | None = None
    first_step_factor: float = 1.0
    clip: float | None = None
    uses_momentum: bool = False
    preconditioned: bool = False
    after_construction: Callable[[Any, Situation], None] | None = None


def rounded(value: float) -> float:
    """Return ``value`` to three digits, so that a default does not depend on the order of a sum."""
    return float(f"{value:.3g}")
