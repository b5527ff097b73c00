"""The keys that say how ranks connect. They are read first, so that a refusal on one rank reaches the others."""

import os
from contextlib import suppress

from dptorch.cli.hydra.overrides import Override, Request
from dptorch.config.keys import Config
from dptorch.errors import InputError
from dptorch.tasks.world import World

_OWN = ("tls", "site", "timeout")
_SOURCES = ("resume", "out", "hydra.run.dir", "experiment")  # which may lead to a file that sets them


def world_for(words: list[str], request: Request) -> World:
    """``request`` says where config files are. A mistake in the input is left for the command to report."""
    if int(os.environ.get("WORLD_SIZE", 1)) == 1:
        return World()
    for word in words:
        with suppress(InputError):
            request = request.plus(Override.parse(word))
    if not (request.config_name or request.config_path or {*_OWN, "resume", "experiment"} & set(request.keys)):
        return World()
    config = _composed(request, _OWN + _SOURCES) or _composed(Request(request.overrides), _OWN)
    return World(config.timeout, tls=config.tls, site=config.site) if config else World(tls=request.text("tls"))


def _composed(request: Request, keys: tuple[str, ...]) -> Config | None:
    from dptorch.cli.hydra.compose import compose

    try:
        return compose(request.only(o for o in request.overrides if o.key in keys and not o.label))
    except InputError:
        return None


def require_a_launcher() -> None:
    """Each task of a plain srun or mpirun would run all the agents, and spend the whole budget."""
    environment = os.environ
    is_a_step = "SLURM_STEP_ID" in environment or environment.get("SLURM_PROCID", "0") != "0"
    slurms = environment.get("SLURM_STEP_NUM_TASKS") or (environment.get("SLURM_NTASKS") if is_a_step else None)
    tasks = slurms or environment.get("OMPI_COMM_WORLD_SIZE", "1")
    if tasks != "1" and "WORLD_SIZE" not in environment:
        raise InputError(
            f"srun or mpirun has started {tasks} tasks, and each would simulate every agent on its own. Have it start "
            "one torchrun on each host. If you mean separate runs, set WORLD_SIZE=1."
        )
