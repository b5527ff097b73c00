"""This module translates between an optimizer's stored state and today's optimizer.

In a stored state the round is ``round`` and the running average is ``average``, beside the algorithm's own entries. In
``memory`` they have reserved names. A state keeps the reserved names only if the algorithm uses a short one itself.
"""

from typing import Any

from dptorch.optim.base.state import AVERAGE, ROUND, count_name

_STORED_NAMES = {ROUND: "round", AVERAGE: "average", count_name(AVERAGE): "average_count"}


def with_stored_names(optimizer: Any, memory: dict[str, Any]) -> dict[str, Any]:
    """Return a copy of ``memory`` under the names that states have always had, unless that would be ambiguous."""
    has_own_average = "average" in memory or "average_count" in memory
    if "round" in memory or (has_own_average and optimizer._state_table.average_name == AVERAGE):
        return dict(memory)
    return {_STORED_NAMES.get(name, name): value for name, value in memory.items()}


def restore_reserved_names(optimizer: Any, memory: dict[str, Any]) -> None:
    """Give the base class's entries in a loaded ``memory`` their reserved names, in place."""
    if ROUND in memory or "round" not in memory:
        return
    memory[ROUND] = memory.pop("round")
    # An average without a count is the algorithm's own, except that of dp_pgd, which has weights of its own.
    is_the_solution = "average_count" in memory or optimizer.traits.solves == "charging"
    if is_the_solution and optimizer._state_table.average_name == AVERAGE:
        for reserved in (AVERAGE, count_name(AVERAGE)):
            if _STORED_NAMES[reserved] in memory:
                memory[reserved] = memory.pop(_STORED_NAMES[reserved])


def upgraded_state(optimizer: Any, state: dict[str, Any]) -> dict[str, Any]:
    """Return a ``state_dict`` with everything that today's version stores, set so that the run goes on as it did.

    A setting that an older version lacked, such as momentum, is 0. A state's ``replay`` holds the conditions that must
    not change when a private run is resumed, because it draws the same noise again.
    """
    is_private = state["privacy"] is not None
    groups = []
    for group in state["param_groups"]:
        group = group | {name: 0.0 for name in optimizer.defaults if name not in group}
        if is_private and "modes" not in state:  # dptorch bfb0664 stored no modes, and ignored these two settings
            group |= {"weight_decay": 0.0, "momentum": 0.0}
        groups.append(group)
    upgraded = {"network": {}, "modes": None, **state, "param_groups": groups}
    if is_private:
        upgraded["replay"] = _without_a_false_robust_rule(optimizer, state["replay"])
    return upgraded


def _without_a_false_robust_rule(optimizer: Any, conditions: dict[str, Any]) -> dict[str, Any]:
    """Return the replay conditions without a "robust rule" that was stored by mistake.

    dptorch 2d074af took any attribute called ``rule`` for a robust aggregator, and stored it as a condition. The entry
    is dropped if the optimizer has no robust aggregator and that attribute is unchanged.
    """
    is_unchanged = conditions.get("robust rule") == repr(getattr(optimizer, "rule", None))
    if is_unchanged and optimizer._robust_aggregator() is None:
        return {name: value for name, value in conditions.items() if name != "robust rule"}
    return conditions
