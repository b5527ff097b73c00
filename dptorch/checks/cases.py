"""A small problem of each family, with its known optimum and two adjacent inputs."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import networkx as nx
import numpy as np
import torch
from torch import Tensor

from dptorch.autotune.factory import OptimizerSpec, instantiate, make_optimizer
from dptorch.comm.byzantine import Byzantine
from dptorch.comm.compression import TopK
from dptorch.comm.faults import Faults
from dptorch.comm.hooks import Messages
from dptorch.comm.network import Network
from dptorch.comm.network_conditions import ConditionOptions
from dptorch.data.records import Records
from dptorch.optim.base.defaults import Settings
from dptorch.optim.base.keys import keys_of
from dptorch.optim.base.optimizer import AgentOptimizer
from dptorch.optim.base.options import Closure
from dptorch.optim.constrained.cloud import Cloud
from dptorch.optim.constrained.dp_pgd import DPPGD
from dptorch.privacy.budget import Budget
from dptorch.problems.constrained.constraints import QuadraticConstraints
from dptorch.problems.constrained.sets import Box, ChargingSet
from dptorch.problems.constrained.sharing import LoadFlattening
from dptorch.problems.linear.objective import LinearObjective
from dptorch.problems.linear.reference import pooled_optimum

EPSILON, DELTA = 2.0, 1e-5
_L2 = 0.1


@dataclass(frozen=True)
class Trial:
    """What to build. ``side`` 0 or 1 is one of two adjacent inputs, which differ at agent 0."""

    kind: type[AgentOptimizer]
    settings: Settings
    rounds: int
    trials: int = 1
    private: bool = False
    side: int | None = None
    l1: float = 0.0
    seed: int = 0
    condition: str | None = None


class Case(NamedTuple):
    """``optimum`` is what each row of the solution should reach."""

    optimizer: AgentOptimizer
    closure: Closure
    optimum: Tensor


def build(trial: Trial) -> Case:
    return {"learning": _learning, "cloud": _cloud, "charging": _charging}[trial.kind.traits.solves](trial)


def _learning(trial: Trial) -> Case:
    """An elastic net on four agents with unequal counts."""
    generator = np.random.default_rng(0)
    features = generator.normal(size=(48, 3))
    targets = features @ [1.0, -0.5, 0.0] + 0.5 + 0.1 * generator.normal(size=48)
    if trial.side is not None:
        features[0], targets[0] = [4.0, 0.0, 0.0], 1e3 * (2 * trial.side - 1)
    graphs = {"undirected": nx.cycle_graph(4), "directed": nx.DiGraph([(0, 1), (1, 2), (2, 3), (3, 0), (0, 2)])}
    graph, links = graphs.get(trial.kind.traits.links, 4), trial.kind.traits.links
    graph = nx.complete_graph(4) if trial.condition == "byzantine" and links in graphs else graph
    trace = [list(graph.edges)[::2], list(graph.edges)[1::2]] if isinstance(graph, nx.Graph) else [[]]
    options, settings = _conditions(trace).get(trial.condition or "", ({}, {}))
    network = Network(graph, trial.trials, **options)
    network.conditions.trials_differ = trial.side is None
    records = Records.split(network, features, targets, owners := np.repeat(range(4), [8, 12, 12, 16]))
    objective = LinearObjective(records, l1=trial.l1, l2=_L2)
    budget = Budget(EPSILON, DELTA) if trial.private else None
    optimizer = make_optimizer(
        trial.kind,
        objective,
        rounds=trial.rounds,
        budget=budget,
        seed=trial.seed,
        **{name: value for name, value in settings.items() if name in keys_of(trial.kind)} | dict(trial.settings),
    )
    kept = network.conditions.counted[owners]
    optimum = pooled_optimum(features[kept], targets[kept], l1=trial.l1, l2=_L2)
    return Case(optimizer, objective, torch.tensor(optimum))


def _conditions(trace: list[list[tuple[int, int]]]) -> dict[str, tuple[ConditionOptions, dict[str, Any]]]:
    """A network under each, and the settings that it takes. Agent 2 holds the mean number of records."""
    return {
        "links": ({"faults": Faults(links=0.2)}, {}),
        "sleep": ({"faults": Faults(sleep=0.2)}, {}),
        "loss": ({"faults": Faults(loss=0.2)}, {}),
        "delay": ({"faults": Faults(delay=2)}, {}),
        "leaving": ({"faults": Faults(leave={2: 4}, join={1: 2})}, {}),
        "matching": ({"faults": Faults(schedule="matching")}, {}),
        "trace": ({"faults": Faults(schedule=trace)}, {}),
        "one_peer": ({"faults": Faults(schedule="one_peer")}, {}),
        "compression": ({"compression": TopK(2)}, {}),
        "byzantine": ({"byzantine": Byzantine([2], "huge")}, {"robust": "trim"}),
        "clients": ({}, {"clients": 2}),
    }


def _recipe(trial: Trial, **suited: float) -> OptimizerSpec:
    defaults = {name: key.default for name, key in keys_of(trial.kind).items()}
    return OptimizerSpec(trial.rounds, {**defaults, **suited, **trial.settings}, seed=trial.seed)


class _Bowl:
    def gradient(self, x: Tensor) -> Tensor:
        return 2 * (x - 3)


def _cloud(trial: Trial) -> Case:
    """Minimise Σ (x_i − 3)² with Σ x_i ≤ 3. An adjacent input moves agent 0's first report."""
    network, constraints = Network(3, trial.trials), QuadraticConstraints([1] * 3, -5, 5, [[1, 1, 1]], [-3])
    recipe = _recipe(trial, lr=0.3, decay=0.2, regularisation=1e-3, regularisation_decay=0.1)
    optimizer = instantiate(
        trial.kind, recipe, [torch.zeros(network.rows, 1).double()], network, constraints, Box(-5, 5), 10.0
    )
    if trial.private and isinstance(optimizer, Cloud):
        optimizer.protect(EPSILON, DELTA)

    def move_a_report(sent: Messages) -> Tensor | None:
        if trial.side is None or (sent.name, sent.round) != ("x", 1):
            return None
        return sent.payload + (trial.side - 0.5) * torch.eye(3, 1)[:, None]

    network.register_hook(move_a_report)
    return Case(optimizer, _Bowl(), torch.ones(1).double())


def _charging(trial: Trial) -> Case:
    """Two like vehicles fill a valley. An adjacent input changes the first one's energy."""
    network, cost = Network(2, trial.trials), LoadFlattening([3.0, 1.0, 0.0], households=1.0)
    sets = ChargingSet(np.full((2, 3), 2.0), [1.5 if trial.side is None else 1.0 + trial.side, 1.5])
    optimizer = instantiate(trial.kind, _recipe(trial), [torch.zeros(network.rows, 3).double()], network, cost, sets)
    if trial.private and isinstance(optimizer, DPPGD):
        optimizer.protect(EPSILON, trial.rounds, sensitivity=1.0)
    return Case(optimizer, None, torch.tensor([0.0, 0.5, 1.0]).double())
