"""dptorch run --multirun. Hydra's sweeper picks the runs, and its launcher starts them."""

import math
import os
import pickle
from dataclasses import dataclass, field
from pathlib import Path
from tempfile import TemporaryDirectory

from dptorch.cli.hydra.compose import compose
from dptorch.cli.hydra.overrides import Request
from dptorch.cli.hydra.sweeps import Point, Sweep, launch, plan_sweep
from dptorch.config.keys import Config
from dptorch.errors import InputError
from dptorch.tasks.world import World
from dptorch.training.reports.terminal import say
from dptorch.training.run_folder import claim_folder
from dptorch.training.series import Outcome, Series, finished, require_finished, spent_together

_SEARCH_CAVEAT = "The search chose its settings from metrics on the raw data. That choice is outside every guarantee."


def sweep_command(request: Request, world: World) -> int:
    """The runs go to OUT/0, OUT/1 and so on, or each to its own ``out`` if those differ."""
    with world.together():
        sweep = plan_sweep(request)
        _require_possible(sweep, world)
        configs = {str(number): compose(point, number) for number, point in enumerate(sweep.points or [])}
        out, in_folder = _common_folder(sweep, configs)
    series = Series(world)
    series.check(configs)
    if not sweep.is_serial:
        series.tasks.clear()
    folder, continuing = claim_folder(out, "sweep", sweep.resume, world)
    with TemporaryDirectory(prefix=".outcomes-", dir=folder) as box:
        runner = _Runner(series, configs, Path(box), continuing, in_folder, sweep)
        launch(sweep, folder, runner, in_folder)
        outcomes = runner.outcomes()
    series.report(folder, outcomes, _closing_lines(sweep, outcomes))
    if sweep.points is not None or not finished(outcomes):
        require_finished(outcomes)
    return 0


def _require_possible(sweep: Sweep, world: World) -> None:
    if world.ranks > 1 and not (sweep.is_serial and sweep.points is not None):
        raise InputError(
            "Under torchrun the ranks sweep in step, with Hydra's basic launcher and sweeper. Leave others out."
        )
    if sweep.resume and sweep.points is None:
        raise InputError("A search would choose other runs this time, so it cannot resume. Give it a new out.")


def _common_folder(sweep: Sweep, configs: dict[str, Config]) -> tuple[str | None, bool]:
    """The sweep's ``out``, and whether the runs go into it."""
    outs = {config.out for config in configs.values()} or {sweep.out}
    if len(outs) == 1:
        return outs.pop(), True
    if len(outs) < len(configs):
        raise InputError("Some runs of this sweep would share an out. Name every swept key in it, or none.")
    return None, False


@dataclass
class _Runner:
    """A launcher may call this in other processes, so each outcome comes back as a file in ``box``."""

    series: Series
    configs: dict[str, Config]
    box: Path
    continuing: bool
    in_folder: bool
    sweep: Sweep
    home: int = field(default_factory=os.getpid)

    def __call__(self, point: Point) -> float:
        name, series = str(point.number), self.series if os.getpid() == self.home else Series(World())
        config = self.configs.get(name) or compose(point.request, point.number)
        say(f"{name}: {' '.join(point.swept)}")
        out = point.folder if self.in_folder else Path(str(config.out))
        outcome = series.run(name, config, out, self.continuing, member=f"-{name}")
        if outcome.record is not None:
            outcome.record.solution = None  # it is in the run's folder, and a user's module may not pickle
        (self.box / name).write_bytes(pickle.dumps(outcome))
        return 0.0 if self.sweep.metric is None else _score(outcome, self.sweep)

    def outcomes(self) -> list[Outcome]:
        return [pickle.loads(file.read_bytes()) for file in sorted(self.box.iterdir(), key=lambda f: int(f.name))]


def _score(outcome: Outcome, sweep: Sweep) -> float:
    metric, worst = sweep.metric, -math.inf if sweep.maximises else math.inf
    if outcome.record is None:
        return worst
    metrics = outcome.record.summary["metrics"]
    if metrics and metric not in metrics:
        raise InputError(f"Run {outcome.name} has no metric {metric}. Set optimize to one of: {', '.join(metrics)}.")
    return metrics[metric] if math.isfinite(metrics.get(metric, math.nan)) else worst


def _closing_lines(sweep: Sweep, outcomes: list[Outcome]) -> list[str]:
    lines = spent_together(outcomes)
    if lines and sweep.points is None:
        lines.append(_SEARCH_CAVEAT)
    if sweep.metric and finished(outcomes):
        scores = {outcome.name: _score(outcome, sweep) for outcome in outcomes}
        word, best = ("Highest", max) if sweep.maximises else ("Lowest", min)
        name = best(scores, key=scores.__getitem__)
        lines.append(f"{word} {sweep.metric}: {scores[name]:.6g}, in run {name}.")
    return lines
