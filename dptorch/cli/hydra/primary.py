"""The primary config that Hydra starts from: conf/config.yaml, with a user's --config-name laid over it."""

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
    """Every key at its default. The algorithm's own keys and all ``args`` may be added without a plus."""
    node = OmegaConf.create({"tuned": [], "hydra": {"output_subdir": None, "run": {"dir": ""}, "sweep": {"dir": ""}}})
    for name, key in FIELDS.items():
        OmegaConf.update(node, name, key.default)
    for section in (node.algorithm, node.problem.args, node.data.args, node.faults.args, node.compression.args):
        OmegaConf.set_struct(section, False)
    return node


def primary(request: Request) -> Tree:
    ours, file = read_tree(conf_folder() / "config.yaml"), _own_file(request)
    if file is None:
        return ours
    own = read_tree(file)
    own.pop("format", None)  # a run's config.yaml serves too
    choices = {
        group: choice for entry in ours["defaults"] if isinstance(entry, dict) for group, choice in entry.items()
    }
    for group in GROUPS:
        if isinstance(own.get(group), str):
            choices[group] = own.pop(group)
        elif isinstance(own.get(group), dict) and own[group].get("name") in request.options(group):
            choices[group] = own[group]["name"]
    return own | {"defaults": _defaults_list(own.get("defaults") or [], choices)}


def _defaults_list(own: list[Any], choices: dict[str, str | None]) -> list[Any]:
    """The user's list, after the schema and our choice of each group that it leaves out."""
    listed, overriding = [], []
    for entry in own:
        key = str(next(iter(entry), "")) if isinstance(entry, dict) else ""
        group = key.removeprefix("override ").lstrip("/")
        if group in GROUPS and key.startswith("override "):
            choices[group] = entry[key]
        elif key.startswith("override "):
            overriding.append(entry)
        elif entry not in ("config", SCHEMA):
            choices.pop(group, None)
            listed.append(entry)
    first = [{group: choice} for group, choice in choices.items() if group != "experiment"]
    last = [{group: choice} for group, choice in choices.items() if group == "experiment"]
    return [SCHEMA, *first, *listed, *([] if "_self_" in listed else ["_self_"]), *last, *overriding]


def _own_file(request: Request) -> Path | None:
    if not (request.config_name or request.config_path):
        return None
    name = f"{(request.config_name or 'config').removesuffix('.yaml')}.yaml"
    folders = [Path(folder).expanduser() for folder in (request.config_path, request.config_dir) if folder] or [Path()]
    found = next((folder / name for folder in folders if (folder / name).is_file()), None)
    if found is None and name != "config.yaml":
        raise InputError(
            f"There is no {name} in {' or '.join(map(str, folders))}. Check --config-name and --config-dir."
        )
    return found
