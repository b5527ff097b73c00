"""A run's config.yaml, which holds every key with the value that the run used."""

from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from yaml import safe_dump

from dptorch.config.groups import Tree, read_tree
from dptorch.config.keys import Config
from dptorch.config.objects import Objects
from dptorch.config.validation import to_config
from dptorch.errors import InputError

FORMAT = 1
_INTERPOLATION = "${"
_ESCAPED_INTERPOLATION = r"\${"  # so that Hydra takes a user's text as it is when it reads the file again


def config_tree(config: Config) -> Tree:
    """Return the settings as nested dictionaries of plain values."""
    algorithm = replace(config.algorithm, args=plain(config.algorithm.args), settings=plain(config.algorithm.settings))
    problem = replace(config.problem, args=plain(config.problem.args))
    tree = asdict(replace(config, algorithm=algorithm, problem=problem, objects=Objects()))
    del tree["objects"]
    tree["algorithm"].update(tree["algorithm"].pop("settings"))
    return tree


def plain(value: Any) -> Any:
    """Return ``value`` in the types of YAML and JSON. A Python object that has no such form is named by its type."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, dict):
        return {name: plain(entry) for name, entry in value.items()}
    if isinstance(value, list | tuple):
        return [plain(entry) for entry in value]
    if value is None or isinstance(value, bool | int | float | str):
        return value
    return f"<{getattr(value, '__qualname__', type(value).__qualname__)}>"


def config_text(config: Config) -> str:
    """Return the text of config.yaml."""
    text = safe_dump({"format": FORMAT, **config_tree(config)}, sort_keys=False, allow_unicode=True)
    return text.replace(_INTERPOLATION, _ESCAPED_INTERPOLATION)


def stored_tree(folder: Path) -> Tree:
    """Read the config.yaml of the run in ``folder``."""
    path = folder / "config.yaml"
    tree = read_tree(path)
    version = tree.pop("format", None)
    if version != FORMAT:
        raise InputError(f"{path} has format {version}, and this version of dptorch reads {FORMAT}.")
    return tree


def load_config(folder: Path) -> Config:
    """Return the settings of the run in ``folder``. This imports nothing that the file names."""
    return to_config(stored_tree(folder))
