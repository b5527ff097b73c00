"""What a comparison and a sweep share: several runs, and one report on them all."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from dptorch.config.algorithms import algorithm_class
from dptorch.config.keys import Config
from dptorch.data.text import write_csv
from dptorch.errors import Diverged, InputError, RunError
from dptorch.privacy.accounting.spending import Spending, joint_epsilon
from dptorch.tasks.agents import site_files
from dptorch.tasks.building import build_task
from dptorch.tasks.task import Task
from dptorch.tasks.world import World
from dptorch.training.private_preprocessing import settled
from dptorch.training.reports.overview import narrow_table, remarks, whole_table, wrapped
from dptorch.training.reports.record import Result
from dptorch.training.reports.terminal import is_first_rank, say, show_folder, show_table
from dptorch.training.resuming import earlier_run
from dptorch.training.run_folder import claimed_folder
from dptorch.training.trainer import execute

_MOST_JOBS_HELD = 8  # a longer series would hold too much data, so its tasks are built again


@dataclass(frozen=True)
class Outcome:
    """``result`` is None if the run diverged, and ``spending`` if it has no proven guarantee."""

    name: str
    result: Result | None
    spending: Spending | None
    noise_seed: int | None


@dataclass
class Series:
    world: World
    tasks: dict[str, Task] = field(default_factory=dict)
    said: set[str] = field(default_factory=set)

    def check(self, configs: dict[str, Config], has_budget: bool = False) -> None:
        """Read every run's input before any starts. ``has_budget`` if one was asked for, and some run drops it."""
        has_budget = has_budget or any(config.privacy.has_budget for config in configs.values())
        with self.world.together():
            for name, config in configs.items() if has_budget and self.world.ranks > 1 else ():
                _require_protected(name, config)
        for name, config in configs.items():
            task = build_task(config, self.world)
            if len(configs) <= _MOST_JOBS_HELD and not config.resume:
                self.tasks[name] = task

    def run(self, name: str, config: Config, out: Path, continuing: bool, member: str = "") -> Outcome:
        """One that diverges does not stop the others."""
        config.out = str(out)
        task = self.tasks.pop(name, None) or self._build(config)
        with claimed_folder(str(out), name, continuing, self.world, member) as (folder, continuing):
            return self._execute(name, settled(task, folder, self.world), folder, continuing)

    def _execute(self, name: str, task: Task, folder: Path, continuing: bool) -> Outcome:
        self._say_what_is_new(name, task.notes)
        try:
            result = execute(task, folder, continuing, self.world, quiet=True)
        except Diverged as error:
            if self.world.ranks > 1:
                raise
            say(str(error))
            result = None
        return Outcome(name, result, task.guarantee.spending(task.config.trials), task.noise_seed)

    def _say_what_is_new(self, name: str, notes: list[str]) -> None:
        """Each algorithm's first choices, and each kind of warning once. The summaries have all the choices."""
        for note in notes:
            is_own = note.startswith(("chosen", "Warning"))
            kind = f"chosen {name.rpartition('/')[2]}" if note.startswith("chosen") else note
            kind = re.sub(r"About [\d.e+]+ times", "", kind)
            if kind not in self.said:
                say(*wrapped([f"{name}: {note}" if is_own else note]))
            self.said.add(kind)

    def _build(self, config: Config) -> Task:
        with self.world.together():
            earlier = earlier_run(config, self.world)
        return build_task(config, self.world, earlier=earlier)


def _require_protected(name: str, config: Config) -> None:
    is_proven = config.privacy.has_budget and algorithm_class(config.algorithm._target_).traits.budget == "certified"
    if not is_proven and site_files(config, config.agents or 1):
        raise InputError(
            f"Run {name} would send the sites' iterates with no proven noise, which voids the budget that was asked "
            "for. Leave it out, or run it on public data."
        )


def finished(outcomes: Sequence[Outcome]) -> dict[str, Result]:
    return {outcome.name: outcome.result for outcome in outcomes if outcome.result}


def report(
    folder: Path, outcomes: Sequence[Outcome], closing: Sequence[str], shown: Sequence[str] | None = None
) -> None:
    """The terminal's table has only the runs that are ``shown``, if that is given."""
    results = finished(outcomes)
    show_table(*narrow_table({name: result for name, result in results.items() if shown is None or name in shown}))
    say(
        *wrapped(
            [
                *remarks(results),
                *closing,
                "compare.csv has every run and figure, and each summary.json the whole guarantee.",
            ]
        )
    )
    if is_first_rank():
        write_csv(folder / "compare.csv", *whole_table(results))
    show_folder(folder)


def require_finished(outcomes: Sequence[Outcome]) -> None:
    if failed := [outcome.name for outcome in outcomes if outcome.result is None]:
        raise RunError(f"These runs diverged, and are not in the table: {', '.join(failed)}.")


def spent_together(outcomes: Sequence[Outcome]) -> list[str]:
    spendings = [outcome.spending for outcome in outcomes if outcome.spending]
    if not spendings:
        return []
    seeds = [outcome.noise_seed for outcome in outcomes if outcome.spending and outcome.noise_seed is not None]
    if len(set(seeds)) < len(seeds):
        return ["Together these runs have no guarantee: their seed gives some the same noise. Leave seed out."]
    if len({spending.change for spending in spendings}) > 1:
        return ["Together these runs spend more than any one, but their adjacencies differ, so no one ε says how much."]
    epsilon, delta = joint_epsilon(spendings)
    trials = sum(spending.trials for spending in spendings)
    runs = f"{len(spendings)} private runs" + (f" and their {trials} trials" if trials > len(spendings) else "")
    lines = [f"Together the {runs} spend ε = {epsilon:.6g} at δ = {delta:g}, against the weakest of their adversaries."]
    if others := [outcome.name for outcome in outcomes if not outcome.spending]:
        lines.append(f"That leaves out {', '.join(others)}, whose results have no guarantee at all.")
    return lines
