"""This module runs a round in which some agents sleep or leave, so that no algorithm has to handle that itself."""

from typing import TYPE_CHECKING

import torch
from torch import Tensor

from dptorch.optim.base.options import Closure
from dptorch.problems.objective import Objective

if TYPE_CHECKING:
    from dptorch.optim.base.optimizer import AgentOptimizer


def update_those_awake(optimizer: "AgentOptimizer", closure: Closure) -> Tensor:
    """Return the next iterate on an imperfect network.

    Every row takes the update. The sleepers' iterates, state and buffers are then put back.
    """
    network = optimizer.network
    network.conditions.begin(optimizer.round)
    if network.conditions.someone_left(optimizer.round):
        _reset_gradient_tracking(optimizer)
    moving = network.conditions.moving(optimizer.round)
    if moving is None or moving.all():
        return optimizer.update(optimizer.flat(), closure)

    is_awake = network.as_rows(moving)
    x_before = optimizer.flat().clone()
    state_before = {name: value.clone() for name, value in _per_agent_state(optimizer).items()}
    buffers_before = closure.statistics() if isinstance(closure, Objective) else None

    x = optimizer.update(optimizer.flat(), closure)

    for name, value in _per_agent_state(optimizer).items():
        kept: Tensor | float | None = state_before.get(name)
        if kept is None:
            kept = optimizer._state_table.describe(optimizer, name).initial_value(x_before)
        if kept is not None:
            optimizer.memory[name] = value.where(is_awake.view(*value.shape[:-1], 1), kept)
    if isinstance(closure, Objective) and buffers_before is not None:
        buffers = closure.statistics()
        if buffers is not None:
            closure.set_statistics(buffers.where(is_awake, buffers_before))
    return x.where(is_awake, x_before)


def _reset_gradient_tracking(optimizer: "AgentOptimizer") -> None:
    """Zero the entries that would otherwise hold a leaver's gradient for good."""
    for name, value in optimizer.memory.items():
        if optimizer._state_table.describe(optimizer, name).tracks_gradients:
            optimizer.memory[name] = torch.zeros_like(value)


def _per_agent_state(optimizer: "AgentOptimizer") -> dict[str, Tensor]:
    """Return the entries of the memory that the update writes, and that have a row for each agent."""
    table = optimizer._state_table
    entries = {}
    for name, value in optimizer.memory.items():
        has_rows = isinstance(value, Tensor) and value.dim() > 0
        if has_rows and name != table.average_name and not table.describe(optimizer, name).on_edges:
            entries[name] = value
    return entries
