"""A sweep, run by Hydra's sweeper and launcher."""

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
    """``points`` has each run's request, or is None in a search, which chooses them as it goes."""

    request: Request
    points: list[Request] | None
    fixed: list[str]
    out: str | None
    resume: bool
    metric: str | None
    maximises: bool
    has_direction: bool
    is_serial: bool


@dataclass(frozen=True)
class Point:
    """One run that the launcher has started."""

    number: int
    request: Request
    swept: list[str]
    folder: Path


def plan_sweep(request: Request) -> Sweep:
    with hydra_app(request) as app:
        node = app.compose(request, sweeping=True)
        grid = app.grid(node)
        if grid == []:
            raise InputError("The sweep has no runs: a range is empty, or a glob matches nothing. Widen it.")
        metric = node.optimize or ("objective" if grid is None else None)
        return Sweep(
            request,
            None if grid is None else [_point_request(request, overrides) for overrides in grid],
            app.fixed_keys(node),
            output_folder(node, sweeping=True) if grid is None else None,
            node.resume is True,
            metric,
            _maximises(node, request, metric),
            "direction" in node.hydra.sweeper,
            node.hydra.launcher._target_.endswith(".BasicLauncher"),
        )


def _maximises(node: DictConfig, request: Request, metric: str | None) -> bool:
    """As the sweeper is told to, or else as suits the metric."""
    direction = node.hydra.sweeper.get("direction")
    if OmegaConf.is_list(direction):
        raise InputError("A search here optimizes one metric. Give hydra.sweeper.direction one value.")
    if getattr(direction, "name", direction) == "maximize":
        return True
    return metric in _HIGHER_IS_BETTER and "hydra.sweeper.direction" not in request.keys


def _point_request(sweep: Request, overrides: list[str]) -> Request:
    """Hydra leaves its own keys out of a run's overrides, and writes a removal as ~key=null."""
    kept = [o for o in sweep.overrides if o.key.startswith("hydra") or o.prefix == "~"]
    return sweep.only(replace(Override.parse(text), is_quoted=True) for text in overrides).plus(*kept)


def launch(sweep: Sweep, folder: Path, run: Callable[[Point], float], in_folder: bool) -> None:
    """``run`` gives the value that a search optimizes. Hydra makes a folder for each run if they go ``in_folder``."""
    literal = str(folder).replace("${", r"\${")
    request = sweep.request.plus(f"hydra.sweep.dir='{literal}'")
    more = [] if in_folder else ["hydra.sweep.subdir=."]
    if sweep.maximises and sweep.has_direction:
        more.append("hydra.sweeper.direction=maximize")

    def task(_: DictConfig) -> float:
        hydra = HydraConfig.get()
        overrides = task_overrides(hydra)
        swept = [text for text in overrides if text.partition("=")[0] not in sweep.fixed]
        try:
            return run(
                Point(hydra.job.num, _point_request(sweep.request, overrides), swept, folder / str(hydra.sweep.subdir))
            )
        except Exception as error:
            raise _Stop(error) from error

    try:
        with hydra_app(request) as app:
            app.multirun(request, task, more)
    except _Stop as stop:
        raise stop.args[0] from None


class _Stop(BaseException):
    """Carries an error past the launcher, which would go on to the next run, even after Ctrl-C."""
