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
