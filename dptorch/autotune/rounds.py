"""This module chooses the number of rounds of a run that cannot stop by a test of optimality."""

from dptorch._compat.default_hooks import tuner_for
from dptorch.optim.base.optimizer import AgentOptimizer
from dptorch.problems.losses import Loss


def default_rounds(kind: type[AgentOptimizer], loss: Loss | None) -> int:
    """Return the number of rounds of a private run that is given none.

    Args:
        kind: The algorithm's class.
        loss: The loss of a linear model, or None for a module.
    """
    return tuner_for(kind).rounds(loss)
