"""An algorithm's config keys, which follow from its class."""

import inspect
from dataclasses import replace

from dptorch._utils.key import Key
from dptorch.optim.base.defaults import STEP_KEYS
from dptorch.optim.base.optimizer import AgentOptimizer

_SCALARS = (bool, int, float, str)
_NOT_KEYS = set(inspect.signature(AgentOptimizer.__init__).parameters)


def is_shipped(kind: type) -> bool:
    return kind.__module__.startswith("dptorch.")


def keys_of(kind: type[AgentOptimizer]) -> dict[str, Key]:
    """The step's keys, and the ``config_keys`` of the class and of its bases.

    A user's class also takes its constructor's own arguments. It inherits keys without their defaults,
    since its constructor may fix or lack them.
    """
    keys = dict(STEP_KEYS) if kind.traits.scheduled else {}
    for base in reversed(kind.__mro__):
        declared: dict[str, Key] = vars(base).get("config_keys", {})
        if not is_shipped(base):
            keys.update({name: key for name, key in _own_arguments(base).items() if name not in keys})
        elif not is_shipped(kind):
            declared = {name: replace(key, default=None) for name, key in declared.items()}
        keys.update(declared)
    return keys


def _own_arguments(kind: type) -> dict[str, Key]:
    if not issubclass(kind, AgentOptimizer) or "__init__" not in vars(kind):
        return {}
    return {
        name: Key(argument.annotation if argument.annotation in _SCALARS else object)
        for name, argument in inspect.signature(kind.__init__).parameters.items()
        if name not in _NOT_KEYS and argument.kind not in (argument.VAR_KEYWORD, argument.VAR_POSITIONAL)
    }
