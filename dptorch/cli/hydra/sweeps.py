"""This module plans a sweep, and hands it to Hydra's sweeper and launcher."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig, OmegaConf

from dptorch.cli.hydra.app import hydra_app, task_overrides
from dptorch.cli.hydra.compose import output_folder
from dptorch.cli.hydra.overrides import Override, Request
from dptorch.errors import InputError

_HIGHER_IS_BETTER = ("test_accuracy", "test_auc", "test_r2")


@dataclass(frozen=True)
class Sweep:
    """A sweep is a grid of runs that are known beforehand, or a search, which chooses its runs as it goes.

    Attributes:
        request: What the user typed.
        points: The request of each run of a grid, or None for a search.
        fixed_keys: The overridden keys that are the same in every run.
        out: The output folder of a search. That of a grid follows from the settings of its runs.
        resume: Whether to continue an earlier sweep.
        metric: The metric that ranks the runs, if any.
        maximises: Whether a higher value of the metric is better.
        has_direction: Whether the sweeper has a ``direction`` key.
        is_serial: Whether the launcher starts the runs one after another, in this process.
    """

    request: Request
    points: list[Request] | None
    fixed_keys: list[str]
    out: str | None
    resume: bool
    metric: str | None
    maximises: bool
    has_direction: bool
    is_serial: bool

    @property
    def is_search(self) -> bool:
        return self.points is None


@dataclass(frozen=True)
class Point:
    """A point is one run that the launcher has started. ``swept`` holds the overrides that vary between runs."""

    number: int
    request: Request
    swept: list[str]
    folder: Path


class _AbortSweep(BaseException):
    """This carries an error past the launcher, which would go on to the next run, even after Ctrl-C."""


def plan_sweep(request: Request) -> Sweep:
    """Return the sweep that a request stands for, without running any of it."""
    with hydra_app(request) as app:
        node = app.compose(request, sweeping=True)
        grid = app.grid(node)
        if grid == []:
            raise InputError("The sweep has no runs: a range is empty, or a glob matches nothing. Widen it.")
        if grid is None:
            metric = node.optimize or "objective"
            points = None
            out = output_folder(node, sweeping=True)
        else:
            metric = node.optimize or None
            points = [_point_request(request, overrides) for overrides in grid]
            out = None
        return Sweep(
            request=request,
            points=points,
            fixed_keys=app.fixed_keys(node),
            out=out,
            resume=node.resume is True,
            metric=metric,
            maximises=_maximises(node, request, metric),
            has_direction="direction" in node.hydra.sweeper,
            is_serial=node.hydra.launcher._target_.endswith(".BasicLauncher"),
        )


def subfolders(sweep: Sweep) -> list[str]:
    """Return the name of the folder that Hydra gives each run of a grid."""
    with hydra_app(sweep.request) as app:
        points = enumerate(sweep.points or [])
        return [str(app.compose(point, number=number).hydra.sweep.subdir) for number, point in points]


def launch(sweep: Sweep, folder: Path, run: Callable[[Point], float], in_folder: bool) -> None:
    """Have Hydra call ``run`` for each point of a sweep. It returns the value that a search optimizes.

    With ``in_folder``, Hydra makes a subfolder of ``folder`` for each run.
    """
    escaped_folder = str(folder).replace("${", r"\${")
    request = sweep.request.plus(f"hydra.sweep.dir='{escaped_folder}'")
    extra_arguments = []
    if not in_folder:
        extra_arguments.append("hydra.sweep.subdir=.")
    if sweep.maximises and sweep.has_direction:
        extra_arguments.append("hydra.sweeper.direction=maximize")

    def task(_: DictConfig) -> float:
        hydra = HydraConfig.get()
        overrides = task_overrides(hydra)
        swept = [text for text in overrides if text.partition("=")[0] not in sweep.fixed_keys]
        try:
            point_request = _point_request(sweep.request, overrides)
            return run(Point(hydra.job.num, point_request, swept, folder / str(hydra.sweep.subdir)))
        except Exception as error:
            raise _AbortSweep(error) from error

    try:
        with hydra_app(request) as app:
            app.multirun(request, task, extra_arguments)
    except _AbortSweep as abort:
        raise abort.args[0] from None


def _maximises(node: DictConfig, request: Request, metric: str | None) -> bool:
    """Return whether higher is better: as the sweeper is told, or else as suits the metric."""
    direction = node.hydra.sweeper.get("direction")
    if OmegaConf.is_list(direction):
        raise InputError("A search here optimizes one metric. Give hydra.sweeper.direction one value.")
    direction_name = getattr(direction, "name", direction)  # Optuna's direction is an enum
    if direction_name == "maximize":
        return True
    return metric in _HIGHER_IS_BETTER and "hydra.sweeper.direction" not in request.keys


def _point_request(sweep_request: Request, overrides: list[str]) -> Request:
    """Return the request of one run, from the overrides that Hydra gives it.

    Hydra leaves its own keys out of those, and writes a removal as ~key=null, so both are taken from ``sweep_request``.
    """
    from_hydra = [replace(Override.parse(text), is_quoted=True) for text in overrides]
    as_typed = [
        override for override in sweep_request.overrides if override.key.startswith("hydra") or override.prefix == "~"
    ]
    return sweep_request.only(from_hydra).plus(*as_typed)
