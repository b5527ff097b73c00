"""This module builds Hydra's primary config: conf/config.yaml, with a user's --config-name laid over it."""

from functools import cache
from pathlib import Path
from typing import Any

from omegaconf import DictConfig, OmegaConf

from dptorch.cli.hydra.overrides import Request
from dptorch.config.groups import GROUPS, Tree, conf_folder, read_tree
from dptorch.config.keys import FIELDS
from dptorch.errors import InputError

SCHEMA = "dptorch_schema"


@cache
def schema() -> DictConfig:
    """Return a config with every key at its default.

    The algorithm's own keys and all ``args`` may be added to it without Hydra's plus sign.
    """
    hydra = {"output_subdir": None, "run": {"dir": ""}, "sweep": {"dir": ""}}
    node = OmegaConf.create({"tuned": [], "hydra": hydra})
    for name, key in FIELDS.items():
        OmegaConf.update(node, name, key.default)
    for section in (node.algorithm, node.problem.args, node.data.args, node.faults.args, node.compression.args):
        OmegaConf.set_struct(section, False)
    return node


def primary_config(request: Request) -> Tree:
    """Return the user's primary config, completed with dptorch's default groups, or else conf/config.yaml.

    The user's file may choose from a group in its defaults list, as ``algorithm: dgd``, or as
    ``algorithm: {name: dgd}``.
    """
    shipped = read_tree(conf_folder() / "config.yaml")
    user_file = _find_user_file(request)
    if user_file is None:
        return shipped
    user_tree = read_tree(user_file)
    user_tree.pop("format", None)  # so that a run's config.yaml serves too

    choices: dict[str, str | None] = {}
    for entry in shipped["defaults"]:
        if isinstance(entry, dict):
            choices.update(entry)
    for group in GROUPS:
        section = user_tree.get(group)
        if isinstance(section, str):
            choices[group] = user_tree.pop(group)
        elif isinstance(section, dict) and section.get("name") in request.options(group):
            choices[group] = section["name"]
    return user_tree | {"defaults": _defaults_list(user_tree.get("defaults") or [], choices)}


def _defaults_list(user_entries: list[Any], choices: dict[str, str | None]) -> list[Any]:
    """Return the user's defaults list, after the schema and the ``choices`` for the groups that it leaves out.

    An experiment comes after the user's file, so that its values win. Hydra wants ``override`` entries last.
    """
    plain_entries = []
    override_entries = []
    for entry in user_entries:
        key = str(next(iter(entry), "")) if isinstance(entry, dict) else ""
        is_override = key.startswith("override ")
        group = key.removeprefix("override ").lstrip("/")
        if is_override and group in GROUPS:
            choices[group] = entry[key]
        elif is_override:
            override_entries.append(entry)
        elif entry not in ("config", SCHEMA):
            choices.pop(group, None)
            plain_entries.append(entry)
    if "_self_" not in plain_entries:
        plain_entries.append("_self_")
    if "experiment" in choices:
        plain_entries.append({"experiment": choices.pop("experiment")})
    group_entries = [{group: choice} for group, choice in choices.items()]
    return [SCHEMA, *group_entries, *plain_entries, *override_entries]


def _find_user_file(request: Request) -> Path | None:
    """Return the primary config file that the flags name, or None if dptorch's own is to be used."""
    if not (request.config_name or request.config_path):
        return None
    stem = (request.config_name or "config").removesuffix(".yaml")
    name = f"{stem}.yaml"
    folders = [Path(folder).expanduser() for folder in (request.config_path, request.config_dir) if folder]
    if not folders:
        folders = [Path()]
    for folder in folders:
        if (folder / name).is_file():
            return folder / name
    if name == "config.yaml":
        return None
    searched = " or ".join(map(str, folders))
    raise InputError(f"There is no {name} in {searched}. Check --config-name and --config-dir.")
