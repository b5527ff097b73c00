"""This module reads the keys that say how ranks connect.

They are read before all others, so that an error in the input of one rank can be sent to the other ranks.
"""

import os
from contextlib import suppress

from dptorch.cli.hydra.overrides import Override, Request
from dptorch.config.keys import Config
from dptorch.errors import InputError
from dptorch.tasks.world import World

_CONNECTION_KEYS = ("tls", "site", "timeout")
_FILE_KEYS = ("resume", "out", "hydra.run.dir", "experiment")  # these may lead to a file that sets a connection key


def world_for(words: list[str], request: Request) -> World:
    """Return the group of processes that runs the command, connected as the command line's ``words`` ask.

    ``request`` says where config files are. A mistake in the input is left for the command to report.
    """
    if int(os.environ.get("WORLD_SIZE", 1)) == 1:
        return World()
    for word in words:
        with suppress(InputError):
            request = request.plus(Override.parse(word))
    if not _may_set_connection_keys(request):
        return World()

    config = _try_to_compose(request, _CONNECTION_KEYS + _FILE_KEYS)
    if config is None:  # the mistake may lie in a config file, so try the command line alone
        config = _try_to_compose(Request(request.overrides), _CONNECTION_KEYS)
    if config is None:
        return World(tls=request.text("tls"))
    return World(config.timeout, tls=config.tls, site=config.site)


def _may_set_connection_keys(request: Request) -> bool:
    """Return whether a request gives a connection key, or reads a file that might."""
    if request.config_name or request.config_path:
        return True
    return any(key in request.keys for key in (*_CONNECTION_KEYS, "resume", "experiment"))


def _try_to_compose(request: Request, keys: tuple[str, ...]) -> Config | None:
    """Return the settings that the overrides of ``keys`` alone give, or None if they are not valid."""
    from dptorch.cli.hydra.compose import compose

    overrides = [override for override in request.overrides if override.key in keys and not override.label]
    try:
        return compose(request.only(overrides))
    except InputError:
        return None
