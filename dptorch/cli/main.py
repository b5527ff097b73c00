"""The dptorch command. It imports little until the arguments have been checked."""

import atexit
import errno
import gc
import os
import sys
from collections.abc import Sequence
from contextlib import suppress
from importlib import import_module

from dptorch import __version__
from dptorch.cli.arguments import command_and_request, parse_flags
from dptorch.cli.hydra.launch import world_for
from dptorch.cli.hydra.overrides import Request
from dptorch.cli.manual import USAGE, key_reference
from dptorch.errors import InputError, Interrupted, RunError
from dptorch.tasks.world import require_a_launcher
from dptorch.training.reports.terminal import write


def program() -> int:
    """``main``, in a process of its own. Searching torch's objects for cycles would add a third to a short run."""
    gc.set_threshold(*gc.get_threshold()[:2], 1000)
    atexit.register(gc.freeze)
    return main()


def main(arguments: Sequence[str] | None = None) -> int:
    """0 for success, 1 for a failed run or a refuted ε, and 2 for a mistake in the input."""
    try:
        return _dispatch(list(sys.argv[1:] if arguments is None else arguments))
    except InputError as error:
        return _fail(f"error: {error}", 2)
    except Interrupted as error:
        return _fail(str(error), 128 + error.signal)
    except RunError as error:
        return _fail(f"failed: {error}", 1)
    except KeyboardInterrupt:
        return _fail("stopped", 130)
    except OSError as error:
        return _fail(f"failed: {_cause(error)}", 1)
    except MemoryError as error:
        return _fail(f"failed: {str(error) or 'out of memory'}", 1)


def _cause(error: OSError) -> str:
    if not (error.filename and error.strerror):
        return str(error)
    is_full = error.errno in (errno.ENOSPC, errno.EFBIG, errno.EDQUOT)
    return f"{error.filename}: {error.strerror}." + " Free some space; a run then continues with resume=true." * is_full


def _fail(message: str, status: int) -> int:
    ranked = os.environ.get("WORLD_SIZE", "1") != "1"
    write(f"dptorch{f' [rank {_rank()}]' if ranked else ''}: {message}", sys.stderr)
    if ranked:  # closing links to a frozen peer would hang
        with suppress(OSError):
            sys.stdout.flush()
        os._exit(status)
    return status


def _rank() -> str:
    return os.environ.get("RANK", "0")


def _dispatch(arguments: list[str]) -> int:
    flags = parse_flags(arguments)
    if not arguments or flags.help or "help" in flags.words:
        write(USAGE)
        return 0
    if flags.version:
        write(f"dptorch {__version__}")
        return 0
    world = world_for(flags.words, Request((), flags.config_dir, flags.config_path, flags.config_name))
    with world.together():
        command, request = command_and_request(flags, world.ranks)
    if command == "keys":
        write(key_reference())
        return 0
    if flags.cfg or flags.info:
        from dptorch.cli.commands.show import show_config, show_info

        return show_info(request, flags.info) if flags.info else show_config(request, flags.cfg, flags.package)
    if command in ("run", "compare", "sweep"):
        require_a_launcher()
    return getattr(import_module(f"dptorch.cli.commands.{command}"), f"{command}_command")(request, world)
