"""This module asks an algorithm for its ``Defaults``, and applies the rules for step sizes and clipping norms."""

import math
from typing import Any

from dptorch.autotune import clipping_norm, step_size
from dptorch.autotune.situation import situation_of_a_graph
from dptorch.comm.topology import Topology
from dptorch.errors import InputError
from dptorch.optim.base.defaults import FALLING_STEP, USUAL_ROUNDS, Defaults, Settings, Situation, rounded
from dptorch.optim.base.optimizer import AgentOptimizer
from dptorch.optim.base.tuning import Tuning
from dptorch.problems.losses import Loss


class Tuner:
    """This chooses the defaults of one algorithm, with a method for each stage of setting up a run."""

    def __init__(self, kind: type[AgentOptimizer]) -> None:
        self.kind = kind

    def defaults(self, situation: Situation) -> Defaults:
        """Return the algorithm's answer to a situation."""
        defaults = self.kind.choose_defaults(situation)
        if not isinstance(defaults, Defaults):
            raise InputError(f"{self.kind.__name__}.choose_defaults must return a dptorch.Defaults, not {defaults!r}.")
        return defaults

    def rounds(self, loss: Loss | None) -> int:
        """Return the rounds of a private run that is given none. ``loss`` is None for a module."""
        for base in self.kind.__mro__:
            declared = base.traits.private_rounds if issubclass(base, AgentOptimizer) else None
            if declared is not None:
                return declared(loss) if callable(declared) else declared
        return USUAL_ROUNDS

    def stable_step(self, topology: Topology, settings: Settings) -> float:
        """Return the λL at which the algorithm is stable on a graph."""
        situation = situation_of_a_graph(topology, settings)
        return step_size.stable_step(self.defaults(situation), situation)

    def settings(self, situation: Situation) -> dict[str, Any]:
        """Return values for the algorithm's keys, before any noise is known."""
        defaults = self.defaults(situation)
        step = situation.step(step_size.stable_step(defaults, situation))
        settings = {"lr": step}
        if situation.rough and situation.seeks_the_optimum:
            settings["decay"] = FALLING_STEP
        return _completed(settings, step, defaults)

    def private_linear(self, situation: Situation, clip: float | None) -> Tuning:
        """Return a private linear model's clipping norm, and the settings that suit its noise.

        A ``clip`` that is given stays. With a given learning rate nothing is chosen, and the clipping norm is 1,
        unless the algorithm is preconditioned.
        """
        signal = situation.signal
        assert signal is not None and situation.loss is not None
        tuning = situation.loss.tuning
        defaults = self.defaults(situation)
        clip = clip or defaults.clip
        if not (situation.is_tuned or defaults.preconditioned):
            return Tuning(clip or clipping_norm.PLAIN_CLIP)

        constants = tuning.newton if defaults.preconditioned else tuning.first_order
        if defaults.preconditioned and defaults.settings.get("adaptive"):
            constants = tuning.adaptive_newton or constants
        row_norm = None
        if not clip:
            typical_norm = 1.0 if defaults.preconditioned else math.sqrt(signal.squared_norm)
            clip, row_norm = clipping_norm.linear_clip(signal, tuning, constants, typical_norm)
        if defaults.preconditioned:
            step = step_size.step_for_the_noise(signal, constants.distance, clip)
            settings = {"lr": rounded(step)}
        else:
            stable = step_size.stable_step(defaults, situation)
            step = step_size.private_linear_step(
                signal, tuning, stable, situation.l2, clip, situation.loss.curvature if situation.loss.smooth else None
            )
            settings = {"average": constants.average, "lr": rounded(step)}
        return Tuning(clip, row_norm, _completed(settings, step, defaults))

    def uses_momentum(self, situation: Situation) -> bool:
        """Return whether the learning rate must be adjusted for the keys ``momentum`` and ``adam``."""
        return self.defaults(situation).uses_momentum

    def first_step(self, optimizer: AgentOptimizer, typical: float, situation: Situation) -> float:
        """Return the learning rate at which the steps of a private module are about ``typical``."""
        return typical * self.defaults(situation).first_step_factor

    def finish(self, optimizer: AgentOptimizer, situation: Situation) -> None:
        """Let the algorithm settle the defaults that need the finished optimizer."""
        after_construction = self.defaults(situation).after_construction
        if after_construction is not None:
            after_construction(optimizer, situation)


def _completed(settings: dict[str, Any], step: float, defaults: Defaults) -> dict[str, Any]:
    """Return ``settings`` with the algorithm's own on top, and without those that it leaves to its constructor."""
    if defaults.from_step is not None:
        settings = settings | defaults.from_step(step)
    settings = settings | defaults.settings
    return {name: value for name, value in settings.items() if value is not None}
