"""What a comparison and a sweep share: several runs, one after another, and one report on them all."""

import re
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path

from dptorch.config.algorithms import algorithm_class
from dptorch.config.keys import Config
from dptorch.data.text import write_csv
from dptorch.errors import Diverged, InputError, RunError
from dptorch.privacy.accounting.spending import Spending, joint_epsilon
from dptorch.tasks.agents import site_inputs
from dptorch.tasks.building import build_task
from dptorch.tasks.task import Task
from dptorch.tasks.world import World
from dptorch.training.ledger_charges import Account, Bill, bill_of, charged, require_budget_left
from dptorch.training.private_preprocessing import after_preprocessing
from dptorch.training.reports.overview import narrow_table, remarks, whole_table
from dptorch.training.reports.record import RunRecord
from dptorch.training.reports.reporter import Reporter
from dptorch.training.run_folder import RunFolder, claimed_folder
from dptorch.training.trainer import Trainer, task_to_train

_MOST_TASKS_HELD = 8  # a longer series would hold too much data, so its tasks are built again


@dataclass(frozen=True)
class Outcome:
    """How one run of a series has ended.

    Attributes:
        name: The run's name in the series.
        record: Its record, or None if it diverged.
        spending: The releases that it made, or None if it has no proven guarantee.
        noise_seed: The seed of its noise, if it had one.
    """

    name: str
    record: RunRecord | None
    spending: Spending | None
    noise_seed: int | None


@dataclass
class Series:
    """Checks the input of several runs before any starts, and then trains them. Every rank uses it together."""

    world: World
    reporter: Reporter = field(default_factory=Reporter)
    tasks: dict[str, Task] = field(default_factory=dict)
    _bills: dict[str, Bill | None] = field(default_factory=dict)
    _said: set[str] = field(default_factory=set)

    def check(self, configs: dict[str, Config], has_budget: bool = False) -> None:
        """Read every run's input. ``has_budget`` says that one was asked for, even if some of the runs drop it."""
        has_budget = has_budget or any(config.privacy.has_budget for config in configs.values())
        with self.world.together():
            if has_budget and self.world.ranks > 1:
                for name, config in configs.items():
                    _require_protected_sites(name, config)
        for name, config in configs.items():
            task = build_task(config, self.world)
            if len(configs) <= _MOST_TASKS_HELD and not config.resume:
                self.tasks[name] = task
            with self.world.together():
                self._bills[name] = bill_of(task)
        if not (self.world.restarted or any(config.resume for config in configs.values())):
            self.require_budget_left({})

    def require_budget_left(self, resumed: Mapping[str, Path]) -> None:
        """Raise an error unless all the checked runs fit their ledgers. Those in ``resumed`` folders may have paid.

        ``check`` does this for a new series. One that is resumed must call it, once it knows its folders.
        """
        require_budget_left([(bill, resumed.get(name)) for name, bill in self._bills.items()], self.world)

    def run(self, name: str, config: Config, out: Path | None, resume: bool, member: str = "") -> Outcome:
        """Train one run, in the folder ``out`` if there is one. A run that diverges does not stop the others."""
        config.out = None if out is None else str(out)
        task = self.tasks.pop(name, None) or task_to_train(config, self.world)
        with ExitStack() as stack:
            folder = None
            if out is not None:
                folder = stack.enter_context(claimed_folder(str(out), name, resume, self.world, member))
            account = stack.enter_context(charged(task, folder, self.world))
            task = after_preprocessing(task, folder, self.world, account)
            self._say_what_is_new(name, task.notes)
            record = self._record_unless_diverged(task, folder, account)
        return Outcome(name, record, task.guarantee.spending(config.trials), task.noise_seed)

    def _record_unless_diverged(self, task: Task, folder: RunFolder | None, account: Account) -> RunRecord | None:
        try:
            return Trainer(task, folder, self.world, self.reporter, account, says_notes=False).run()
        except Diverged as error:
            if self.world.ranks > 1:  # the other ranks may not have seen it, and would wait for this one
                raise
            self.reporter.say(f"Warning: {error}")
            return None

    def _say_what_is_new(self, name: str, notes: list[str]) -> None:
        """Say each algorithm's first choices, and each kind of warning once. The summaries have all the choices."""
        for note in notes:
            if note.startswith("chosen"):
                kind = f"chosen {name.rpartition('/')[2]}"
            else:
                kind = re.sub(r"About [\d.e+]+ times", "", note)
            if kind not in self._said:
                self._said.add(kind)
                is_of_this_run = note.startswith(("chosen", "Warning"))
                self.reporter.say(f"{name}: {note}" if is_of_this_run else note, wrap=True)

    def report(
        self,
        folder: Path | None,
        outcomes: Sequence[Outcome],
        closing: Sequence[str],
        shown: Sequence[str] | None = None,
    ) -> None:
        """Show a table of the runs, or only of those that are ``shown``, and write compare.csv into any ``folder``."""
        records = finished(outcomes)
        in_the_table = {name: record for name, record in records.items() if shown is None or name in shown}
        self.reporter.table(*narrow_table(in_the_table))
        self.reporter.say(*remarks(records), *closing, wrap=True)
        if folder is None:
            return
        self.reporter.say("compare.csv has every run and figure, and each summary.json the whole guarantee.")
        if self.world.rank == 0:
            write_csv(folder / "compare.csv", *whole_table(records))
        self.reporter.folder(folder)


def _require_protected_sites(name: str, config: Config) -> None:
    is_proven = config.privacy.has_budget and algorithm_class(config).traits.budget == "certified"
    if not is_proven and site_inputs(config, config.agents or 1):
        raise InputError(
            f"Run {name} would send the sites' iterates with no proven noise, which voids the budget that was asked "
            "for. Leave it out, or run it on public data."
        )


def finished(outcomes: Sequence[Outcome]) -> dict[str, RunRecord]:
    """Return the records of the runs that did not diverge, by name."""
    return {outcome.name: outcome.record for outcome in outcomes if outcome.record}


def require_finished(outcomes: Sequence[Outcome]) -> None:
    """Raise an error that names the runs that diverged, if any did."""
    diverged = [outcome.name for outcome in outcomes if outcome.record is None]
    if diverged:
        raise RunError(f"These runs diverged, and are not in the table: {', '.join(diverged)}.")


def spent_together(outcomes: Sequence[Outcome]) -> list[str]:
    """Return what the private runs spend together on the same records, in words."""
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
    runs = f"{len(spendings)} private runs"
    if trials > len(spendings):
        runs += f" and their {trials} trials"
    lines = [f"Together the {runs} spend ε = {epsilon:.6g} at δ = {delta:g}, against the weakest of their adversaries."]
    unprotected = [outcome.name for outcome in outcomes if not outcome.spending]
    if unprotected:
        lines.append(f"That leaves out {', '.join(unprotected)}, whose results have no guarantee at all.")
    return lines
