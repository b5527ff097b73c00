"""This module derives an algorithm's config keys from its class."""

import inspect
from collections.abc import Iterator
from dataclasses import replace
from types import CodeType

from dptorch._utils.key import Key
from dptorch.optim.base.defaults import STEP_KEYS
from dptorch.optim.base.optimizer import AgentOptimizer
from dptorch.optim.base.subclasses import is_shipped, user_classes

_SCALAR_TYPES = (bool, int, float, str)
_BASE_ARGUMENTS = set(inspect.signature(AgentOptimizer.__init__).parameters)


def keys_of(kind: type[AgentOptimizer]) -> dict[str, Key]:
    """Return the keys of the learning rate's schedule, and the ``config_keys`` of the class and of its bases.

    A user's class also has its constructor's own arguments as keys. It inherits a shipped key's default, unless one of
    its constructors does not take that argument, or gives it a value of its own.
    """
    keys = dict(STEP_KEYS) if kind.traits.scheduled else {}
    for base in reversed(kind.__mro__):
        if not is_shipped(base):
            for name, key in own_arguments(base).items():
                keys.setdefault(name, key)
        for name, key in vars(base).get("config_keys", {}).items():
            is_inherited = is_shipped(base) and not is_shipped(kind)
            if is_inherited and not _keeps_default(kind, name, key):
                key = replace(key, default=None)
            keys[name] = key
    return keys


def inherited_defaults(kind: type[AgentOptimizer]) -> dict[str, object]:
    """Return the defaults that a user's class has from the keys of shipped classes, by name."""
    if is_shipped(kind):
        return {}
    own = {name for base in user_classes(kind) for name in vars(base).get("config_keys", {})}
    return {name: key.default for name, key in keys_of(kind).items() if name not in own and key.default is not None}


def own_arguments(kind: type) -> dict[str, Key]:
    """Return a key for each argument that a class's own constructor names, beyond those of ``AgentOptimizer``."""
    if not issubclass(kind, AgentOptimizer) or "__init__" not in vars(kind):
        return {}
    keys = {}
    for name, argument in inspect.signature(kind.__init__).parameters.items():
        is_variadic = argument.kind in (argument.VAR_KEYWORD, argument.VAR_POSITIONAL)
        if name not in _BASE_ARGUMENTS and not is_variadic:
            keys[name] = Key(argument.annotation if argument.annotation in _SCALAR_TYPES else object)
    return keys


def passes_on(kind: type[AgentOptimizer], name: str) -> bool:
    """Return whether every constructor that a user wrote for ``kind`` hands this argument to the shipped one."""
    is_taken = any(name in own_arguments(base) for base in user_classes(kind))
    return not is_taken and _keeps_default(kind, name, Key(object, default=object()))


def _keeps_default(kind: type[AgentOptimizer], name: str, key: Key) -> bool:
    """Return whether every constructor that a user wrote for ``kind`` lets a shipped key's default through."""
    if key.default is None or not key.argument:
        return True
    for base in user_classes(kind):
        constructor = vars(base).get("__init__")
        if constructor is None:
            continue
        arguments = inspect.signature(constructor).parameters
        if name in arguments:
            return arguments[name].default == key.default
        takes_any = any(argument.kind is argument.VAR_KEYWORD for argument in arguments.values())
        code = getattr(inspect.unwrap(constructor), "__code__", None)
        if not takes_any or code is None or name in _names_in(code):
            return False
    return True


def _names_in(code: CodeType) -> Iterator[object]:
    """Yield the attributes, keywords and constants in a function. One that fixes an argument has to name it."""
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, tuple):  # the keywords of a call, or the keys of a dictionary
            yield from constant
        else:
            yield constant
