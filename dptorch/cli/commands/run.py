"""dptorch run: one run, from its keys to its folder."""

from dptorch.api.fit import run_settings
from dptorch.api.result import Result
from dptorch.cli.hydra.compose import compose
from dptorch.cli.hydra.overrides import Request
from dptorch.errors import InputError
from dptorch.tasks.world import World
from dptorch.training.reports.reporter import Reporter


def run(*arguments: str) -> Result:
    """Do from Python what ``dptorch run`` does, presets included. ``fit`` takes the same settings as keywords.

    Args:
        arguments: Each as KEY=VALUE.
    """
    request = Request().plus(*arguments).checked().for_one_algorithm()
    config = compose(request)
    world = World(config.timeout, tls=config.tls, site=config.site)
    return run_settings(config, request.keys, world, Reporter(), stores=True)


def run_command(request: Request, world: World) -> int:
    with world.together():
        config = compose(request)
    if {"algorithms", "budgets"} & set(request.keys):
        raise InputError("algorithms and budgets are for dptorch compare. For one run, give algorithm=NAME.")
    run_settings(config, request.keys, world, Reporter(), stores=True)
    return 0
