"""A run's config.yaml."""

from dataclasses import asdict, replace
from pathlib import Path

from yaml import safe_dump

from dptorch.cli.hydra.primary import Tree, read_tree
from dptorch.config.keys import Config
from dptorch.config.objects import Objects
from dptorch.config.validation import to_config
from dptorch.errors import InputError

FORMAT = 1


def config_tree(config: Config) -> Tree:
    tree = asdict(replace(config, objects=Objects()))
    del tree["objects"]
    tree["algorithm"].update(tree["algorithm"].pop("settings"))
    return tree


def config_text(config: Config) -> str:
    return safe_dump({"format": FORMAT, **config_tree(config)}, sort_keys=False, allow_unicode=True).replace(
        "${", r"\${"
    )


def stored_tree(folder: Path) -> Tree:
    tree = read_tree(path := folder / "config.yaml")
    if (version := tree.pop("format", None)) != FORMAT:
        raise InputError(f"{path} has format {version}, and this version of dptorch reads {FORMAT}.")
    return tree


def load_config(folder: Path) -> Config:
    """It imports nothing that the file names."""
    return to_config(stored_tree(folder))
