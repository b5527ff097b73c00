"""From a tree of plain values to a Config, with each value converted and checked."""

from dataclasses import fields, is_dataclass
from types import UnionType
from typing import Any, get_args, get_origin

from omegaconf import BooleanNode, FloatNode, IntegerNode, StringNode
from omegaconf.errors import ValidationError

from dptorch._utils.key import Key
from dptorch.cli.hydra.overrides import unknown_key
from dptorch.cli.hydra.primary import Tree
from dptorch.config.keys import BUDGETS, FIELDS, Config
from dptorch.errors import InputError

_SCALARS: dict[object, tuple[Any, str]] = {
    float: (FloatNode, "a number such as 1e-5"),
    int: (IntegerNode, "a whole number"),
    bool: (BooleanNode, "true or false"),
    str: (StringNode, "text"),
}


def to_config(tree: Tree) -> Config:
    """The algorithm's own keys are kept as they are, since only its class can check them."""
    algorithm = dict(tree.get("algorithm") or {})
    own = {name: algorithm.pop(name) for name in list(algorithm) if f"algorithm.{name}" not in FIELDS}
    config = Config()
    _fill(config, tree | {"algorithm": algorithm}, "")
    config.algorithm.settings = own
    if sum(getattr(config.privacy, name) is not None for name in BUDGETS) > 1:
        raise InputError("Give only one of privacy.epsilon, privacy.round_epsilon and privacy.noise_multiplier.")
    return config


def _fill(section: Any, tree: object, prefix: str) -> None:
    if not isinstance(tree, dict):
        raise InputError(f"{prefix[:-1]} holds keys, and cannot be {tree!r}.")
    for name, value in tree.items():
        if name not in {entry.name for entry in fields(section)}:
            raise InputError(unknown_key(f"{prefix}{name}"))
        if is_dataclass(getattr(section, name)):
            _fill(getattr(section, name), value, f"{prefix}{name}.")
        else:
            setattr(section, name, checked(prefix + name, value, FIELDS[prefix + name]))


def checked(name: str, value: object, key: Key) -> object:
    value = _converted(name, value, key.type)
    key.check(name, value)
    return value


def _converted(name: str, value: object, kind: object) -> object:
    if isinstance(kind, UnionType):
        return None if value is None else _converted(name, value, get_args(kind)[0])
    if get_origin(kind) is list:
        items = value if isinstance(value, list) else [] if value is None else [value]
        return [_converted(name, item, get_args(kind)[0]) for item in items]
    if get_origin(kind) is dict and not isinstance(value, dict):
        raise InputError(f"{name} cannot be {value!r}. Give its entries as {name}.NAME=VALUE.")
    if kind not in _SCALARS:
        return value
    node, wanted = _SCALARS[kind]
    if kind is int and isinstance(value, float) and value.is_integer():
        return int(value)
    try:
        return node(is_optional=True).validate_and_convert([] if value is None else value)
    except (ValidationError, OverflowError):
        raise InputError(f"{name} cannot be {'null' if value is None else repr(value)}. Give {wanted}.") from None
