"""The command line, in Hydra's terms: a command, flags and overrides."""

from argparse import ArgumentParser, Namespace
from collections.abc import Sequence
from typing import NoReturn

from dptorch.cli.hydra.overrides import Request
from dptorch.errors import InputError, require_choice

COMMANDS = ("run", "compare", "leak", "audit", "budget", "predict", "schema", "certificate", "keys")
_TOPICS = ("all", "config", "defaults", "defaults-tree", "plugins", "searchpath")


class _Parser(ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message[0].upper()}{message[1:]}. See dptorch --help.")


def parse_flags(arguments: Sequence[str]) -> Namespace:
    parser = _Parser(add_help=False, allow_abbrev=False)
    parser.add_argument("words", nargs="*")
    for names in (
        ("--help", "-h", "--hydra-help"),
        ("--version",),
        ("--multirun", "-m"),
        ("--run", "-r"),
        ("--resolve",),
    ):
        parser.add_argument(*names, action="store_true")
    for names in (("--config-dir", "-cd"), ("--config-path", "-cp"), ("--config-name", "-cn"), ("--package", "-p")):
        parser.add_argument(*names)
    parser.add_argument("--cfg", "-c", choices=("job", "hydra", "all"))
    parser.add_argument("--info", "-i", nargs="?", const="all", choices=_TOPICS)
    parser.add_argument("--local-rank", "--local_rank")  # from torch.distributed.launch
    return parser.parse_intermixed_args(arguments)


def command_and_request(flags: Namespace, ranks: int) -> tuple[str, Request]:
    words = list(flags.words)
    command = "run" if not words or "=" in words[0] or words[0].startswith("~") else words.pop(0)
    require_choice("The command", command, COMMANDS)
    request = Request((), flags.config_dir, flags.config_path, flags.config_name).plus(*words).checked()
    if flags.multirun + flags.run + bool(flags.cfg) + bool(flags.info) > 1:
        raise InputError("Give only one of --run, --multirun, --cfg and --info.")
    if (flags.package or flags.resolve) and not flags.cfg:
        raise InputError("--package and --resolve go with --cfg.")
    if flags.multirun and command != "run":
        raise InputError("--multirun goes with run. For compare, give a list as budgets=[a,b].")
    if ranks > 1 and command not in ("run", "compare", "keys"):
        raise InputError(f"{command} runs in one process. Launch it without torchrun.")
    shows_one_config = flags.cfg or flags.info
    if command != "compare" or shows_one_config:
        request = request.for_one_algorithm()
    return "sweep" if flags.multirun else command, request
