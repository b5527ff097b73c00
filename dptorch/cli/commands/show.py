"""--cfg and --info: print the config, and run nothing."""

from omegaconf import OmegaConf
from yaml import safe_dump

from dptorch.cli.hydra.app import hydra_app
from dptorch.cli.hydra.compose import compose
from dptorch.cli.hydra.overrides import Request
from dptorch.config.stored import config_tree
from dptorch.errors import InputError
from dptorch.training.reports.terminal import write


def show_config(request: Request, part: str, package: str | None) -> int:
    """The job's part is what a run would use: resolved, and with a preset's tuning applied."""
    tree: object = {
        **(_hydra_part(request) if part != "job" else {}),
        **(_job_part(request) if part != "hydra" else {}),
    }
    for name in package.split(".") if package and package != "_global_" else ():
        if not isinstance(tree, dict) or name not in tree:
            raise InputError(f"The config has no {package}. Check --package.")
        tree = tree[name]
    write(safe_dump(tree, sort_keys=False, allow_unicode=True).removesuffix("...\n").removesuffix("\n"))
    return 0


def _job_part(request: Request) -> dict[str, object]:
    return config_tree(compose(request, number=0 if any(key.startswith("hydra/") for key in request.keys) else None))


def _hydra_part(request: Request) -> dict[str, object]:
    with hydra_app(request) as app:
        hydra = app.hydra.get_sanitized_hydra_cfg(app.compose(request)).hydra
        return {"hydra": OmegaConf.to_container(hydra, enum_to_str=True)}


def show_info(request: Request, topic: str) -> int:
    with hydra_app(request) as app:
        app.show_info(topic)
    return 0
