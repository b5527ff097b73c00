"""The flags --cfg and --info print the config, and run nothing."""

from omegaconf import OmegaConf
from yaml import safe_dump

from dptorch.cli.hydra.app import hydra_app
from dptorch.cli.hydra.compose import compose
from dptorch.cli.hydra.overrides import Request
from dptorch.config.stored import config_tree
from dptorch.errors import InputError
from dptorch.training.reports.terminal import write


def show_config(request: Request, part: str, package: str | None) -> int:
    """Print the config as YAML, for --cfg.

    ``part`` is "job", "hydra" or "all", and ``package`` is the dotted key of the only section to print.
    """
    tree: dict[str, object] = {}
    if part in ("hydra", "all"):
        tree.update(_hydra_part(request))
    if part in ("job", "all"):
        tree.update(_job_part(request))
    text = safe_dump(_select(tree, package), sort_keys=False, allow_unicode=True)
    text = text.removesuffix("...\n")  # YAML ends a lone scalar with this marker
    write(text.removesuffix("\n"))
    return 0


def show_info(request: Request, topic: str) -> int:
    """Print what Hydra knows on a topic, for --info."""
    with hydra_app(request) as app:
        app.show_info(topic)
    return 0


def _job_part(request: Request) -> dict[str, object]:
    """Return the settings that a run would use: resolved, and with a preset's tuning applied."""
    may_choose_sweep_plugin = any(key.startswith("hydra/") for key in request.keys)
    number = 0 if may_choose_sweep_plugin else None  # only a run of a sweep may name a launcher or a sweeper
    return config_tree(compose(request, number))


def _hydra_part(request: Request) -> dict[str, object]:
    """Return Hydra's own settings."""
    with hydra_app(request) as app:
        hydra = app.hydra.get_sanitized_hydra_cfg(app.compose(request)).hydra
        return {"hydra": OmegaConf.to_container(hydra, enum_to_str=True)}


def _select(tree: object, package: str | None) -> object:
    """Return the section or value at a dotted key, or the whole tree if there is no key."""
    if not package or package == "_global_":
        return tree
    for name in package.split("."):
        if not isinstance(tree, dict) or name not in tree:
            raise InputError(f"The config has no {package}. Check --package.")
        tree = tree[name]
    return tree
