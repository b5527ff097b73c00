"""The test cases of the checks: a small problem of each family, with its known optimum and two adjacent inputs."""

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

# The budget of every private case.
EPSILON = 2.0
DELTA = 1e-5

# Two runs that should be equal may differ by this much rounding.
_RELATIVE_TOLERANCE = 1e-9
_ABSOLUTE_TOLERANCE = 1e-12

# The learning problem.
_RECORD_COUNTS = (8, 12, 12, 16)  # unequal, so that an algorithm which weighs agents wrongly misses the optimum
_AGENTS = len(_RECORD_COUNTS)
_ABSENT_AGENT = 2  # it holds the mean number of records, so the others keep that mean without it
_TRUE_COEFFICIENTS = (1.0, -0.5, 0.0)
_TRUE_INTERCEPT = 0.5
_TARGET_NOISE = 0.1
_L2 = 0.1
_CANARY_FEATURES = (4.0, 0.0, 0.0)
_CANARY_TARGET = 1e3  # so large that the canary's gradient is always clipped, to opposite vectors on the two inputs
_FAULT_PROBABILITY = 0.2


class CheckFailed(Exception):
    """An algorithm does not do what one check requires."""


@dataclass(frozen=True)
class Scenario:
    """The description of a case, which ``build`` turns into one.

    Attributes:
        algorithm: The class under test.
        settings: The user's values for its keys.
        rounds: The rounds that the run is planned for.
        trials: The number of trials.
        private: Whether the run has the budget (``EPSILON``, ``DELTA``).
        side: Which of two adjacent inputs, 0 or 1, that differ at agent 0. None is the plain input.
        l1: The ℓ1 penalty of the learning problem.
        seed: The seed of the algorithm and its noise.
        condition: The one way in which the network is imperfect, named as in ``Traits.survives``.
    """

    algorithm: type[AgentOptimizer]
    settings: Settings
    rounds: int
    trials: int = 1
    private: bool = False
    side: int | None = None
    l1: float = 0.0
    seed: int = 0
    condition: str | None = None

    @property
    def takes_a_budget(self) -> bool:
        return self.algorithm.traits.budget == "certified"

    @property
    def default_settings(self) -> dict[str, Any]:
        return {name: key.default for name, key in keys_of(self.algorithm).items()}


class Case(NamedTuple):
    """An optimizer that is ready to step on ``closure``, and the ``optimum`` that each of its rows should reach."""

    optimizer: AgentOptimizer
    closure: Closure
    optimum: Tensor

    def train(self, rounds: int) -> Tensor:
        """Run so many more rounds, and return the solution."""
        for _ in range(rounds):
            self.optimizer.step(self.closure)
        return self.optimizer.solution


def are_close(first: Tensor, second: Tensor) -> bool:
    """Return whether two results are equal up to rounding."""
    return first.shape == second.shape and torch.allclose(first, second, _RELATIVE_TOLERANCE, _ABSOLUTE_TOLERANCE)


def build(scenario: Scenario) -> Case:
    """Return the case of the family of problems that the scenario's algorithm solves."""
    builders = {"learning": _learning_case, "cloud": _cloud_case, "charging": _charging_case}
    return builders[scenario.algorithm.traits.solves](scenario)


def _learning_case(scenario: Scenario) -> Case:
    """Return an elastic net on four agents. Its optimum is that of the agents that are honest and stay."""
    features, targets = _regression_data(scenario.side)
    owners = np.repeat(range(_AGENTS), _RECORD_COUNTS)
    graph = _graph(scenario)
    network = Network(graph, scenario.trials, **_network_options(scenario.condition, graph))
    network.conditions.trials_differ = scenario.side is None  # an audit tests the ε of one schedule of faults
    objective = LinearObjective(Records.split(network, features, targets, owners), l1=scenario.l1, l2=_L2)
    optimizer = make_optimizer(
        scenario.algorithm,
        objective,
        rounds=scenario.rounds,
        budget=Budget(EPSILON, DELTA) if scenario.private else None,
        seed=scenario.seed,
        **{**_settings_for_condition(scenario), **scenario.settings},
    )
    is_counted = network.conditions.counted[owners]
    optimum = pooled_optimum(features[is_counted], targets[is_counted], l1=scenario.l1, l2=_L2)
    return Case(optimizer, objective, torch.tensor(optimum))


def _regression_data(side: int | None) -> tuple[np.ndarray, np.ndarray]:
    """Return features and targets. On either ``side``, the first record is a canary, whose target tells them apart."""
    generator = np.random.default_rng(0)
    records = sum(_RECORD_COUNTS)
    features = generator.normal(size=(records, len(_TRUE_COEFFICIENTS)))
    targets = features @ _TRUE_COEFFICIENTS + _TRUE_INTERCEPT + _TARGET_NOISE * generator.normal(size=records)
    if side is not None:
        features[0] = _CANARY_FEATURES
        targets[0] = _CANARY_TARGET if side == 1 else -_CANARY_TARGET
    return features, targets


def _graph(scenario: Scenario) -> nx.Graph | int:
    """Return a graph of the kind that the algorithm declares, or the number of agents if it has a coordinator."""
    traits = scenario.algorithm.traits
    if not traits.uses_graph:
        return _AGENTS
    if scenario.condition == "byzantine":  # to tolerate one Byzantine agent, each agent needs three neighbours
        return nx.complete_graph(_AGENTS)
    if traits.links == "directed":  # the chord makes the degrees unequal
        return nx.DiGraph([(0, 1), (1, 2), (2, 3), (3, 0), (0, 2)])
    return nx.cycle_graph(_AGENTS)


def _network_options(condition: str | None, graph: nx.Graph | int) -> ConditionOptions:
    """Return the arguments that put a ``Network`` under ``condition``."""
    match condition:
        case "links":
            return {"faults": Faults(links=_FAULT_PROBABILITY)}
        case "sleep":
            return {"faults": Faults(sleep=_FAULT_PROBABILITY)}
        case "loss":
            return {"faults": Faults(loss=_FAULT_PROBABILITY)}
        case "delay":
            return {"faults": Faults(delay=2)}
        case "leaving":
            return {"faults": Faults(leave={_ABSENT_AGENT: 4}, join={1: 2})}
        case "matching" | "one_peer":
            return {"faults": Faults(schedule=condition)}
        case "trace":
            edges = list(graph.edges) if isinstance(graph, nx.Graph) else []
            return {"faults": Faults(schedule=[edges[0::2], edges[1::2]])}
        case "compression":
            return {"compression": TopK(2)}
        case "byzantine":
            return {"byzantine": Byzantine([_ABSENT_AGENT], "huge")}
        case _:
            return {}


def _settings_for_condition(scenario: Scenario) -> dict[str, Any]:
    """Return the settings that the scenario's condition calls for, if the algorithm has a key for them."""
    keys = keys_of(scenario.algorithm)
    if scenario.condition == "byzantine" and "robust" in keys:
        return {"robust": "trim"}
    if scenario.condition == "clients" and "clients" in keys:
        return {"clients": 2}
    return {}


def _optimizer_spec(scenario: Scenario, **suited: float) -> OptimizerSpec:
    """Return the user's settings, over those that are ``suited`` to the case, over the algorithm's defaults."""
    settings = {**scenario.default_settings, **suited, **scenario.settings}
    return OptimizerSpec(scenario.rounds, settings, seed=scenario.seed)


class _QuadraticCost:
    """The cost (x − 3)² of each agent in the cloud's case."""

    def gradient(self, x: Tensor) -> Tensor:
        return 2 * (x - 3)


def _cloud_case(scenario: Scenario) -> Case:
    """Return the problem of minimising Σ (x_i − 3)² over three agents with Σ x_i ≤ 3, which x_i = 1 solves.

    The two adjacent inputs differ by 1 in agent 0's first report.
    """
    network = Network(3, scenario.trials)
    constraints = QuadraticConstraints([1, 1, 1], -5, 5, [[1, 1, 1]], [-3])
    dual_bound = 10.0  # above the optimal multiplier, which is 4
    start = torch.zeros(network.rows, 1).double()
    spec = _optimizer_spec(scenario, lr=0.3, decay=0.2, regularisation=1e-3, regularisation_decay=0.1)
    optimizer = instantiate(scenario.algorithm, spec, [start], network, constraints, Box(-5, 5), dual_bound)
    if scenario.private and isinstance(optimizer, Cloud):
        optimizer.protect(EPSILON, DELTA)

    def move_the_first_report(sent: Messages) -> Tensor | None:
        if scenario.side is None or sent.name != "x" or sent.round != 1:
            return None
        at_agent_0 = torch.eye(network.agents, 1)[:, None]
        return sent.payload + (scenario.side - 0.5) * at_agent_0

    network.register_hook(move_the_first_report)
    return Case(optimizer, _QuadraticCost(), optimum=torch.ones(1).double())


def _charging_case(scenario: Scenario) -> Case:
    """Return the problem of two equal vehicles that fill the valley of a base load, over three time slots.

    The two adjacent inputs differ by 1 in the energy that the first vehicle needs.
    """
    network = Network(2, scenario.trials)
    cost = LoadFlattening([3.0, 1.0, 0.0], households=1.0)
    highest_rates = np.full((2, 3), 2.0)
    first_energy = 1.5 if scenario.side is None else 1.0 + scenario.side
    schedules = ChargingSet(highest_rates, [first_energy, 1.5])
    start = torch.zeros(network.rows, 3).double()
    optimizer = instantiate(scenario.algorithm, _optimizer_spec(scenario), [start], network, cost, schedules)
    if scenario.private and isinstance(optimizer, DPPGD):
        optimizer.protect(EPSILON, scenario.rounds, sensitivity=1.0)
    return Case(optimizer, closure=None, optimum=torch.tensor([0.0, 0.5, 1.0]).double())
