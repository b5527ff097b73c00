"""``dptorch run --multirun`` runs a sweep. Hydra's sweeper picks the runs, and its launcher starts them."""

import math
import os
import pickle
from dataclasses import dataclass, field
from pathlib import Path
from tempfile import TemporaryDirectory

from dptorch.cli.hydra.compose import compose
from dptorch.cli.hydra.overrides import Request
from dptorch.cli.hydra.sweeps import Point, Sweep, launch, plan_sweep, subfolders
from dptorch.config.keys import Config
from dptorch.errors import InputError
from dptorch.tasks.world import World
from dptorch.training.reports.terminal import say
from dptorch.training.run_folder import claimed_folder
from dptorch.training.series import Outcome, Series, finished, require_finished, spent_together

_SEARCH_CAVEAT = "The search chose its settings from metrics on the raw data. That choice is outside every guarantee."


def sweep_command(request: Request, world: World) -> int:
    """Run a sweep. The runs go to OUT/0, OUT/1 and so on, or each to its own ``out`` if those differ."""
    with world.together():
        sweep = plan_sweep(request)
        _require_supported(sweep, world)
        configs = {str(number): compose(point, number) for number, point in enumerate(sweep.points or [])}
        out, in_folder = _common_folder(sweep, configs)
    series = Series(world)
    series.check(configs)
    if not sweep.is_serial:
        series.tasks.clear()  # other processes build their own tasks

    with claimed_folder(out, "sweep", sweep.resume, world) as (folder, continuing):
        if sweep.resume or world.restarted:
            series.require_budget_left(_folders_of_the_runs(sweep, configs, folder, in_folder) if continuing else {})
    with TemporaryDirectory(prefix=".outcomes-", dir=folder) as outcome_folder:
        runner = _PointRunner(series, configs, Path(outcome_folder), continuing, in_folder, sweep)
        launch(sweep, folder, runner, in_folder)
        outcomes = runner.outcomes()
    series.report(folder, outcomes, _closing_lines(sweep, outcomes))

    # A search is expected to try settings that diverge, so it succeeds if any run finishes.
    if not (sweep.is_search and finished(outcomes)):
        require_finished(outcomes)
    return 0


def _require_supported(sweep: Sweep, world: World) -> None:
    """Raise an error if the sweep cannot run on several ranks, or cannot resume, and is asked to."""
    if world.ranks > 1 and (sweep.is_search or not sweep.is_serial):
        raise InputError(
            "Under torchrun the ranks sweep in step, with Hydra's basic launcher and sweeper. Leave others out."
        )
    if sweep.resume and sweep.is_search:
        raise InputError("A search would choose other runs this time, so it cannot resume. Give it a new out.")


def _common_folder(sweep: Sweep, configs: dict[str, Config]) -> tuple[str | None, bool]:
    """Return the sweep's ``out``, and whether the runs go into it."""
    if sweep.is_search:
        return sweep.out, True
    outs = {config.out for config in configs.values()}
    if len(outs) == 1:
        return outs.pop(), True
    if len(outs) < len(configs):
        raise InputError("Some runs of this sweep would share an out. Name every swept key in it, or none.")
    return None, False


def _folders_of_the_runs(sweep: Sweep, configs: dict[str, Config], folder: Path, in_folder: bool) -> dict[str, Path]:
    """Return the folder of each run that names a ledger, by the run's name."""
    charged = [name for name, config in configs.items() if config.privacy.ledger is not None]
    if not (charged and in_folder):
        return {name: Path(str(configs[name].out)).expanduser() for name in charged}
    names = subfolders(sweep)
    return {name: folder / names[int(name)] for name in charged}


@dataclass
class _PointRunner:
    """This callable trains one point of a sweep and returns its score.

    A launcher may call it in other processes, so each outcome comes back as a file in ``outcome_folder``.
    """

    series: Series
    configs: dict[str, Config]
    outcome_folder: Path
    continuing: bool
    in_folder: bool
    sweep: Sweep
    parent_pid: int = field(default_factory=os.getpid)

    def __call__(self, point: Point) -> float:
        name = str(point.number)
        series = self.series if os.getpid() == self.parent_pid else Series(World())
        config = self.configs.get(name) or compose(point.request, point.number)
        out = point.folder if self.in_folder else Path(str(config.out))

        say(f"{name}: {' '.join(point.swept)}")
        outcome = series.run(name, config, out, self.continuing, member=f"-{name}")
        if outcome.record is not None:
            outcome.record.solution = None  # it is in the run's folder, and a user's module may not pickle
        (self.outcome_folder / name).write_bytes(pickle.dumps(outcome))
        if self.sweep.metric is None:
            return 0.0
        return _score(outcome, self.sweep)

    def outcomes(self) -> list[Outcome]:
        """Return the outcome of every run, in the order of their numbers."""
        files = sorted(self.outcome_folder.iterdir(), key=lambda file: int(file.name))
        return [pickle.loads(file.read_bytes()) for file in files]


def _score(outcome: Outcome, sweep: Sweep) -> float:
    """Return a run's value of the sweep's metric, or the worst possible score if it has no finite one."""
    worst = -math.inf if sweep.maximises else math.inf
    if outcome.record is None:
        return worst
    metrics = outcome.record.summary["metrics"]
    if metrics and sweep.metric not in metrics:
        raise InputError(
            f"Run {outcome.name} has no metric {sweep.metric}. Set optimize to one of: {', '.join(metrics)}."
        )
    value = metrics.get(sweep.metric, math.nan)
    return value if math.isfinite(value) else worst


def _closing_lines(sweep: Sweep, outcomes: list[Outcome]) -> list[str]:
    """Return the lines that say what privacy the runs spent together, and which run was the best."""
    lines = spent_together(outcomes)
    if lines and sweep.is_search:
        lines.append(_SEARCH_CAVEAT)
    if sweep.metric and finished(outcomes):
        scores = {outcome.name: _score(outcome, sweep) for outcome in outcomes}
        if sweep.maximises:
            superlative = "Highest"
            best = max(scores, key=scores.__getitem__)
        else:
            superlative = "Lowest"
            best = min(scores, key=scores.__getitem__)
        lines.append(f"{superlative} {sweep.metric}: {scores[best]:.6g}, in run {best}.")
    return lines
