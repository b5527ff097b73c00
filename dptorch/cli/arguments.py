"""This module splits the command line into a command, Hydra's flags and overrides."""

from argparse import ArgumentParser, Namespace
from collections.abc import Sequence
from dataclasses import replace
from typing import NoReturn

from dptorch.cli.hydra.overrides import Request
from dptorch.errors import InputError, require_choice

COMMANDS = ("run", "compare", "leak", "audit", "budget", "ledger", "predict", "schema", "certificate", "keys")
_MULTI_PROCESS_COMMANDS = ("run", "compare", "keys")
_INFO_TOPICS = ("all", "config", "defaults", "defaults-tree", "plugins", "searchpath")


class _Parser(ArgumentParser):
    """This parser raises an ``InputError`` where argparse would print its usage and exit."""

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message[0].upper()}{message[1:]}. See dptorch --help.")


def parse_flags(arguments: Sequence[str]) -> Namespace:
    """Return Hydra's flags, with the other arguments (the command and the overrides) as ``words``."""
    parser = _Parser(add_help=False, allow_abbrev=False)
    parser.add_argument("words", nargs="*")
    parser.add_argument("--help", "-h", "--hydra-help", action="store_true")
    parser.add_argument("--version", action="store_true")
    parser.add_argument("--multirun", "-m", action="store_true")
    parser.add_argument("--run", "-r", action="store_true")
    parser.add_argument("--resolve", action="store_true")
    parser.add_argument("--config-dir", "-cd")
    parser.add_argument("--config-path", "-cp")
    parser.add_argument("--config-name", "-cn")
    parser.add_argument("--package", "-p")
    parser.add_argument("--cfg", "-c", choices=("job", "hydra", "all"))
    parser.add_argument("--info", "-i", nargs="?", const="all", choices=_INFO_TOPICS)
    parser.add_argument("--local-rank", "--local_rank")  # torch.distributed.launch passes it
    return parser.parse_intermixed_args(arguments)


def empty_request(flags: Namespace) -> Request:
    """Return a request with no overrides, which looks for config files where the flags say."""
    return Request(config_dir=flags.config_dir, config_path=flags.config_path, config_name=flags.config_name)


def command_and_request(flags: Namespace, ranks: int) -> tuple[str, Request]:
    """Return the command's name and its checked request. With --multirun, the name is "sweep"."""
    command, overrides = _split_command(flags.words)
    require_choice("The command", command, COMMANDS)
    request = replace(empty_request(flags), command=command).plus(*overrides).checked()
    _require_compatible_flags(flags, command)
    if ranks > 1 and command not in _MULTI_PROCESS_COMMANDS:
        raise InputError(f"{command} runs in one process. Launch it without torchrun.")

    shows_one_config = flags.cfg or flags.info
    if command != "compare" or shows_one_config:
        request = request.for_one_algorithm()
    if flags.multirun:
        return "sweep", request
    return command, request


def _split_command(words: list[str]) -> tuple[str, list[str]]:
    """Return the command and the overrides. The command is "run" unless the first word names another."""
    if not words or "=" in words[0] or words[0].startswith("~"):
        return "run", words
    return words[0], words[1:]


def _require_compatible_flags(flags: Namespace, command: str) -> None:
    """Raise an error unless the flags go with each other and with the command."""
    modes = [mode for mode in (flags.run, flags.multirun, flags.cfg, flags.info) if mode]
    if len(modes) > 1:
        raise InputError("Give only one of --run, --multirun, --cfg and --info.")
    if (flags.package or flags.resolve) and not flags.cfg:
        raise InputError("--package and --resolve go with --cfg.")
    if flags.multirun and command != "run":
        raise InputError("--multirun goes with run. For compare, give a list as budgets=[a,b].")
