"""This module fills in the declared defaults of an algorithm's keys."""

from collections.abc import Mapping
from typing import Any

from dptorch.optim.base.keys import keys_of
from dptorch.optim.base.optimizer import AgentOptimizer
from dptorch.optim.base.robust_aggregation import RobustAggregation


def with_key_defaults(
    kind: type[AgentOptimizer],
    given: Mapping[str, Any],
    *,
    has_budget: bool,
    has_byzantine_agents: bool,
    has_step: bool = False,
) -> dict[str, Any]:
    """Return every key of the algorithm, with its given value or else its declared default.

    A key that is marked ``tuned`` gets None in place of its default if the run is private and has no learning rate,
    or if it must withstand Byzantine agents. Autotuning then chooses its value.

    Args:
        kind: The algorithm's class.
        given: The values that were given. One that is None stays None, and a name that is no key is left out.
        has_budget: Whether the run has a privacy budget.
        has_byzantine_agents: Whether the network has Byzantine agents.
        has_step: Whether a learning rate reaches the constructor in another way than by the key ``lr``.
    """
    keys = keys_of(kind)
    values = {name: key.default for name, key in keys.items()} | dict(given)
    has_learning_rate = has_step or values.get("lr") is not None
    is_robust = has_byzantine_agents or RobustAggregation.is_requested(values)
    if is_robust or (has_budget and not has_learning_rate):
        for name, key in keys.items():
            if key.tuned and name not in given:
                values[name] = None
    return {name: values[name] for name in keys}
