"""The named choices in conf/, such as problem=lasso, read without Hydra."""

from copy import deepcopy
from difflib import get_close_matches
from functools import cache
from importlib.resources import files
from pathlib import Path
from typing import Any

import yaml

from dptorch.errors import InputError

Tree = dict[str, Any]
"""Settings as nested dictionaries, the way a YAML file holds them."""

GROUPS = ("algorithm", "problem", "data", "topology", "compression", "experiment")
_SETS_GLOBAL_KEYS = "# @package _global_"  # Hydra's mark for a file that also sets keys outside its own group


def conf_folder() -> Path:
    """Return the folder of the config files that ship with dptorch."""
    return Path(str(files("dptorch.conf")))


@cache
def choices_of(group: str) -> tuple[str, ...]:
    """Return the names that a group ships with."""
    return tuple(sorted(file.stem for file in (conf_folder() / group).glob("*.yaml")))


def named_choice(group: str, name: str) -> Tree:
    """Return the settings that ``group=name`` stands for, from the top of the tree down."""
    known = choices_of(group)
    if name not in known:
        close = get_close_matches(name, known, 1)
        hint = f"Did you mean {close[0]}? " if close else ""
        raise InputError(f"Unknown {group} {name!r}. {hint}Choose from: {', '.join(known)}.")
    return deepcopy(_read_choice(group, name))


@cache
def _read_choice(group: str, name: str) -> Tree:
    path = conf_folder() / group / f"{name}.yaml"
    if path.read_text(encoding="utf-8").startswith(_SETS_GLOBAL_KEYS):
        return read_tree(path)
    return {group: read_tree(path)}


def read_tree(path: Path) -> Tree:
    """Read a YAML file of settings."""
    try:
        tree = yaml.safe_load(path.read_bytes()) or {}
    except (yaml.YAMLError, OSError) as error:
        raise InputError(f"Cannot read the config {path}: {' '.join(str(error).split())[:300]}") from error
    if not isinstance(tree, dict):
        raise InputError(f"{path} must hold keys with their values.")
    return tree
