"""The task of scheduling the charging of electric vehicles, so that the total load is as flat as it can be."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from dptorch._utils.digests import array_digest
from dptorch._utils.plotting import finish, new_figure, save_figure
from dptorch.autotune.factory import instantiate
from dptorch.config.algorithms import algorithm_subclass
from dptorch.config.keys import Config, Data
from dptorch.data import charging
from dptorch.data.tables import read_table
from dptorch.data.text import write_csv
from dptorch.errors import InputError
from dptorch.optim.constrained.dp_pgd import DPPGD, suggest_rounds
from dptorch.privacy.guarantee import COORDINATOR_SCOPE, Guarantee
from dptorch.problems.constrained.sets import ChargingSet
from dptorch.problems.constrained.sharing import LoadFlattening, flattest_load
from dptorch.tasks.optimizer import noise_seed, optimizer_spec
from dptorch.tasks.reading import read_options
from dptorch.tasks.task import Solution, Task
from dptorch.tasks.world import World

# The paper's experiment has 100 groups of vehicles, 52 slots, and five households for each vehicle.
_PAPERS_GROUPS = 100
_PAPERS_SLOTS = 52
_HOUSEHOLDS_PER_VEHICLE = 5
_ROUNDS_WITHOUT_NOISE = 200
_HOURS_IN_A_DAY = 24


@dataclass(kw_only=True)
class ChargingSolution(Solution):
    """The ``schedules`` of all the agents.

    Attributes:
        fleet: The vehicles that they are for.
        mean_rates: The mean charging rate of a vehicle in each slot.
        loads: The curves of load.png, by their labels.
        spans_a_day: Whether the slots are the hours of one day.
    """

    fleet: charging.Fleet
    mean_rates: Tensor
    loads: dict[str, Tensor]
    spans_a_day: bool

    def save(self, folder: Path) -> None:
        super().save(folder)
        slots = self.fleet.slot_names
        write_csv(folder / "solution.csv", ("name", "value"), zip(slots, self.mean_rates.tolist(), strict=True))
        by_row = zip(self.fleet.rows.tolist(), self.state["schedules"].numpy(), strict=True)
        write_csv(folder / "schedules.csv", ("row", *slots), ([row, *rates.tolist()] for row, rates in by_row))
        self._draw_loads(folder / "load.png")

    def _draw_loads(self, path: Path) -> None:
        figure, ((axes,),) = new_figure(1, 1, width=6.4, height=4.0)
        slots = len(self.mean_rates)
        times = np.arange(slots) * (_HOURS_IN_A_DAY / slots if self.spans_a_day else 1)
        for (label, load), style in zip(self.loads.items(), ("C7", "C0", "k--"), strict=False):
            axes.plot(times, load, style, label=label)
        time_label = "hour of the day" if self.spans_a_day else "slot"
        finish(axes, time_label, "kW for each household (true load, not private)")
        save_figure(figure, path)


@dataclass(kw_only=True)
class ChargingTask(Task):
    """A fleet that follows a coordinator's prices. Only the coordinator's rank sees the metrics and the solution."""

    optimizer: DPPGD
    fleet: charging.Fleet
    cost: LoadFlattening

    def prepare(self) -> None:
        self._best_total: Tensor | None = None
        if self.network.rank == 0 and self.config.reference:
            self._best_total = flattest_load(self.cost, self.fleet.limits, self.fleet.energy, self.fleet.weights)

    def _schedules(self) -> Tensor | None:
        """Return every agent's schedule on the coordinator's rank alone, since even their sum is private."""
        return self.network.gather(self.network.by_agent(self.optimizer.solution))

    def _totals(self, schedules: Tensor) -> Tensor:
        """Return the whole fleet's charging rate, as (trials, slots)."""
        return torch.tensordot(self.optimizer.weights, schedules, dims=1).cpu()

    def metrics(self) -> dict[str, Tensor]:
        schedules = self._schedules()
        if schedules is None:
            return {}
        metrics = {"objective": self.cost.values(self._totals(schedules))}
        if self._best_total is not None:
            metrics["relative_suboptimality"] = metrics["objective"] / self.cost.function(self._best_total) - 1
        return metrics

    def solution(self) -> ChargingSolution | None:
        schedules = self._schedules()
        if schedules is None:
            return None
        total = self._totals(schedules)[0]
        loads = {"base load": self.cost.base_load, "with these schedules": self.cost.load(total)}
        if self._best_total is not None:
            loads["optimum"] = self.cost.load(self._best_total)
        return ChargingSolution(
            state={"schedules": schedules[:, 0].clone().cpu()},
            fleet=self.fleet,
            mean_rates=total / self.fleet.weights.sum(),
            loads=loads,
            spans_a_day=self.config.data.name == "file",
        )


def charging_task(config: Config, world: World, canary: int | None) -> ChargingTask:
    """Build the task. For an audit, ``canary`` picks one of two adjacent fleets."""
    privacy = config.privacy
    if privacy.round_epsilon or privacy.noise_multiplier or privacy.noise != "independent":
        raise InputError("dp_pgd has one pure budget for the whole run. Give privacy.epsilon alone.")
    fleet, base_load = _read_input(config) if config.data.name == "file" else _generate_input(config)
    vehicles = float(fleet.weights.sum())
    if canary is not None:
        fleet = _with_canary(fleet, canary, privacy.energy_change)
    cost = LoadFlattening(base_load, config.problem.households or _HOUSEHOLDS_PER_VEHICLE * vehicles)
    rounds = config.rounds or _choose_rounds(config, vehicles)
    config = _with_papers_step(config, cost.households)

    network = world.network(len(fleet.energy), config)
    local = slice(network.local.start, network.local.stop)
    schedules = torch.zeros(network.rows, len(base_load), dtype=torch.float64, device=network.device)
    optimizer = instantiate(
        algorithm_subclass(config, DPPGD),
        optimizer_spec(config, rounds),
        [schedules],
        network,
        cost,
        ChargingSet(fleet.limits[local], fleet.energy[local]),
        weights=fleet.weights,
    )
    guarantee = _protect(optimizer, config, rounds, fleet.assumptions)
    notes = list(fleet.notes)
    if not config.rounds:
        notes.append(f"chosen: rounds={rounds}")
    return ChargingTask(
        config=config,
        rounds=rounds,
        optimizer=optimizer,
        guarantee=guarantee,
        notes=notes,
        facts={"data": array_digest(fleet.limits, fleet.energy, base_load)},
        noise_seed=optimizer.seed,
        fleet=fleet,
        cost=cost,
    )


def _sensitivity(config: Config) -> float:
    """Return the paper's bound Δ = 2δr + δE on how far one vehicle's projection can move."""
    return 2 * config.privacy.rate_change + config.privacy.energy_change


def _choose_rounds(config: Config, vehicles: float) -> int:
    if not config.privacy.epsilon:
        return _ROUNDS_WITHOUT_NOISE
    variant = config.algorithm.settings["variant"] or "paper"
    return suggest_rounds(config.privacy.epsilon, vehicles, _sensitivity(config), config.problem.rate, variant)


def _with_papers_step(config: Config, households: float) -> Config:
    """Turn the paper's c, which is a step for each household, into the optimizer's learning rate."""
    algorithm = config.algorithm
    if algorithm.settings["c"] is None:
        return config
    arguments = {"lr": algorithm.settings["c"] * households, **algorithm.args}
    return replace(config, algorithm=replace(algorithm, args=arguments))


def _protect(optimizer: DPPGD, config: Config, rounds: int, assumptions: list[str]) -> Guarantee:
    """Give the coordinator its noise, if there is a budget, and return what that guarantees."""
    privacy = config.privacy
    seeded = config.seed is not None
    if not privacy.epsilon:
        return Guarantee(seeded=seeded)
    optimizer.seed = noise_seed(config, optimizer.network)
    mechanism = optimizer.protect(privacy.epsilon, rounds, _sensitivity(config))
    return Guarantee(
        ledger=mechanism.ledger,
        delta=0.0,
        adjacency=(
            f"one vehicle's limits differ by at most {privacy.rate_change:g} kW in ℓ1 over the slots, and its "
            f"sum of rates by at most {privacy.energy_change:g} kW; the number of vehicles is public"
        ),
        adversary="anyone who sees what the coordinator broadcasts",
        assumptions=assumptions,
        seeded=seeded,
        scope=COORDINATOR_SCOPE,
    )


def _with_canary(fleet: charging.Fleet, side: int, energy_change: float) -> charging.Fleet:
    """Return the fleet with one vehicle that needs no energy on side 0, and δE on side 1."""
    canary = int(fleet.limits.sum(1).argmax())
    weights = fleet.weights.copy()
    weights[canary] = 1.0
    energy = fleet.energy.copy()
    energy[canary] = side * min(energy_change, fleet.limits[canary].sum())
    return replace(fleet, weights=weights, energy=energy)


def _generate_input(config: Config) -> tuple[charging.Fleet, np.ndarray]:
    """Return the paper's fleet and base load."""
    if config.data.name != "synthetic" or config.data.load_path:
        raise InputError("EV charging takes data=synthetic, or data=file with data.path and data.load_path.")
    groups = config.agents or _PAPERS_GROUPS
    config.limits.check("agents", groups)
    config.limits.check("cells", groups * config.trials * _PAPERS_SLOTS, "The schedules")
    fleet = charging.paper_fleet(groups, config.problem.vehicles, config.problem.rate, config.public_seed)
    return fleet, charging.paper_base_load()


def _read_input(config: Config) -> tuple[charging.Fleet, np.ndarray]:
    """Return the fleet and the base load of the user's two files."""
    data = config.data
    slots = config.problem.slots
    if not (data.path and data.load_path):
        raise InputError("EV charging on files needs data.path for the visits and data.load_path for the base load.")
    if config.agents is not None:
        raise InputError("Each row of the file is one agent. Leave agents out.")
    zone = charging.time_zone(data.timezone)

    columns = (data.arrival, data.departure, data.energy)
    visits = read_table(data.path, read_options(data, *columns), config.limits)
    config.limits.check("cells", len(visits) * config.trials * slots, "The schedules")
    fleet = charging.read_fleet(visits, columns, config.problem.rate, slots, data.infeasible, zone, data.day_first)

    load_options = read_options(Data(decimal=data.decimal), data.load_column)
    series = read_table(data.load_path, load_options, config.limits, "data.load_path")
    fleet.notes += series.notes
    return fleet, charging.read_base_load(series, data.load_column, slots, zone) * data.load_scale
