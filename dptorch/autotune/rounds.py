"""This module chooses the number of rounds of a run that cannot stop by a test of optimality."""

import math

from dptorch._compat.default_hooks import tuner_for
from dptorch.optim.base.optimizer import AgentOptimizer
from dptorch.optim.base.tuning import AMPLE_QUALITY
from dptorch.privacy.budget import Budget
from dptorch.problems.linear.objective import LinearObjective
from dptorch.problems.losses import Loss

MOST_GROWTH = 25
"""The largest factor by which an ample budget lengthens a run."""

_MOST_WORK = 1e10  # values read in all the rounds, beyond which they grow no further


def default_rounds(kind: type[AgentOptimizer], loss: Loss | None) -> int:
    """Return the number of rounds of a private run that is given none.

    Args:
        kind: The algorithm's class.
        loss: The loss of a linear model, or None for a module.
    """
    return tuner_for(kind).rounds(loss)


def rounds_for_the_budget(rounds: int, objective: LinearObjective, budget: Budget, squared_norm: float) -> int:
    """Return the usual ``rounds``, or more where the budget is so ample that stopping early would be the main error.

    They grow as the root of the signal's quality, which is worked out here from public figures and without a graph.
    """
    if budget.epsilon is None or budget.unit == "agent" or objective.batch_size:
        return rounds
    records = float(objective.records.counts_of(budget.unit).sum())
    noise_factor = math.sqrt(objective.network.agents) if budget.noise == "independent" else 1.0
    quality = records / (budget.multiplier(1) * noise_factor * math.sqrt(objective.size * squared_norm))
    affordable = _MOST_WORK / (rounds * records * objective.size)
    return max(round(rounds * min(math.sqrt(quality / AMPLE_QUALITY), MOST_GROWTH, affordable)), rounds)
