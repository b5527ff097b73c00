"""How a preset gives way to the user's own keys, and how its ``tuned`` entries apply."""

from collections.abc import Collection

from omegaconf import DictConfig, OmegaConf

from dptorch.config.groups import Tree
from dptorch.config.keys import BUDGETS
from dptorch.errors import InputError

_BUDGET_KEYS = {f"privacy.{name}" for name in BUDGETS}


def replace_a_presets_budget(node: DictConfig, given: Collection[str]) -> set[str]:
    """Let a budget that the user has ``given`` replace a preset's of any kind. Return the keys that count as given."""
    keys = set(given)
    if not keys & _BUDGET_KEYS:
        return keys
    _update(node, dict.fromkeys(_BUDGET_KEYS), except_for=keys)
    return keys | _BUDGET_KEYS


def apply_tuning(node: DictConfig, given: Collection[str]) -> set[str]:
    """Apply the ``set`` values of each tuned entry whose ``when`` values all match. Return the keys that they name."""
    tuned: set[str] = set()
    for entry in node.tuned:
        if not (OmegaConf.is_dict(entry) and set(entry) == {"when", "set"}):
            raise InputError("Each entry of a preset's tuned list needs when and set, and nothing else.")
        if all(_matches(OmegaConf.select(node, key), wanted) for key, wanted in entry["when"].items()):
            _update(node, dict(entry["set"].items_ex(resolve=False)), except_for=given)
            tuned |= set(entry["set"])
    return tuned


def _matches(value: object, wanted: object) -> bool:
    if OmegaConf.is_list(wanted):
        return value in wanted  # type: ignore[operator]
    return value == wanted


def _update(node: DictConfig, values: Tree, except_for: Collection[str]) -> None:
    for key, value in values.items():
        if key not in except_for:
            OmegaConf.update(node, key, value, merge=False, force_add=True)
