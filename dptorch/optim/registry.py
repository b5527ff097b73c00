"""This registry lists the algorithms that ship with dptorch: one for each file in conf/algorithm that names a class."""

from functools import cache
from importlib.resources import files
from pkgutil import resolve_name
from typing import TYPE_CHECKING

import yaml

if TYPE_CHECKING:
    from dptorch.optim.base.optimizer import AgentOptimizer


@cache
def shipped_algorithms() -> "dict[str, type[AgentOptimizer]]":
    """Return the shipped algorithms' classes by name, in alphabetical order."""
    paths = sorted(files("dptorch.conf").joinpath("algorithm").iterdir(), key=lambda path: path.name)
    entries = [yaml.safe_load(path.read_text(encoding="utf-8")) for path in paths if path.name.endswith(".yaml")]
    return {entry["name"]: resolve_name(entry["_target_"]) for entry in entries if entry["_target_"]}
