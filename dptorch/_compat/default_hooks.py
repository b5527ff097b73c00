"""This module adapts the hooks for defaults of dptorch 2d074af to today's one hook, ``choose_defaults``.

The old hooks are ``stable_step``, ``default_settings``, ``tuning``, ``settings_for``, ``usual_rounds``, ``first_step``
and ``fit_to``. ``EarlierHooksTuner`` calls those that a user's class overrides. ``InheritedHooks`` is what the others
do, and what an override reaches through ``super()``.
"""

from dataclasses import asdict, replace
from typing import Any

from dptorch.autotune import clipping_norm, step_size
from dptorch.autotune.signal_to_noise import WEAK_QUALITY as WEAK_QUALITY
from dptorch.autotune.situation import situation_of_a_graph
from dptorch.autotune.tuner import Tuner
from dptorch.comm.topology import Topology
from dptorch.optim.base.defaults import Defaults, Settings, Situation, rounded
from dptorch.optim.base.optimizer import AgentOptimizer
from dptorch.optim.base.subclasses import is_shipped, user_defines
from dptorch.optim.base.tuning import Signal, Tuning
from dptorch.problems.losses import LOSSES, Loss, StepConstants

_HOOKS = ("stable_step", "default_settings", "tuning", "settings_for", "usual_rounds", "first_step", "fit_to")

Rule = StepConstants
RULES = {name: loss.tuning.first_order for name, loss in LOSSES.items()}


def tuner_for(kind: type[AgentOptimizer]) -> Tuner:
    """Return the tuner of a class. A user's class is tuned as before, unless it has only today's hook."""
    if _overrides(kind, *_HOOKS) or not (is_shipped(kind) or user_defines(kind, "choose_defaults")):
        return EarlierHooksTuner(kind)
    return Tuner(kind)


def _overrides(kind: type[AgentOptimizer], *hooks: str) -> bool:
    """Return whether a class has its own version of any of these hooks, by subclassing or by assignment."""
    ancestors = kind.__mro__[: kind.__mro__.index(AgentOptimizer) + 1]
    return any(hook in vars(base) for base in ancestors for hook in hooks)


class _SignalWithRules(Signal):
    """This is the signal that an override of ``tuning`` gets, which had the rules as its methods."""

    def clip(self, rule: StepConstants, norm: float) -> tuple[float, float | None]:
        return clipping_norm.linear_clip(self, LOSSES[self.loss].tuning, rule, norm)

    def step_for_the_noise(self, distance: float, clip: float) -> float:
        return step_size.step_for_the_noise(self, distance, clip)

    def longest_step(self, rule: StepConstants) -> float:
        return step_size.longest_linear_step(self, LOSSES[self.loss].tuning, rule)


class InheritedHooks(Tuner):
    """This tuner does what the old hooks of the shipped classes did, and so calls the overrides that those called."""

    def defaults(self, situation: Situation) -> Defaults:
        kind = self.kind
        defaults = replace(kind.choose_defaults(situation))
        has_todays_hook = user_defines(kind, "choose_defaults")
        if situation.topology is None and not has_todays_hook:
            defaults.stable_step = None  # it was asked for on a graph alone
        if situation.topology is not None and _overrides(kind, "stable_step"):
            defaults.stable_step = kind.stable_step(situation.topology, situation.settings)
        if situation.signal is None:
            converts_its_step = defaults.from_step is not None
        else:
            converts_its_step = not defaults.preconditioned
            if not has_todays_hook and (converts_its_step or _overrides(kind, *_HOOKS)):
                defaults.settings = {}  # those came from default_settings, which may have been overridden
        if converts_its_step and _overrides(kind, "settings_for"):
            defaults.from_step = lambda step: kind.settings_for(step, situation)
        return defaults

    def tuning(self, signal: Signal, situation: Situation, clip: float | None) -> Tuning:
        loss = situation.loss or LOSSES[signal.loss]
        return Tuner.private_linear(self, replace(situation, signal=signal, loss=loss), clip)

    def rounds_by_name(self, loss: str | None) -> int:
        if isinstance(loss, _LossName):
            return self.rounds(loss.loss)
        return self.rounds(LOSSES.get(loss or ""))

    def declared_stable_step(self, topology: Topology, settings: Settings) -> float:
        return Tuner(self.kind).stable_step(topology, settings)

    def declared_settings_for(self, step: float, situation: Situation) -> dict[str, float]:
        # The conversion is offered once the noise is known, and depends on neither the signal nor the loss.
        signal = situation.signal or Signal("squared", 1.0, 1.0, size=1, precision=1.0, releases=1)
        defaults = self.kind.choose_defaults(replace(situation, signal=signal))
        if defaults.from_step is None or defaults.preconditioned:
            return {"lr": rounded(step)}
        return defaults.from_step(step)

    def declared_first_step(self, optimizer: AgentOptimizer, typical: float, rounds: int) -> float:
        situation = replace(situation_of_a_graph(None, vars(optimizer)), rounds=rounds)
        return typical * self.kind.choose_defaults(situation).first_step_factor


class _LossName(str):
    """This name carries its loss through an override of ``usual_rounds``, so that ``super()`` knows a user's loss."""

    loss: Loss


class EarlierHooksTuner(InheritedHooks):
    """This tuner calls each old hook that a class overrides, at the point where dptorch 2d074af did."""

    def rounds(self, loss: Loss | None) -> int:
        if loss is None:
            return self.kind.usual_rounds(None)
        name = _LossName(loss.name)
        name.loss = loss
        return self.kind.usual_rounds(name)

    def settings(self, situation: Situation) -> dict[str, Any]:
        if _overrides(self.kind, "default_settings"):
            return self.kind.default_settings(situation)
        return super().settings(situation)

    def private_linear(self, situation: Situation, clip: float | None) -> Tuning:
        assert situation.signal is not None
        return self.kind.tuning(_SignalWithRules(**asdict(situation.signal)), replace(situation, signal=None), clip)

    def uses_momentum(self, situation: Situation) -> bool:
        # Any key that was called ``momentum`` or ``adam`` adjusted the learning rate.
        return not user_defines(self.kind, "choose_defaults") or super().uses_momentum(situation)

    def first_step(self, optimizer: AgentOptimizer, typical: float, situation: Situation) -> float:
        if _overrides(self.kind, "first_step"):
            return optimizer.first_step(typical, situation.rounds)
        return super().first_step(optimizer, typical, situation)

    def finish(self, optimizer: AgentOptimizer, situation: Situation) -> None:
        optimizer.fit_to(situation)
