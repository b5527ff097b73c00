"""An optimizer with the defaults that a run would choose."""

import math
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import torch

from dptorch._utils.importing import construct
from dptorch.autotune.key_defaults import with_key_defaults
from dptorch.errors import InputError, require_count
from dptorch.optim.base.defaults import Settings, Situation, rounded, step_for_noise
from dptorch.optim.base.keys import keys_of
from dptorch.optim.base.momentum import accelerated_step
from dptorch.optim.base.optimizer import AgentOptimizer
from dptorch.optim.base.tuning import WEAK_QUALITY, Signal
from dptorch.optim.newton.all_reduce import SummingMethod
from dptorch.optim.private import calibrated, noise_for, protect, require_takes_a_budget, sample_rate
from dptorch.privacy.budget import Budget
from dptorch.privacy.mechanism import GaussianMechanism
from dptorch.privacy.noise import Noise
from dptorch.problems.linear.objective import LinearObjective
from dptorch.problems.objective import Objective

Kind = TypeVar("Kind", bound=AgentOptimizer)

_NEURAL_SIZE = 1600  # a network tolerates noise as a linear model of about this size would
_NEURAL_STEP, _CLIPPED_NEURAL_STEP = 0.2, 0.6
_NEURAL_CLIP, _AMPLE_PRECISION = 0.7, 80.0  # fitted on four public tables
_PRIVATE_AVERAGE = 0.5
_FEW_AGENTS = 100


@dataclass(frozen=True)
class PublicStatistics:
    """Public figures on the data. The target's ``center`` and ``scale`` steer the start and the step alone.

    ``squared_norm`` is that of a typical record, if its features are not of unit scale. Unless the records are
    ``readable``, their curvature stays unread even without a budget. ``typical`` is the ‖x‖² that a private run
    expects, in which a category counts once.
    """

    has_classes: bool
    center: float = 0.0
    scale: float = 1.0
    squared_norm: float | None = None
    readable: bool = True
    typical: float | None = None


@dataclass(frozen=True)
class OptimizerSpec:
    """``arguments`` reach the constructor as they are. ``earlier`` are the settings of a run that is being
    continued, which stand in for today's defaults."""

    rounds: int
    settings: Settings
    arguments: Settings = field(default_factory=dict)
    earlier: Settings = field(default_factory=dict)
    budget: Budget | None = None
    seed: int | None = None
    noise_seed: int | None = None
    public_seed: int = 0


def make_optimizer(
    algorithm: type[Kind],
    objective: Objective,
    *,
    rounds: int,
    budget: Budget | None = None,
    target_center: float = 0.0,
    target_scale: float = 1.0,
    squared_norm: float | None = None,
    seed: int | None = None,
    **settings: Any,
) -> Kind:
    """An optimizer that is set up as ``dptorch run`` would.

    What you leave out is chosen, and listed in the optimizer's ``chosen``. Without a budget the step comes from the
    records' curvature. With one, the defaults come from public figures alone.

    Args:
        algorithm: The optimizer's class.
        objective: What it will step on.
        rounds: The rounds that it will take.
        budget: With one, this also calls ``make_private``.
        target_center: A public figure for the mean of a numeric target.
        target_scale: The same for its spread.
        squared_norm: The same for a typical row's ‖x‖², if the features are not of unit scale.
        seed: Makes the run reproducible, and its noise removable.
        settings: Its ``algorithm.`` keys, or other arguments of its constructor.

    >>> import dptorch as dp
    >>> objective = dp.LinearObjective(dp.Records.split(dp.Network(1), [[2.0]], [1.0]), intercept=False)
    >>> make_optimizer(dp.FedAvg, objective, rounds=10).chosen
    {'lr': 0.25}
    """
    if not (isinstance(algorithm, type) and issubclass(algorithm, AgentOptimizer) and isinstance(objective, Objective)):
        raise InputError("make_optimizer takes an optimizer's class, such as dptorch.EXTRA, and then an objective.")
    if algorithm.traits.solves != "learning":
        raise InputError(f"{algorithm.__name__} does not learn from records. Call its constructor.")
    require_count(rounds=rounds)
    keys = keys_of(algorithm)
    for name in keys.keys() & settings.keys():
        keys[name].check(name, settings[name])
    has_byzantine_agents = bool(objective.network.conditions.byzantine)
    known = with_key_defaults(
        algorithm, settings, has_budget=budget is not None, has_byzantine_agents=has_byzantine_agents
    )
    others = {name: value for name, value in settings.items() if name not in keys}
    recipe = OptimizerSpec(rounds, known, others, budget=budget, seed=seed, noise_seed=seed, public_seed=seed or 0)
    return tuned_optimizer(
        algorithm,
        objective,
        recipe,
        PublicStatistics(_has_classes(objective), target_center, target_scale, typical=squared_norm),
    )


def _has_classes(objective: Objective) -> bool:
    if isinstance(objective, LinearObjective):
        return objective.loss.task != "regression"
    return objective.records.source is not None or not objective.records.blocks[1].is_floating_point()


def tuned_optimizer(kind: type[Kind], objective: Objective, recipe: OptimizerSpec, scales: PublicStatistics) -> Kind:
    situation = _situation(kind, objective, recipe, scales)
    chosen = _choose(kind.default_settings(situation), recipe)
    if situation.private and recipe.budget is not None:
        return _private_learner(kind, objective, recipe, recipe.budget, scales, situation, chosen)
    return _built(kind, objective, recipe, scales, situation, chosen)


def _built(
    kind: type[Kind],
    objective: Objective,
    recipe: OptimizerSpec,
    scales: PublicStatistics,
    situation: Situation,
    chosen: dict[str, float],
) -> Kind:
    if "lr" in chosen and "lr" not in recipe.earlier and "adam" in recipe.settings:
        chosen["lr"] = accelerated_step(chosen["lr"], situation.settings)
    recipe = replace(recipe, settings={**recipe.settings, **chosen})
    average = _PRIVATE_AVERAGE if situation.private and kind.traits.scheduled else 0.0
    if isinstance(objective, LinearObjective) and _takes_bounded_steps(kind, objective, situation.private):
        _start_at_the_center(objective, scales.center)
    optimizer = instantiate(kind, recipe, objective.parameters(), objective.network, average=average)
    optimizer.chosen = chosen
    optimizer.fit_to(replace(situation, settings={**recipe.settings, **recipe.arguments}))
    return optimizer


def _private_learner(
    kind: type[Kind],
    objective: Objective,
    recipe: OptimizerSpec,
    budget: Budget,
    scales: PublicStatistics,
    situation: Situation,
    chosen: dict[str, float],
) -> Kind:
    """The noise follows from how the agents mix, and the clip and the step from the noise."""
    require_takes_a_budget(kind.traits.privacy_refusal)
    settings = {**situation.settings, **chosen}
    noise = noise_for(
        kind, objective.network, budget, settings, kind.traits.count_releases(settings), recipe.noise_seed
    )
    signal = None
    if isinstance(objective, LinearObjective):
        given = {name: situation.settings.get(name) for name in ("lr", "rho")}
        signal = _signal(kind, objective, budget, settings, recipe.rounds, noise, scales)
        tuning = kind.tuning(signal, replace(situation, settings=settings | given), budget.clip)
        budget = replace(budget, clip=tuning.clip, row_norm=budget.row_norm or tuning.row_norm)
        chosen = chosen | _choose(tuning.settings, recipe)
    elif budget.clip is None and "lr" in chosen and scales.typical and scales.has_classes and budget.unit == "record":
        shift = _shift(kind, objective, budget, settings, recipe.rounds)
        budget = replace(budget, clip=_neural_clip(scales.typical, shift * float(objective.records.counts.sum())))
    optimizer = _built(kind, objective, recipe, scales, situation, chosen)
    mechanism = protect(optimizer, objective, budget, noise, recipe.rounds, recipe.noise_seed)
    if signal is None and "lr" in chosen and "lr" not in recipe.earlier:
        step = min(chosen["lr"], _longest_noisy_step(mechanism, scales) * (1 - (settings.get("momentum") or 0)))
        chosen["lr"] = optimizer.param_groups[0]["lr"] = rounded(optimizer.first_step(step, recipe.rounds))
    optimizer.warnings += _warnings(signal, budget, objective.network.agents)
    return optimizer


def _shift(kind: type[AgentOptimizer], objective: Objective, budget: Budget, settings: Settings, rounds: int) -> float:
    """About how far one record moves the whole run's releases, in deviations of their noise."""
    releases = rounds * kind.traits.count_releases(settings)
    event, _ = calibrated(budget, kind.reserved_shares(settings, budget), releases, sample_rate(objective))
    return (
        event.sample_rate * math.sqrt(releases) / event.noise_multiplier * (1 if budget.adjacency == "replace" else 2)
    )


def _neural_clip(squared_norm: float, precision: float) -> float:
    """On a table. A clip far below a row's norm biases a module against a rare class. A longer one needs records."""
    share = min(precision / squared_norm / _AMPLE_PRECISION, 1.0)
    return max(rounded(_NEURAL_CLIP * math.sqrt(squared_norm) * share), 1.0)


def _signal(
    kind: type[AgentOptimizer],
    objective: LinearObjective,
    budget: Budget,
    settings: Settings,
    rounds: int,
    noise: Noise,
    scales: PublicStatistics,
) -> Signal:
    counts, releases = objective.records.counts, rounds * kind.traits.count_releases(settings)
    shift = _shift(kind, objective, budget, settings, rounds)
    by_agent = budget.unit == "agent"
    return Signal(
        loss=objective.loss_name,
        target_scale=1.0 if scales.has_classes else scales.scale,
        squared_norm=scales.typical or scales.squared_norm or objective.width,
        size=objective.size,
        precision=(1.0 if by_agent else float(counts.mean())) * shift / noise.average_deviation,
        releases=releases,
        records_in_a_unit=float(counts.mean()) if by_agent else None,
    )


def _warnings(signal: Signal | None, budget: Budget, agents: int) -> list[str]:
    if budget.unit == "agent" and (agents < _FEW_AGENTS or budget.noise == "independent"):
        return ["to hide a whole agent takes about 100 agents or more and cancelling noise, so expect a poor model"]
    if signal is None or signal.quality >= WEAK_QUALITY or budget.unit == "agent":
        return []
    shortfall = max(WEAK_QUALITY / signal.quality, 1.1)
    return [
        "this budget is small for so few records and so many features: unless their signal is strong, the model may "
        f"be little better than a constant. About {shortfall:.2g} times the records or ε would serve"
    ]


def instantiate(
    kind: type[Kind], recipe: OptimizerSpec, *positional: object, average: float = 0.0, **more: object
) -> Kind:
    """``kind`` with the recipe's settings, its averaging and its start."""
    keys, settings = keys_of(kind), {name: value for name, value in recipe.settings.items() if value is not None}
    average, spread = settings.pop("average", average), settings.pop("start_spread", 0.0)
    options = {name: value for name, value in settings.items() if name not in keys or keys[name].argument}
    if average:
        options["average_after"] = int(recipe.rounds * (1 - average))
    optimizer = construct(
        kind, "algorithm.args", *positional, **{"seed": recipe.seed, **more, **options, **recipe.arguments}
    )
    if spread:
        x = optimizer.flat()
        optimizer.assign(x + spread * optimizer.network.stream("start", recipe.public_seed).normal(x.shape[1]).to(x))
    return optimizer


def _choose(defaults: dict[str, float], recipe: OptimizerSpec) -> dict[str, float]:
    unset = {name for name, value in recipe.settings.items() if value is None} - set(recipe.arguments)
    offered = {**defaults, **recipe.earlier}
    return {name: value for name, value in offered.items() if name in unset and value is not None}


def _situation(
    kind: type[AgentOptimizer], objective: Objective, recipe: OptimizerSpec, scales: PublicStatistics
) -> Situation:
    traits, linear = kind.traits, objective if isinstance(objective, LinearObjective) else None
    private = recipe.budget is not None and traits.budget != "claimed"
    if objective.batch_size and not traits.batches:
        raise InputError(
            f"{kind.__name__} works on all of an agent's records, so it takes no batch_size. Use dgd or dp_dzoa."
        )
    return Situation(
        settings={**recipe.settings, **recipe.arguments},
        topology=objective.network.topology if traits.uses_graph and not issubclass(kind, SummingMethod) else None,
        rounds=recipe.rounds,
        curvature=None if linear is None else _curvature(kind, linear, recipe.budget, private, scales),
        unit_step=_neural_step(private, scales),
        records=float(objective.records.counts.mean()),
        batch_size=objective.batch_size,
        has_l1=bool(torch.as_tensor(objective.l1).any()),
        rough=objective.batch_size is not None or (linear is not None and not linear.loss.smooth),
        budget=recipe.budget,
        private=private,
        size=objective.size,
        width=objective.size if linear is None else linear.width,
        agents=objective.network.agents,
        l2=float(torch.as_tensor(objective.l2).max()),
        conditions=frozenset(objective.network.conditions.names - {"clients"}),
        target_size=1.0 if scales.has_classes else max(math.hypot(scales.center, scales.scale), 1.0),
    )


def _neural_step(private: bool, scales: PublicStatistics) -> float:
    if private:
        return _CLIPPED_NEURAL_STEP
    if scales.has_classes:
        return _NEURAL_STEP
    return _NEURAL_STEP / max(
        2 * math.hypot(scales.center, scales.scale), 4
    )  # a squared error steepens with its target


def _curvature(
    kind: type[AgentOptimizer],
    objective: LinearObjective,
    budget: Budget | None,
    private: bool,
    scales: PublicStatistics,
) -> float:
    """L from the records only where that gives nothing away; otherwise a figure for features of unit scale."""
    l2 = float(torch.as_tensor(objective.l2, dtype=torch.float64).max())
    squared_norm = scales.squared_norm or objective.width
    if budget is None and scales.readable:
        curvature = (max(objective.network.all_gather(objective.curvature())) + l2) or 1.0
    elif private:  # a long step on a clipped gradient cannot blow up
        curvature = objective.loss.curvature * squared_norm**0.25 + l2
    else:
        curvature = objective.loss.curvature * squared_norm + l2
    if not _takes_bounded_steps(kind, objective, private):
        return curvature
    bound = (budget.clip or 1.0) if private and budget is not None and objective.loss.smooth else 1.0
    return (curvature - l2) / max(scales.scale / bound, 1) + l2


def _takes_bounded_steps(kind: type[AgentOptimizer], objective: LinearObjective, private: bool) -> bool:
    """A bounded gradient does not grow with the target, so the step and the start must suit the target's units."""
    return kind.traits.scheduled and (private or not objective.loss.smooth)


def _start_at_the_center(objective: LinearObjective, center: float) -> None:
    if objective.intercept:
        objective.weight[:, -1] += center


def _longest_noisy_step(mechanism: GaussianMechanism, scales: PublicStatistics) -> float:
    """Of a module."""
    deviation = mechanism.deviation * mechanism.noise.average_deviation
    units = 2.0 if scales.has_classes else scales.scale
    return units * step_for_noise(deviation, _NEURAL_SIZE, mechanism.max_releases or 1)
