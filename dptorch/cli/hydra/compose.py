"""From what a user typed to a checked ``Config``.

Hydra composes the groups and the overrides. If no algorithm is named, one is then chosen from those settings, by the
same function that ``fit`` uses. Last come the defaults of that algorithm's keys, and any tuning that a preset holds for
it.
"""

from collections.abc import Collection
from pathlib import Path

from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf, open_dict

from dptorch.autotune.algorithm_choice import choose_algorithm
from dptorch.autotune.key_defaults import with_key_defaults
from dptorch.cli.hydra.app import App, hydra_app
from dptorch.cli.hydra.overrides import Request
from dptorch.cli.hydra.presets import apply_tuning, replace_a_presets_budget
from dptorch.config.algorithms import algorithm_class, checked_algorithm_keys
from dptorch.config.groups import Tree
from dptorch.config.keys import BUDGETS, Algorithm, Config
from dptorch.config.objects import IN_MEMORY
from dptorch.config.regression import settle_inference
from dptorch.config.stored import stored_tree
from dptorch.config.validation import to_config
from dptorch.errors import InputError
from dptorch.optim.base.keys import keys_of

_IMPLIED_CHOICES = {
    "algorithm._target_": "algorithm=custom",
    "problem._target_": "problem=module",
    "data._target_": "data=custom",
    "topology.path": "topology=file",
    "compression._target_": "compression=custom",
}
_SECTIONS_THAT_CHOOSE = (
    "algorithm",
    "problem",
    "privacy",
    "faults",
    "compression",
    "byzantine",
    "topology",
    "batch_size",
    "inference",
)
_COMMANDS_WITH_A_LEDGER = ("run", "compare", "ledger")
_WHY_NOT_CHARGED = {
    "audit": "it repeats a run thousands of times, so it is for public or made-up records",
    "leak": "it shows the records themselves, so it is for public or made-up ones",
    "schema": "it reads rows as they are, so they must be public or made up",
}
_HYDRA_KEYS_OF_ONE_RUN = (
    "hydra.run.dir",
    "hydra.searchpath",
    "hydra.mode",
    "hydra.job.name",
    "hydra.job.chdir",
    "hydra.job.config.",
    "hydra.output_subdir",
    "hydra/job_logging",
    "hydra/hydra_logging",
)


def compose(request: Request, number: int | None = None) -> Config:
    """Return the settings that a request stands for. ``number`` is the run's place in a sweep."""
    sweeping = number is not None
    with hydra_app(request) as app:
        node = _with_every_group(app, request, number)
        _require_usable_hydra(node, request, sweeping)
        stored = _run_to_continue(node, request, sweeping)
        if stored is None:
            return _settle(node, request, app, sweeping)
    with hydra_app(request, stored) as app:
        return _settle(app.compose(request, number=number or 0), request, app, sweeping, stored)


def _with_every_group(app: App, request: Request, number: int | None) -> DictConfig:
    """Compose the request, with the groups that its keys imply, and with an algorithm."""
    implied = [choice for key, choice in _IMPLIED_CHOICES.items() if request.text(key) not in (None, "null")]
    request = request.only(()).plus(*implied, *request.overrides)
    node = app.compose(request, number=number or 0)
    more = []
    if node.data.path and node.data.name == "synthetic" and "data" not in request.keys:
        more.append("data=file")
    if node.hydra.runtime.choices.get("algorithm") == "auto":
        if node.algorithm._target_:  # a config file names a class of the user's
            more.append("algorithm=custom")
        else:
            name = choose_algorithm(_settings_that_choose(node, request, sweeping=number is not None))
            more += [f"algorithm={name}", "algorithm.picked=true"]
    return app.compose(request.plus(*more), number=number or 0) if more else node


def _settings_that_choose(node: DictConfig, request: Request, sweeping: bool) -> Config:
    """Return the part of the settings on which the algorithm depends. The rest may interpolate the algorithm's keys."""
    with open_dict(node):
        apply_tuning(node, replace_a_presets_budget(node, request.keys))
    config = to_config({name: _resolved(node, name) for name in _SECTIONS_THAT_CHOOSE})
    if node.resume is True:
        config.resume = True
        config.out = output_folder(node, sweeping)
    return config


def _require_usable_hydra(node: DictConfig, request: Request, sweeping: bool) -> None:
    """Raise an error for a key of Hydra's own that a run cannot honour."""
    hydra = node.hydra
    if hydra.job.chdir:
        raise InputError("hydra.job.chdir=true would lose the files that relative paths name. Leave it out.")
    if hydra.output_subdir or "file" in (hydra.job_logging.get("handlers") or {}):
        raise InputError("A run keeps its own config and logs. Leave hydra.output_subdir and hydra/job_logging out.")
    if sweeping:
        return
    idle = [key for key in request.keys if key.startswith("hydra") and not key.startswith(_HYDRA_KEYS_OF_ONE_RUN)]
    idle += [f"hydra.{key}" for key in ("callbacks", "job.env_set") if OmegaConf.select(hydra, key)]
    if hydra.mode == RunMode.MULTIRUN:
        idle.append("hydra.mode")
    if idle:
        raise InputError(f"{idle[0]} acts only in a sweep. Add --multirun, or leave it out.")


def output_folder(node: DictConfig, sweeping: bool) -> str | None:
    """Return ``out``, for which Hydra's own key may stand."""
    mode = "sweep" if sweeping else "run"
    ours = node.out
    hydras = node.hydra[mode].dir
    if ours and hydras and ours != hydras:
        raise InputError(f"out and hydra.{mode}.dir name the same thing. Give one of them.")
    if ours or hydras:
        return str(ours or hydras)
    if sweeping and node.hydra.run.dir:
        raise InputError("hydra.run.dir is for one run. For a sweep, give out or hydra.sweep.dir.")
    return None


def _run_to_continue(node: DictConfig, request: Request, sweeping: bool) -> Tree | None:
    """Return the stored config, if the request resumes a run and leaves the choice of groups to it."""
    if node.resume is not True:
        return None
    out = output_folder(node, sweeping)
    if not out:
        raise InputError("resume=true needs the folder of the run to continue. Add out=DIR.")
    folder = Path(out).expanduser()
    if (folder / "config.yaml").exists():
        chooses_groups = request.config_name or any(map(request.is_group, request.keys))
        return None if chooses_groups else stored_tree(folder)
    has_no_settings = set(request.keys) <= {"resume", "out", "hydra.run.dir"}
    if has_no_settings and not (request.config_name or request.config_path or sweeping):
        raise InputError(f"There is no run to resume in {out}. Check out, or give the run's settings too.")
    return None


def _settle(node: DictConfig, request: Request, app: App, sweeping: bool, stored: Tree | None = None) -> Config:
    """Complete a composed tree, and return it as checked settings.

    ``stored`` is the config of a run that it resumes.
    """
    _require_no_objects(node)
    with open_dict(node):
        given = replace_a_presets_budget(node, request.keys)
        _add_key_defaults_and_tuning(node, request, given)
        if "hydra.run.dir" in given and stored is not None:
            node.out = None
    config = to_config({name: _resolved(node, name) for name in map(str, node) if name not in ("hydra", "tuned")})
    config.out = output_folder(node, sweeping)
    settle_inference(config, given)
    _require_a_use_for_a_ledger(config, request.command)

    def declared_in_its_file() -> Collection[str]:
        if stored is not None:
            return [name for name, value in stored["algorithm"].items() if value is not None]
        bare = request.only(()).plus(f"algorithm={node.hydra.runtime.choices.algorithm}")
        return list(app.compose(bare).algorithm)

    config.algorithm.settings = checked_algorithm_keys(config, given, declared_in_its_file)
    return config


def _require_a_use_for_a_ledger(config: Config, command: str) -> None:
    """Raise an error if a key or a config file names a ledger for a command that would not charge it."""
    if config.privacy.ledger is None or command in _COMMANDS_WITH_A_LEDGER:
        return
    reason = _WHY_NOT_CHARGED.get(command, "it makes no private release")
    raise InputError(f"{command} cannot be charged to a ledger: {reason}. Give it privacy.ledger=null.")


def _require_no_objects(node: DictConfig) -> None:
    """Raise an error for the config of a run that ``fit`` was given objects for, unless keys now take their place."""
    if IN_MEMORY in str(OmegaConf.to_container(node)) or node.data.name == "memory":
        raise InputError(
            "These are the settings of a run that dptorch.fit began on objects in memory, which no command can see. "
            "To continue it, call fit again, with resume=True."
        )


def _add_key_defaults_and_tuning(node: DictConfig, request: Request, given: Collection[str]) -> None:
    """Fill in the algorithm's unset keys.

    They go into the tree, where interpolations and a preset's tuning read them.
    """
    kind = algorithm_class(Config(algorithm=Algorithm(_target_=node.algorithm._target_)))
    keys = keys_of(kind)
    removed = {override.key for override in request.overrides if override.prefix == "~"}
    unset = [name for name in keys if name not in list(node.algorithm) or f"algorithm.{name}" in removed]
    for name in unset:
        node.algorithm[name] = keys[name].default
    tuned = apply_tuning(node, given)

    # Some defaults depend on the budget and the learning rate, which the tuning may have set.
    unset = [name for name in unset if f"algorithm.{name}" not in tuned]
    defaults = with_key_defaults(
        kind,
        {name: node.algorithm[name] for name in keys if name not in unset},
        has_budget=any(node.privacy.get(name) is not None for name in BUDGETS),
        has_byzantine_agents=bool(node.byzantine.agents),
        has_step="lr" in (node.algorithm.get("args") or {}),
    )
    for name in unset:
        node.algorithm[name] = defaults[name]


def _resolved(node: DictConfig, name: str) -> object:
    value = node[name]
    if OmegaConf.is_config(value):
        return OmegaConf.to_container(value, resolve=True, throw_on_missing=True)
    return value
