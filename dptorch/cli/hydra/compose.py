"""From a request to a checked Config: Hydra's groups and overrides, then the class's defaults and a preset's tuning."""

from collections.abc import Collection
from pathlib import Path

from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf, open_dict

from dptorch.cli.hydra.app import App, hydra_app
from dptorch.cli.hydra.overrides import Request
from dptorch.cli.hydra.primary import Tree
from dptorch.config.algorithms import class_keys, own_settings
from dptorch.config.keys import BUDGETS, Config
from dptorch.config.stored import stored_tree
from dptorch.config.validation import to_config
from dptorch.errors import InputError

_IMPLIED = {
    "algorithm._target_": "algorithm=custom",
    "problem._target_": "problem=module",
    "data._target_": "data=custom",
    "topology.path": "topology=file",
    "compression._target_": "compression=custom",
}
_FOR_MODULES = "algorithm=dgd"
_BUDGET_KEYS = {f"privacy.{name}" for name in BUDGETS}
_FOR_ONE_RUN = (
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
    """``number`` is the run's place in a sweep."""
    with hydra_app(request) as app:
        node = _with_implied_groups(app, request, number or 0)
        _require_usable_hydra(node, request, sweeping=number is not None)
        stored = _run_to_continue(node, request, sweeping=number is not None)
        if stored is None:
            return _settle(node, request, app, sweeping=number is not None)
    with hydra_app(request, stored) as app:
        return _settle(app.compose(request, number=number or 0), request, app, number is not None, stored)


def _with_implied_groups(app: App, request: Request, number: int) -> DictConfig:
    """A key such as data.path selects the group that reads it."""
    implied = [choice for key, choice in _IMPLIED.items() if request.text(key) not in (None, "null")]
    request = request.only(()).plus(*implied, *request.overrides)
    node = app.compose(request, number=number)
    more = []
    is_chosen = {"algorithm", "experiment"} & set(request.keys) or request.config_name or request.config_path
    needs_dgd = node.problem.family == "module" or node.byzantine.agents or node.topology.schedule == "one_peer"
    needs_dgd = needs_dgd or node.compression.name != "none" or node.faults.leave or node.faults.join
    if needs_dgd and not is_chosen:
        more.append(_FOR_MODULES)
    elif node.problem.family == "linear" and not is_chosen and any(node.privacy[name] is not None for name in BUDGETS):
        more += [_for_a_budget(node, request), "algorithm.picked=true"]
    if node.data.path and node.data.name == "synthetic" and "data" not in request.keys:
        more.append("data=file")
    return app.compose(request.plus(*more), number=number) if more else node


def _for_a_budget(node: DictConfig, request: Request) -> str:
    """Keys of an algorithm mean what they do in a gradient method."""
    is_plain = node.batch_size is None and not any(key.startswith("algorithm.") for key in request.keys)
    is_plain = is_plain and not any(node.faults.values()) and node.topology.schedule == "fixed"
    return "algorithm=dp_newton" if is_plain and node.problem.loss not in ("hinge", "absolute") else _FOR_MODULES


def _require_usable_hydra(node: DictConfig, request: Request, sweeping: bool) -> None:
    hydra = node.hydra
    if hydra.job.chdir:
        raise InputError("hydra.job.chdir=true would lose the files that relative paths name. Leave it out.")
    if hydra.output_subdir or "file" in (hydra.job_logging.get("handlers") or {}):
        raise InputError("A run keeps its own config and logs. Leave hydra.output_subdir and hydra/job_logging out.")
    if sweeping:
        return
    idle = [key for key in request.keys if key.startswith("hydra") and not key.startswith(_FOR_ONE_RUN)]
    idle += [f"hydra.{key}" for key in ("callbacks", "job.env_set") if OmegaConf.select(hydra, key)]
    if idle or hydra.mode == RunMode.MULTIRUN:
        raise InputError(f"{idle[0] if idle else 'hydra.mode'} acts only in a sweep. Add --multirun, or leave it out.")


def output_folder(node: DictConfig, sweeping: bool) -> str | None:
    """``out``, for which Hydra's own key may stand."""
    key, other = ("sweep", "run") if sweeping else ("run", "sweep")
    own, hydras = node.out, node.hydra[key].dir
    if own and hydras and own != hydras:
        raise InputError(f"out and hydra.{key}.dir name the same thing. Give one of them.")
    if not (own or hydras) and sweeping and node.hydra[other].dir:
        raise InputError("hydra.run.dir is for one run. For a sweep, give out or hydra.sweep.dir.")
    return str(own or hydras) if own or hydras else None


def _run_to_continue(node: DictConfig, request: Request, sweeping: bool) -> Tree | None:
    """The stored config, if the request resumes a run and leaves the choice of groups to it."""
    if node.resume is not True:
        return None
    out = output_folder(node, sweeping)
    if not out:
        raise InputError("resume=true needs the folder of the run to continue. Add out=DIR.")
    folder, keys = Path(out).expanduser(), set(request.keys)
    if (folder / "config.yaml").exists():
        return None if any(map(request.is_group, keys)) or request.config_name else stored_tree(folder)
    if keys <= {"resume", "out", "hydra.run.dir"} and not (request.config_name or request.config_path or sweeping):
        raise InputError(f"There is no run to resume in {out}. Check out, or give the run's settings too.")
    return None


def _settle(node: DictConfig, request: Request, app: App, sweeping: bool, stored: Tree | None = None) -> Config:
    given = set(request.keys)
    removed = {override.key for override in request.overrides if override.prefix == "~"}
    with open_dict(node):
        keys = class_keys(node.algorithm._target_)
        unset = [name for name in keys if name not in list(node.algorithm) or f"algorithm.{name}" in removed]
        for name in unset:
            node.algorithm[name] = keys[name].default
        if given & _BUDGET_KEYS:  # the user's budget replaces a preset's, of whichever kind
            _update(node, dict.fromkeys(_BUDGET_KEYS), except_for=given)
            given |= _BUDGET_KEYS
        tuned = _apply_tuning(node, given)
        if _leaves_the_step_to_us(node) or _is_guarded(node):
            for name in [name for name in unset if keys[name].tuned and f"algorithm.{name}" not in tuned]:
                node.algorithm[name] = None
        if "hydra.run.dir" in given and stored is not None:
            node.out = None
    config = to_config({name: _resolved(node, name) for name in map(str, node) if name not in ("hydra", "tuned")})
    config.out = output_folder(node, sweeping)

    def in_its_file() -> Collection[str]:
        if stored is not None:
            return [name for name, value in stored["algorithm"].items() if value is not None]
        return list(app.compose(request.only(()).plus(f"algorithm={node.hydra.runtime.choices.algorithm}")).algorithm)

    config.algorithm.settings = own_settings(config.algorithm, given, in_its_file)
    return config


def _resolved(node: DictConfig, name: str) -> object:
    value = node[name]
    return OmegaConf.to_container(value, resolve=True, throw_on_missing=True) if OmegaConf.is_config(value) else value


def _leaves_the_step_to_us(node: DictConfig) -> bool:
    has_budget = any(node.privacy.get(name) is not None for name in BUDGETS)
    return has_budget and node.algorithm.get("lr") is None and "lr" not in (node.algorithm.get("args") or {})


def _is_guarded(node: DictConfig) -> bool:
    return bool(node.byzantine.agents) or any(node.algorithm.get(name) is not None for name in ("robust", "tolerates"))


def _apply_tuning(node: DictConfig, given: Collection[str]) -> set[str]:
    """Returns the keys that the preset tunes."""
    tuned: set[str] = set()
    for entry in node.tuned:
        if not (OmegaConf.is_dict(entry) and set(entry) == {"when", "set"}):
            raise InputError("Each entry of a preset's tuned list needs when and set, and nothing else.")
        if all(_matches(OmegaConf.select(node, name), wanted) for name, wanted in entry["when"].items()):
            _update(node, dict(entry["set"].items_ex(resolve=False)), except_for=given)
            tuned |= set(entry["set"])
    return tuned


def _matches(value: object, wanted: object) -> bool:
    return value in wanted if OmegaConf.is_list(wanted) else value == wanted  # type: ignore[operator]


def _update(node: DictConfig, values: Tree, except_for: Collection[str]) -> None:
    for name, value in values.items():
        if name not in except_for:
            OmegaConf.update(node, name, value, merge=False, force_add=True)
