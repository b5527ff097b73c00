"""From the arguments of ``compare`` to the settings of each of its runs."""

import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from dptorch.api.draft import Draft
from dptorch.api.keywords import completed, draft_of, key_of, unresolved
from dptorch.api.objects import ADD_AN_OBJECT, algorithm_name
from dptorch.config.algorithms import algorithm_class
from dptorch.config.consistency import idle_key_warnings
from dptorch.config.keys import FIELDS, Config
from dptorch.errors import InputError
from dptorch.optim.base.keys import is_shipped, keys_of
from dptorch.training.comparing import TOP, Axis, ComparisonPlan, takes_correlated_noise

_GROUPS_THAT_CAN_VARY = ("topology", "compression")
_LABEL = re.compile(r"\w[\w@.+ -]*")  # it names a folder


def keywords_by_label(algorithms: Any) -> dict[str, dict[str, Any]]:
    """Return for each label the keywords of its runs alone, which always name the algorithm."""
    example = "algorithms=['dp_admm', 'dp_dzoa']"
    if not isinstance(algorithms, Mapping):
        algorithms = _as_list(algorithms, "algorithms", example)
    if not algorithms:
        raise InputError(f"compare needs a list of algorithms, as in {example}.")
    if not isinstance(algorithms, Mapping):
        named = {algorithm_name(algorithm): algorithm for algorithm in algorithms}
        if len(named) < len(algorithms):
            raise InputError(
                "An algorithm is listed twice. To repeat one, give a dictionary with a label for each run."
            )
        algorithms = named
    by_label = {}
    for label, own in algorithms.items():
        if not (isinstance(label, str) and _LABEL.fullmatch(label)):
            raise InputError(f"The label {label!r} cannot name a folder. Use letters, digits, spaces and dashes.")
        by_label[label] = {"algorithm": label, **own} if isinstance(own, Mapping) else {"algorithm": own}
    return by_label


def _as_list(entries: Any, name: str, example: str) -> list[Any]:
    """Return the entries of an argument that lists several, and refuse a single value."""
    if isinstance(entries, str | type) or not np.iterable(entries):
        raise InputError(f"compare needs a list of {name}, as in {example}.")
    return list(entries)


class Planner:
    """Turns the arguments of ``compare`` into the settings of each run."""

    def __init__(self, problem: Any, data: Any, by_label: dict[str, dict[str, Any]], shared: dict[str, Any]) -> None:
        self._problem = problem
        self._data = data
        self._by_label = by_label
        self._shared = {name: value for name, value in shared.items() if value is not None}
        self._given: set[str] = set()

    def plan(
        self, budgets: Iterable[float] | None, against: str | None, values: Iterable[Any] | None
    ) -> ComparisonPlan:
        common = {name: value for name, value in self._shared.items() if not self._is_of_an_algorithm(name)}
        base = unresolved(draft_of(self._problem, self._data, common))
        axis = self._axis(base, budgets, against, values)
        plan = ComparisonPlan(base, list(self._by_label), axis, {}, by_bytes=against == "bytes")
        for value, folder in axis.folders.items():
            varied = {} if folder == TOP else {str(axis.key): value}
            for label in self._by_label:
                plan.add(folder, label, self._config(label, varied))
        for name in [*self._shared, *([axis.key] if axis.key else [])]:
            if self._is_of_an_algorithm(name) and not any(self._takes(label, name) for label in self._by_label):
                raise InputError(f"None of {', '.join(self._by_label)} takes {name}. Leave it out.")
        return plan

    def _axis(self, base: Config, budgets: Any, against: str | None, values: Any) -> Axis:
        varies_a_key = against not in (None, "bytes")
        if budgets is not None:
            if varies_a_key or values is not None:
                raise InputError("A comparison varies one key. Give budgets, or against with values.")
            budgets = _as_list(budgets, "budgets", "budgets=[0.5, 1, 2]")
            return Axis.of_budgets(base, [float(epsilon) for epsilon in budgets])
        if not varies_a_key:
            if values is not None:
                raise InputError("values needs the key that takes them, as in against='faults.loss'.")
            return Axis.none()
        texts = [] if values is None else [str(value) for value in _as_list(values, "values", "values=[0, 0.1]")]
        return Axis.of_values(base, self._key_of(str(against)), texts)

    def _algorithm_keys(self, label: str) -> set[str]:
        draft = draft_of("linear", None, {"algorithm": self._by_label[label]["algorithm"]})
        return set(keys_of(algorithm_class(unresolved(draft))))

    def _takes(self, label: str, keyword: str) -> bool:
        return keyword.removeprefix("algorithm.") in self._algorithm_keys(label)

    def _is_of_an_algorithm(self, keyword: str) -> bool:
        """Return whether a keyword sets one of an algorithm's own keys, which only some of the algorithms may take."""
        if keyword in ADD_AN_OBJECT or keyword == "test":
            return False
        key = self._key_of(keyword)
        return key.startswith("algorithm.") and ".".join(key.split(".")[:2]) not in FIELDS

    def _key_of(self, keyword: str) -> str:
        if keyword in _GROUPS_THAT_CAN_VARY:
            return keyword
        classes = [own["algorithm"] for own in self._by_label.values() if isinstance(own["algorithm"], type)]
        own_class = next((kind for kind in classes if not is_shipped(kind) and keyword in keys_of(kind)), None)
        return key_of(keyword, own_class)

    def _config(self, label: str, varied: dict[str, str]) -> Config:
        def reaches(keyword: str) -> bool:
            return not self._is_of_an_algorithm(keyword) or self._takes(label, keyword)

        own = self._by_label[label]
        draft = draft_of(self._problem, self._data, {k: v for k, v in self._shared.items() if reaches(k)} | own)
        for key, value in varied.items():
            if reaches(key) and key.rpartition(".")[2] not in own:
                _vary(draft, key, value)
        self._given.update(draft.given)
        config = completed(draft)
        if "noise" not in own and not takes_correlated_noise(config):
            config.privacy.noise = "independent"
        return config

    def idle_warnings(self, plan: ComparisonPlan, ranks: int) -> list[str]:
        """Return a warning for each keyword that has no effect on any of the runs."""
        given = sorted(self._given)
        by_run = [idle_key_warnings(config, given, ranks) for config in plan.configs.values()]
        return [warning for warning in by_run[0] if all(warning in others for others in by_run)]


def _vary(draft: Draft, key: str, value: str) -> None:
    """Set the varied key, over any value that a keyword gave it."""
    if key in _GROUPS_THAT_CAN_VARY:
        draft.objects.pop("graph" if key == "topology" else "compressor", None)
        draft.tree[key] = {name: v for name, v in draft.tree[key].items() if f"{key}.{name}" in draft.given}
        draft.choose(key, value)
    else:
        draft.set(key, value)
