"""This is the entry point of the dptorch command. It imports nothing heavy until the arguments have been checked."""

import atexit
import errno
import gc
import os
import signal
import sys
from collections.abc import Sequence
from contextlib import suppress
from importlib import import_module

from dptorch import __version__
from dptorch.cli.arguments import command_and_request, empty_request, parse_flags
from dptorch.cli.hydra.launch import world_for
from dptorch.cli.manual import USAGE, key_reference
from dptorch.errors import InputError, Interrupted, RunError
from dptorch.tasks.world import require_a_launcher
from dptorch.training.reports.terminal import write

_FAILED = 1
_BAD_INPUT = 2
_SIGNAL_OFFSET = 128  # a shell reports a process that signal n ended as 128 + n
_DISK_FULL_ERRORS = (errno.ENOSPC, errno.EFBIG, errno.EDQUOT)
_FULL_COLLECTION_THRESHOLD = 1000  # Python's default is 10
_TRAINING_COMMANDS = ("run", "compare", "sweep")


def program() -> int:
    """Run ``main`` as the whole program, with the garbage collector tuned for it.

    Searching torch's objects for cycles would add a third to a short run. So full collections are made rare, and the
    one at exit is skipped.
    """
    young_threshold, middle_threshold, _ = gc.get_threshold()
    gc.set_threshold(young_threshold, middle_threshold, _FULL_COLLECTION_THRESHOLD)
    atexit.register(gc.freeze)
    return main()


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, by default the one in ``sys.argv``, and return its exit status.

    The status is 0 for success, 1 for a failed run or a refuted ε, 2 for a mistake in the input, and 128 plus the
    signal's number after an interruption.
    """
    if arguments is None:
        arguments = sys.argv[1:]
    try:
        return _dispatch(list(arguments))
    except InputError as error:
        return _fail(f"error: {error}", _BAD_INPUT)
    except Interrupted as error:
        return _fail(str(error), _SIGNAL_OFFSET + error.signal)
    except RunError as error:
        return _fail(f"failed: {error}", _FAILED)
    except KeyboardInterrupt:
        return _fail("stopped", _SIGNAL_OFFSET + signal.SIGINT)
    except OSError as error:
        return _fail(f"failed: {_describe_os_error(error)}", _FAILED)
    except MemoryError as error:
        return _fail(f"failed: {str(error) or 'out of memory'}", _FAILED)


def _dispatch(arguments: list[str]) -> int:
    """Check the arguments, and only then import and run the command that they name."""
    flags = parse_flags(arguments)
    if not arguments or flags.help or "help" in flags.words:
        write(USAGE)
        return 0
    if flags.version:
        write(f"dptorch {__version__}")
        return 0

    world = world_for(flags.words, empty_request(flags))
    with world.together():
        command, request = command_and_request(flags, world.ranks)
    if command == "keys":
        write(key_reference())
        return 0
    if flags.cfg or flags.info:
        from dptorch.cli.commands.show import show_config, show_info

        if flags.info:
            return show_info(request, flags.info)
        return show_config(request, flags.cfg, flags.package)

    if command in _TRAINING_COMMANDS:
        require_a_launcher()
    module = import_module(f"dptorch.cli.commands.{command}")
    run_command = getattr(module, f"{command}_command")
    return run_command(request, world)


def _describe_os_error(error: OSError) -> str:
    """Return the file and the cause of an error, with the remedy if the disk is full."""
    if not (error.filename and error.strerror):
        return str(error)
    description = f"{error.filename}: {error.strerror}."
    if error.errno in _DISK_FULL_ERRORS:
        description += " Free some space; a run then continues with resume=true."
    return description


def _fail(message: str, status: int) -> int:
    """Print an error message and return ``status``. One of several ranks exits with that status at once."""
    if os.environ.get("WORLD_SIZE", "1") == "1":
        write(f"dptorch: {message}", sys.stderr)
        return status
    rank = os.environ.get("RANK", "0")
    write(f"dptorch [rank {rank}]: {message}", sys.stderr)
    with suppress(OSError):
        sys.stdout.flush()
    os._exit(status)  # an orderly exit closes the connections, which would hang if a peer is frozen
