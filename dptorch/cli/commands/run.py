"""dptorch run: one run, from a config to its folder."""

from dptorch._utils.global_generators import kept_generators
from dptorch.cli.hydra.compose import compose
from dptorch.cli.hydra.overrides import Request
from dptorch.config.consistency import idle_keys
from dptorch.config.keys import Config
from dptorch.errors import InputError
from dptorch.tasks.building import build_task
from dptorch.tasks.world import World
from dptorch.training.private_preprocessing import settled
from dptorch.training.reports.record import Result
from dptorch.training.reports.terminal import say, show_folder, show_table
from dptorch.training.resuming import earlier_run
from dptorch.training.run_folder import claimed_folder
from dptorch.training.trainer import execute


def run(*arguments: str) -> Result:
    """``dptorch run`` from Python. The result has the ``folder``, the ``summary`` and the curves' ``history``.

    Args:
        arguments: Each as KEY=VALUE.
    """
    request = Request().plus(*arguments).checked().for_one_algorithm()
    config = compose(request)
    with kept_generators():
        return run_config(config, request, World(config.timeout, tls=config.tls, site=config.site))


def run_command(request: Request, world: World) -> int:
    with world.together():
        config = compose(request)
    if {"algorithms", "budgets"} & set(request.keys):
        raise InputError("algorithms and budgets are for dptorch compare. For one run, give algorithm=NAME.")
    run_config(config, request, world)
    return 0


def run_config(config: Config, request: Request, world: World) -> Result:
    say(*(f"Warning: {name} has no effect on this run." for name in idle_keys(config, request.keys, world.ranks)))
    with world.together():
        earlier = earlier_run(config, world)
    task = build_task(config, world, earlier=earlier)
    with claimed_folder(config.out, config.algorithm.name, config.resume, world) as (folder, continuing):
        result = execute(settled(task, folder, world), folder, continuing, world)
    _show(result, config)
    return result


def _show(result: Result, config: Config) -> None:
    summary = result.summary
    values = summary["metrics"] | summary["traffic"] | {name: summary[name] for name in ("rounds", "seconds")}
    columns = {"mean" if config.trials > 1 else "value": values}
    if config.trials > 1:
        columns |= {"median": summary["metrics_median"], "deviation": summary["metrics_std"]}
    if summary["metrics_constant"]:
        columns["a constant predictor"] = summary["metrics_constant"]
    rows = [(name, *(column.get(name) for column in columns.values())) for name in values]
    show_table((config.algorithm.name, *columns), rows)
    say(*result.statement)
    show_folder(result.folder)
