"""This module chooses the number of rounds of a run that cannot stop by a test of optimality."""

from typing import Any

from dptorch.optim.base.optimizer import AgentOptimizer


def default_rounds(kind: type[AgentOptimizer], loss: Any) -> int:
    """Return the number of rounds of a private run that is given none.

    Args:
        kind: The algorithm's class.
        loss: The loss of a linear model, or None for a module.
    """
    return kind.usual_rounds(None if loss is None else loss.name)
