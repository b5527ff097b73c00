"""This module gathers what is known before the first round into the ``Situation`` that an algorithm is shown."""

import math
from typing import Any

import torch

from dptorch.autotune import step_size
from dptorch.autotune.inputs import OptimizerSpec, PublicStatistics
from dptorch.comm.topology import Topology
from dptorch.optim.base.defaults import USUAL_ROUNDS, Settings, Situation
from dptorch.optim.base.optimizer import AgentOptimizer
from dptorch.problems.linear.objective import LinearObjective
from dptorch.problems.objective import Objective


def situation_of(
    kind: type[AgentOptimizer], objective: Objective, spec: OptimizerSpec, statistics: PublicStatistics
) -> Situation:
    """Return the situation of a run. With a budget it reads no record, but only their public counts."""
    network = objective.network
    is_private = spec.budget is not None and kind.traits.budget != "claimed"
    mixes = kind.traits.uses_graph and not kind._uses_all_reduce
    loss = None
    curvature = None
    width = objective.size
    if isinstance(objective, LinearObjective):
        loss = objective.loss
        curvature = step_size.curvature(kind, objective, spec.budget, is_private, statistics)
        width = objective.width
    target_size = 1.0
    if not statistics.has_classes:
        target_size = max(math.hypot(statistics.center, statistics.scale), 1.0)
    return Situation(
        settings=with_local_steps({**spec.settings, **spec.arguments}, objective, spec),
        topology=network.topology if mixes else None,
        rounds=spec.rounds,
        curvature=curvature,
        unit_step=step_size.plain_module_step(is_private, statistics),
        records=float(objective.records.counts_of(spec.budget.unit if spec.budget else "record").mean()),
        batch_size=objective.batch_size,
        has_l1=bool(torch.as_tensor(objective.l1).any()),
        rough=objective.batch_size is not None or (loss is not None and not loss.smooth),
        budget=spec.budget,
        private=is_private,
        size=objective.size,
        width=width,
        agents=network.agents,
        l2=float(torch.as_tensor(objective.l2).max()),
        conditions=frozenset(network.conditions.names - {"clients"}),
        target_size=target_size,
        loss=loss,
    )


def with_local_steps(settings: Settings, objective: Objective, spec: OptimizerSpec) -> dict[str, Any]:
    """Return the settings with the ``local_steps`` that any ``local_epochs`` amount to, for an agent of mean size."""
    epochs = settings.get("local_epochs")
    if not epochs:
        return dict(settings)
    return {**settings, "local_steps": objective.batches_in(epochs, spec.budget.unit if spec.budget else "record")}


def situation_of_a_graph(topology: Topology | None, settings: Settings) -> Situation:
    """Return the situation of a smooth problem of curvature 1 without a budget, where only the graph is known."""
    return Situation(
        settings=settings,
        topology=topology,
        rounds=USUAL_ROUNDS,
        curvature=1.0,
        unit_step=1.0,
        records=1.0,
        batch_size=None,
        has_l1=False,
        rough=False,
        budget=None,
        private=False,
        agents=1 if topology is None else topology.agents,
    )
