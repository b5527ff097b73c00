"""This module measures, from public statistics, how strong a private run's gradients are against their noise."""

import math

from dptorch.autotune.inputs import PublicStatistics
from dptorch.optim.base.defaults import Settings
from dptorch.optim.base.optimizer import AgentOptimizer
from dptorch.optim.base.tuning import Signal
from dptorch.optim.private import calibrated, sample_rate
from dptorch.privacy.budget import Budget
from dptorch.privacy.noise import Noise
from dptorch.problems.linear.objective import LinearObjective
from dptorch.problems.objective import Objective

WEAK_QUALITY = 4.0  # below it, the tables that were tried lose a third or more of what a model could gain

_FEW_AGENTS = 100  # for client-level DP
_LEAST_SHORTFALL = 1.1  # a smaller factor would be printed as 1


def record_shift(
    kind: type[AgentOptimizer], objective: Objective, budget: Budget, settings: Settings, rounds: int
) -> float:
    """Return μ: about how far one record moves the whole run's releases, in standard deviations of their noise."""
    releases = rounds * kind.traits.count_releases(settings)
    rate = sample_rate(objective, budget.unit)
    event, _ = calibrated(budget, kind.reserved_shares(settings, budget), releases, rate)
    adjacency_factor = 1 if budget.adjacency == "replace" else 2  # adding or removing has half the sensitivity
    return event.sample_rate * math.sqrt(releases) / event.noise_multiplier * adjacency_factor


def linear_signal(
    kind: type[AgentOptimizer],
    objective: LinearObjective,
    budget: Budget,
    settings: Settings,
    rounds: int,
    noise: Noise,
    statistics: PublicStatistics,
    is_adaptive: bool = False,
) -> Signal:
    """Return the ``Signal`` of a private linear model."""
    mean_records = float(objective.records.counts_of(budget.unit).mean())
    is_client_level = budget.unit == "agent"
    protected_units = 1.0 if is_client_level else mean_records
    shift = record_shift(kind, objective, budget, settings, rounds)
    return Signal(
        loss=objective.loss.name,
        target_scale=statistics.residual_scale(objective.loss),
        squared_norm=statistics.typical or statistics.squared_norm or objective.width,
        size=objective.size,
        precision=protected_units * shift / noise.average_deviation,
        releases=rounds * kind.traits.count_releases(settings),
        records_in_a_unit=mean_records if is_client_level else None,
        curvature=statistics.excess_curvature(objective.loss),
        margin_scale=statistics.margin_scale(objective.loss),
        is_adaptive=is_adaptive,
        offset=statistics.offset,
    )


def weak_signal_warnings(signal: Signal | None, budget: Budget, agents: int) -> list[str]:
    """Return a warning if the noise is likely to drown what the model could learn."""
    if budget.unit == "agent":
        if agents < _FEW_AGENTS or budget.noise == "independent":
            return ["to hide a whole agent takes about 100 agents or more and cancelling noise, so expect a poor model"]
        return []
    if signal is None or signal.quality >= WEAK_QUALITY:
        return []
    shortfall = max(WEAK_QUALITY / signal.quality, _LEAST_SHORTFALL)
    return [
        "this budget is small for so few records and so many features: unless their signal is strong, the model may "
        f"be little better than a constant. About {shortfall:.2g} times the records or ε would serve"
    ]
