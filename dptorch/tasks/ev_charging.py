"""A task that schedules EV charging."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from dptorch._utils.digests import array_digest
from dptorch._utils.files import write_tensors
from dptorch.autotune.factory import instantiate
from dptorch.config.algorithms import subclass_of
from dptorch.config.keys import Config, Data
from dptorch.data import charging
from dptorch.data.tables.cells.times import time_zone
from dptorch.data.tables.readers import read_table
from dptorch.data.text import write_csv
from dptorch.errors import InputError
from dptorch.optim.constrained.dp_pgd import DPPGD, suggest_rounds
from dptorch.privacy.guarantee import COORDINATOR_SCOPE, Guarantee
from dptorch.problems.constrained.sets import ChargingSet
from dptorch.problems.constrained.sharing import LoadFlattening, flattest_load
from dptorch.tasks.optimizer import noise_seed, optimizer_spec
from dptorch.tasks.reading import read_options
from dptorch.tasks.task import Task
from dptorch.tasks.world import World

_GROUPS = 100
_ROUNDS_WITHOUT_NOISE = 200


@dataclass(kw_only=True)
class ChargingTask(Task):
    optimizer: DPPGD
    fleet: charging.Fleet
    cost: LoadFlattening

    def prepare(self) -> None:
        self._best: Tensor | None = None
        if self.network.rank == 0 and self.config.reference:
            self._best = flattest_load(self.cost, self.fleet.limits, self.fleet.energy, self.fleet.weights)

    def _schedules(self) -> Tensor | None:
        """Every agent's, on the coordinator's rank alone: even their sum is private."""
        return self.network.gather(self.network.by_agent(self.optimizer.solution))

    def _totals(self, schedules: Tensor) -> Tensor:
        return torch.tensordot(self.optimizer.weights, schedules, dims=1).cpu()

    def metrics(self) -> dict[str, Tensor]:
        if (schedules := self._schedules()) is None:
            return {}
        found = {"objective": self.cost.values(self._totals(schedules))}
        if self._best is not None:
            found["relative_suboptimality"] = found["objective"] / self.cost.function(self._best) - 1
        return found

    def save(self, folder: Path, writes: bool) -> list[str]:
        from dptorch.training.reports.figures import draw_load

        fleet, everyone = self.fleet, self._schedules()
        if not writes or everyone is None:
            return []
        schedules, total = everyone[:, 0].clone(), self._totals(everyone)[0]
        write_tensors(folder / "model.pt", {"schedules": schedules.cpu()})
        mean = (total / fleet.weights.sum()).tolist()
        write_csv(folder / "solution.csv", ("name", "value"), zip(fleet.slot_names, mean, strict=True))
        rows = ([row, *rates.tolist()] for row, rates in zip(fleet.rows.tolist(), schedules.cpu().numpy(), strict=True))
        write_csv(folder / "schedules.csv", ("row", *fleet.slot_names), rows)
        loads = {"base load": self.cost.base_load, "with these schedules": self.cost.load(total)}
        loads |= {} if self._best is None else {"optimum": self.cost.load(self._best)}
        draw_load(folder / "load.png", loads, hours=self.config.data.name == "file")
        return []


def charging_task(config: Config, world: World, canary: int | None) -> ChargingTask:
    privacy = config.privacy
    if privacy.round_epsilon or privacy.noise_multiplier or privacy.noise != "independent":
        raise InputError("dp_pgd has one pure budget for the whole run. Give privacy.epsilon alone.")
    fleet, base_load = _read(config) if config.data.name == "file" else _generate(config)
    vehicles = float(fleet.weights.sum())
    if canary is not None:
        fleet = _with_canary(fleet, canary, privacy.energy_change)
    cost = LoadFlattening(base_load, config.problem.households or 5 * vehicles)
    config, rounds = _with_step(config, cost.households), config.rounds or _choose_rounds(config, vehicles)
    network = world.network(len(fleet.energy), config)
    own = slice(network.local.start, network.local.stop)
    schedules = torch.zeros(network.rows, len(base_load), dtype=torch.float64, device=network.device)
    kind, sets = subclass_of(DPPGD, config.algorithm._target_), ChargingSet(fleet.limits[own], fleet.energy[own])
    optimizer = instantiate(
        kind, optimizer_spec(config, rounds), [schedules], network, cost, sets, weights=fleet.weights
    )
    return ChargingTask(
        config=config,
        rounds=rounds,
        optimizer=optimizer,
        guarantee=_protect(optimizer, config, rounds, fleet.assumptions),
        notes=fleet.notes + ([] if config.rounds else [f"chosen: rounds={rounds}"]),
        facts={"data": array_digest(fleet.limits, fleet.energy, base_load)},
        noise_seed=optimizer.seed,
        fleet=fleet,
        cost=cost,
    )


def _sensitivity(config: Config) -> float:
    return 2 * config.privacy.rate_change + config.privacy.energy_change


def _choose_rounds(config: Config, vehicles: float) -> int:
    if not config.privacy.epsilon:
        return _ROUNDS_WITHOUT_NOISE
    variant = config.algorithm.settings["variant"] or "paper"
    return suggest_rounds(config.privacy.epsilon, vehicles, _sensitivity(config), config.problem.rate, variant)


def _with_step(config: Config, households: float) -> Config:
    """The paper's c is a step for each household."""
    algorithm = config.algorithm
    if algorithm.settings["c"] is None:
        return config
    return replace(
        config, algorithm=replace(algorithm, args={"lr": algorithm.settings["c"] * households, **algorithm.args})
    )


def _protect(optimizer: DPPGD, config: Config, rounds: int, assumptions: list[str]) -> Guarantee:
    privacy, seeded = config.privacy, config.seed is not None
    if not privacy.epsilon:
        return Guarantee(seeded=seeded)
    optimizer.seed = noise_seed(config, optimizer.network)
    ledger = optimizer.protect(privacy.epsilon, rounds, _sensitivity(config)).ledger
    adjacency = (
        f"one vehicle's limits differ by at most {privacy.rate_change:g} kW in ℓ1 over the slots, and its "
        f"sum of rates by at most {privacy.energy_change:g} kW; the number of vehicles is public"
    )
    adversary = "anyone who sees what the coordinator broadcasts"
    return Guarantee(ledger, 0.0, adjacency, adversary, assumptions, seeded, scope=COORDINATOR_SCOPE)


def _with_canary(fleet: charging.Fleet, side: int, change: float) -> charging.Fleet:
    """For an audit: one vehicle needs no energy, or δE."""
    weights, energy, first = fleet.weights.copy(), fleet.energy.copy(), int(fleet.limits.sum(1).argmax())
    weights[first], energy[first] = 1.0, side * min(change, fleet.limits[first].sum())
    return replace(fleet, weights=weights, energy=energy)


def _generate(config: Config) -> tuple[charging.Fleet, np.ndarray]:
    groups = config.agents or _GROUPS
    if config.data.name != "synthetic" or config.data.load_path:
        raise InputError("EV charging takes data=synthetic, or data=file with data.path and data.load_path.")
    config.limits.check("agents", groups)
    config.limits.check("cells", groups * config.trials * 52, "The schedules")
    fleet = charging.paper_fleet(groups, config.problem.vehicles, config.problem.rate, config.public_seed)
    return fleet, charging.paper_base_load()


def _read(config: Config) -> tuple[charging.Fleet, np.ndarray]:
    data, slots = config.data, config.problem.slots
    if not (data.path and data.load_path):
        raise InputError("EV charging on files needs data.path for the visits and data.load_path for the base load.")
    if config.agents is not None:
        raise InputError("Each row of the file is one agent. Leave agents out.")
    names, zone = (data.arrival, data.departure, data.energy), time_zone(data.timezone)
    visits = read_table(data.path, read_options(data, *names), config.limits)
    config.limits.check("cells", len(visits) * config.trials * slots, "The schedules")
    fleet = charging.read_fleet(visits, names, config.problem.rate, slots, data.infeasible, zone, data.day_first)
    series = read_table(
        data.load_path, read_options(Data(decimal=data.decimal), data.load_column), config.limits, "data.load_path"
    )
    base_load = charging.read_base_load(series, data.load_column, slots, zone) * data.load_scale
    fleet.notes += series.notes
    return fleet, base_load
