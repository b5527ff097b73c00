"""dptorch compare: several algorithms on the same data, graph and budget."""

import re
from dataclasses import dataclass, replace
from pathlib import Path

from dptorch.cli.hydra.compose import compose
from dptorch.cli.hydra.labels import labelled, require_all_taken, shared_with
from dptorch.cli.hydra.overrides import Request
from dptorch.config.algorithms import algorithm_class
from dptorch.config.keys import BUDGETS, Config, flat
from dptorch.errors import InputError
from dptorch.optim.base.defaults import USUAL_ROUNDS
from dptorch.tasks.world import World
from dptorch.training.reports.comparison import draw_comparison
from dptorch.training.reports.record import Result
from dptorch.training.run_folder import claimed_folder
from dptorch.training.series import Series, finished, report, require_finished, spent_together


@dataclass(frozen=True)
class _Axis:
    """The key that varies, with each value's folder. The value that the key has anyway takes the top folder, ""."""

    key: str | None
    folders: dict[str, str]


def compare_command(request: Request, world: World) -> int:
    """``LABEL:KEY`` settings reach one algorithm. A label ``NAME@TAG`` lets one algorithm appear twice."""
    with world.together():
        base = compose(request.only(o for o in request.overrides if not (o.label or o.key.startswith("algorithm."))))
        axis = _axis(base, request)
        configs = _configs(base, request, axis)
    series = Series(world)
    series.check(configs, base.privacy.has_budget or str(axis.key).removeprefix("privacy.") in BUDGETS)
    with claimed_folder(base.out, "compare", base.resume, world) as (folder, continuing):
        outcomes = [series.run(name, config, folder / name, continuing) for name, config in configs.items()]
    if world.rank == 0 and (results := finished(outcomes)):
        _draw(folder / "compare.png", base, axis, results, set(configs))
    shown = base.algorithms if "" in axis.folders.values() else None
    report(folder, outcomes, spent_together(outcomes) if base.has_own_data else [], shown)
    require_finished(outcomes)
    return 0


def _axis(base: Config, request: Request) -> _Axis:
    budget = "privacy.round_epsilon" if base.privacy.round_epsilon else "privacy.epsilon"
    if base.budgets:
        if "values" in request.keys or request.text("against") not in (None, "bytes", "null"):
            raise InputError("A comparison varies one key. Give budgets, or against with values.")
        return _Axis(budget, {repr(epsilon): f"epsilon_{epsilon:g}" for epsilon in base.budgets})
    if base.against in (None, "bytes") or (base.against == "privacy.epsilon" and _drops_the_budget(base, request)):
        if "values" in request.keys and base.values:
            raise InputError("values needs the key that takes them, as in against=faults.loss.")
        return _Axis(None, {"": ""})
    key = str(base.against)
    if not base.values or not all(re.fullmatch(r"\w[\w.+-]*", value) for value in base.values):
        raise InputError(f"against={key} needs numbers or names to try, as in values=[0,0.1,0.2].")
    request.only(()).plus(f"{key}=0").checked()
    folders = {value: f"{key.rpartition('.')[2]}_{value}" for value in base.values}
    own = flat(base).get(key)
    if isinstance(own, int | float) and own != flat(Config()).get(key):
        folders = {f"{own:g}": ""} | {value: name for value, name in folders.items() if _number(value) != own}
    return _Axis(key, folders)


def _drops_the_budget(base: Config, request: Request) -> bool:
    """The user has taken a preset's budget away, or given one of another kind."""
    return base.privacy.epsilon is None and "against" not in request.keys and bool(request.text("experiment"))


def _number(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def _name(folder: str, label: str) -> str:
    return f"{folder}/{label}" if folder else label


def _configs(base: Config, request: Request, axis: _Axis) -> dict[str, Config]:
    labels = base.algorithms
    if not labels or len(set(labels)) < len(labels) or not all(re.fullmatch(r"\w+(@\w[\w.-]*)?", a) for a in labels):
        raise InputError("compare needs algorithms=[a,b], each named once. To repeat one, tag it: [dgd,dgd@other].")
    if stray := [o for o in request.overrides if o.label and o.label not in labels]:
        raise InputError(
            f"{stray[0].label}:{stray[0].key} is for {stray[0].label!r}, which is not among algorithms={labels}."
        )
    configs: dict[str, Config] = {}
    for value, folder in axis.folders.items():
        varied = request.plus(f"{axis.key}={value}") if folder else request
        shared = {label: shared_with(label, varied) for label in labels}
        require_all_taken(varied, shared)
        for label in labels:
            config = _config(shared[label].plus(*labelled(label, request)))
            if config != configs.get(label):  # else the key does not reach it, and one run serves
                configs[_name(folder, label)] = config
    return configs


def _config(request: Request) -> Config:
    config = compose(request)
    if config.rounds is None and config.problem.family != "charging":
        config.rounds = USUAL_ROUNDS  # equal for all
    if algorithm_class(config.algorithm._target_).traits.budget == "refused":  # the non-private reference
        config.data.schema = None if config.learns_its_schema else config.data.schema
        return replace(config, privacy=replace(config.privacy, **dict.fromkeys(BUDGETS)))  # type: ignore[arg-type]
    return config


def _draw(path: Path, base: Config, axis: _Axis, results: dict[str, Result], planned: set[str]) -> None:
    """The curves are those of the key's own value, or else of its last."""
    by_label: dict[str, dict[float | str, Result]] = {}
    for value, folder in axis.folders.items():
        for label in base.algorithms:
            name = _name(folder, label) if _name(folder, label) in planned else label
            if name in results:
                by_label.setdefault(label, {})[_number(value)] = results[name]
    shown = next((value for value, folder in axis.folders.items() if not folder), list(axis.folders)[-1])
    draw_comparison(path, by_label, axis.key, _number(shown), by_bytes=base.against == "bytes")
