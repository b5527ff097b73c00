"""From a tree of plain values to a Config, with each value converted to its key's type and checked."""

import os
from dataclasses import fields, is_dataclass
from difflib import get_close_matches
from numbers import Real
from types import UnionType
from typing import Any, get_args, get_origin

from dptorch._utils.key import Key
from dptorch.config.groups import GROUPS, Tree
from dptorch.config.keys import BUDGETS, FIELDS, KEYS, Config
from dptorch.errors import InputError

_WANTED: dict[object, str] = {
    float: "a number such as 1e-5",
    int: "a whole number",
    bool: "true or false",
    str: "text",
}
_TRUTH_WORDS = dict.fromkeys(("yes", "y", "on", "true"), True) | dict.fromkeys(("no", "n", "off", "false"), False)
_COMMON_SLIPS = {"lr": "algorithm.lr", "rho": "algorithm.rho"}
_CLOSE_ENOUGH = 0.75  # the likeness of two names, from 0 to 1, above which one is suggested for the other


def to_config(tree: Tree) -> Config:
    """Return the checked settings. The algorithm's own keys stay as they are, since only its class can check them."""
    algorithm = dict(tree.get("algorithm") or {})
    own_keys = {name: algorithm.pop(name) for name in list(algorithm) if f"algorithm.{name}" not in FIELDS}
    config = Config()
    _fill(config, tree | {"algorithm": algorithm}, prefix="")
    config.algorithm.settings = own_keys
    if sum(getattr(config.privacy, name) is not None for name in BUDGETS) > 1:
        raise InputError("Give only one of privacy.epsilon, privacy.round_epsilon and privacy.noise_multiplier.")
    return config


def _fill(section: Any, tree: object, prefix: str) -> None:
    if not isinstance(tree, dict):
        raise InputError(f"{prefix[:-1]} holds keys, and cannot be {tree!r}.")
    known = {entry.name for entry in fields(section)} - {"objects"}
    for name, value in tree.items():
        key = f"{prefix}{name}"
        if name not in known:
            raise InputError(unknown_key(key))
        if is_dataclass(getattr(section, name)):
            _fill(getattr(section, name), value, f"{key}.")
        else:
            setattr(section, name, checked(key, value, FIELDS[key]))


def unknown_key(name: str) -> str:
    """Return the message for a key that does not exist, with the one that was probably meant."""
    guess = _COMMON_SLIPS.get(name) or _closest_key(name)
    hint = f"Did you mean {guess}? " if guess else ""
    return f"Unknown key {name!r}. {hint}dptorch keys lists them all."


def _closest_key(name: str) -> str | None:
    known = [*KEYS, *GROUPS]
    close = get_close_matches(name, known, 1, _CLOSE_ENOUGH)
    if close:
        return close[0]
    by_last_word = {key.rpartition(".")[2]: key for key in known}
    close = get_close_matches(name.rpartition(".")[2], by_last_word, 1)
    return by_last_word[close[0]] if close else None


def checked(name: str, value: object, key: Key) -> object:
    """Return ``value`` in the type of its key, or raise an error if it lies outside the key's range."""
    if isinstance(value, str) and value in key.words:
        return value
    value = _converted(name, value, float if key.words else key.type)
    key.check(name, value)
    return value


def _converted(name: str, value: object, kind: object) -> object:
    if isinstance(kind, UnionType):  # every union here is ``X | None``
        return None if value is None else _converted(name, value, get_args(kind)[0])
    if get_origin(kind) is list:
        return [_converted(name, item, get_args(kind)[0]) for item in _as_list(value)]
    if get_origin(kind) is dict and not isinstance(value, dict):
        raise InputError(f"{name} cannot be {value!r}. Give its entries as {name}.NAME=VALUE.")
    if kind not in _WANTED:
        return value
    try:
        return _scalar(value, kind)
    except (ValueError, OverflowError):
        shown = "null" if value is None else repr(value)
        raise InputError(f"{name} cannot be {shown}. Give {_WANTED[kind]}.") from None


def _as_list(value: Any) -> list[object]:
    if value is None:
        return []
    if hasattr(value, "tolist"):  # an array, or a data frame's columns
        value = value.tolist()
    if isinstance(value, list | tuple | range):
        return list(value)
    return [value]


def _scalar(value: Any, kind: object) -> object:
    """Convert one value. Text counts as a number too, since YAML reads 1e-5 as text."""
    if getattr(value, "shape", None) == ():  # a scalar of NumPy or torch
        value = value.item()
    if isinstance(value, os.PathLike):
        value = os.fspath(value)
    if not isinstance(value, str | Real):
        raise ValueError(value)
    if kind is str:
        return str(value)
    if kind is bool:
        return _truth(value)
    if isinstance(value, bool):
        raise ValueError(value)
    if kind is float:
        return float(value)
    if isinstance(value, float) and not value.is_integer():
        raise ValueError(value)
    return int(value)  # type: ignore[arg-type]


def _truth(value: Any) -> bool:
    if isinstance(value, float):
        raise ValueError(value)
    if isinstance(value, str) and value.lower() in _TRUTH_WORDS:
        return _TRUTH_WORDS[value.lower()]
    return int(value) != 0
