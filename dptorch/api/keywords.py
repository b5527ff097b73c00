"""From the arguments of a call to the same ``Config`` that the command line composes.

A keyword is the last word of a config key, so ``epsilon`` sets ``privacy.epsilon`` and ``lr`` sets ``algorithm.lr``.
"""

from collections.abc import Mapping
from dataclasses import replace
from difflib import get_close_matches
from typing import Any

from dptorch.api.draft import Draft
from dptorch.api.inputs import add_data
from dptorch.api.objects import ADD_AN_OBJECT, add_algorithm, add_problem, require_fitting_extras, require_fitting_ids
from dptorch.autotune.algorithm_choice import choose_algorithm
from dptorch.autotune.key_defaults import with_key_defaults
from dptorch.config.algorithms import algorithm_class, checked_algorithm_keys, shipped_keys
from dptorch.config.groups import named_choice
from dptorch.config.keys import KEYS, Config
from dptorch.config.objects import Objects
from dptorch.config.regression import settle_inference
from dptorch.config.validation import to_config
from dptorch.errors import InputError
from dptorch.optim.base.keys import keys_of
from dptorch.optim.base.optimizer import AgentOptimizer

_SECTIONS_WITH_KEYWORDS = ("", "problem", "data", "privacy", "topology", "compression")
_KEYS_WITHOUT_KEYWORDS = {
    # Those of other commands.
    *("algorithms", "budgets", "against", "values", "curious", "run", "trust_code", "optimize", "privacy.sample_rate"),
    # Those whose last word is taken, or that an object stands for.
    *("data.args", "compression.args", "topology.path", "topology.weights", "data.test_path"),
}
KEY_OF_A_KEYWORD = {
    key.rpartition(".")[2]: key
    for key in KEYS
    if key.rpartition(".")[0] in _SECTIONS_WITH_KEYWORDS
    and key not in _KEYS_WITHOUT_KEYWORDS
    and not key.endswith("_target_")
}


def settings_of(problem: Any, data: Any, keywords: Mapping[str, Any]) -> tuple[Config, list[str]]:
    """Return the checked settings of a run, with the dotted keys that the user gave.

    A keyword that is None is not given.
    """
    draft = draft_of(problem, data, keywords)
    return completed(draft), draft.given


def draft_of(problem: Any, data: Any, keywords: Mapping[str, Any]) -> Draft:
    """Return the settings that the arguments give, before an algorithm is chosen for them."""
    given = {name: value for name, value in keywords.items() if value is not None}
    draft = Draft()
    draft.choose("topology", "ring")
    draft.choose("compression", "none")
    add_problem(draft, problem)
    add_algorithm(draft, given.pop("algorithm", "auto"))
    test = given.pop("test", None)
    for name, value in given.items():
        if name in ADD_AN_OBJECT:
            ADD_AN_OBJECT[name](draft, value)
        else:
            draft.give(key_of(name, draft.objects.get("algorithm")), value)
    add_data(draft, data, test)
    if "owners" in draft.objects and "records" not in draft.objects:
        raise InputError("owners goes with one pair of arrays or one data set. For a table, use partition_column.")
    require_fitting_ids(draft, data)
    require_fitting_extras(draft)
    return draft


def key_of(keyword: str, own_algorithm: type[AgentOptimizer] | None = None) -> str:
    """Return the dotted key that a keyword sets.

    The keys of a user's own algorithm come before those of the sections.
    """
    if "." in keyword:
        return keyword
    is_an_own_key = own_algorithm is not None and keyword in keys_of(own_algorithm)
    if keyword in KEY_OF_A_KEYWORD and not (is_an_own_key and "." in KEY_OF_A_KEYWORD[keyword]):
        return KEY_OF_A_KEYWORD[keyword]
    if is_an_own_key or keyword in shipped_keys():
        return f"algorithm.{keyword}"
    close = get_close_matches(keyword, [*KEY_OF_A_KEYWORD, *ADD_AN_OBJECT, *shipped_keys(), "algorithm", "test"], 1)
    hint = f"Did you mean {close[0]}? " if close else ""
    raise InputError(f"Unknown keyword {keyword!r}. {hint}A keyword is the last word of one of the keys in the manual.")


def unresolved(draft: Draft) -> Config:
    """Return the checked settings of a draft, with the algorithm and its own keys still as they were given."""
    return replace(to_config(draft.tree), objects=Objects(**draft.objects))


def completed(draft: Draft) -> Config:
    """Return the checked settings of a draft, with an algorithm, and with the defaults of its keys."""
    config = unresolved(draft)
    settle_inference(config, draft.given)
    algorithm = config.algorithm
    if algorithm._target_ is None:
        choice = named_choice("algorithm", choose_algorithm(config))["algorithm"]
        algorithm.name = choice["name"]
        algorithm._target_ = choice["_target_"]
        algorithm.picked = True
    algorithm.settings = algorithm.settings | with_key_defaults(
        algorithm_class(config),
        algorithm.settings,
        has_budget=config.privacy.has_budget,
        has_byzantine_agents=bool(config.byzantine.agents),
        has_step="lr" in algorithm.args,
    )
    algorithm.settings = checked_algorithm_keys(config, draft.given)
    return config
