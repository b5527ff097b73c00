"""The class that a config names, and the keys that it takes."""

from collections.abc import Callable, Collection
from typing import TYPE_CHECKING, TypeVar

from dptorch._utils.importing import locate
from dptorch._utils.key import Key
from dptorch.config.keys import Algorithm
from dptorch.config.validation import checked
from dptorch.errors import InputError

if TYPE_CHECKING:
    from dptorch.optim.base.optimizer import AgentOptimizer

T = TypeVar("T")


def algorithm_class(target: str | None) -> "type[AgentOptimizer]":
    from dptorch.optim.base.optimizer import AgentOptimizer

    return subclass_of(AgentOptimizer, target)


def subclass_of(base: type[T], target: str | None) -> type[T]:
    kind = locate(target, "algorithm._target_")
    if not (isinstance(kind, type) and issubclass(kind, base)):
        raise InputError(f"algorithm._target_ must name a subclass of dptorch.{base.__name__}.")
    return kind


def class_keys(target: str | None) -> dict[str, Key]:
    from dptorch.optim.base.keys import keys_of

    return keys_of(algorithm_class(target))


def own_settings(
    algorithm: Algorithm, given: Collection[str], in_its_file: Callable[[], Collection[str]]
) -> dict[str, object]:
    """The settings that its class or its file declares, checked. A preset may hold another algorithm's keys."""
    keys = class_keys(algorithm._target_)
    if others := algorithm.settings.keys() - keys.keys():
        keys |= dict.fromkeys(others.intersection(in_its_file()), Key(object))
    for name in algorithm.settings.keys() - keys.keys():
        if f"algorithm.{name}" in given or not _is_any_algorithms(name):
            raise InputError(f"{algorithm.name} has no key algorithm.{name}. It takes: {', '.join(keys)}.")
    values = {name: algorithm.settings.get(name) for name in keys}
    return {name: v if v is None else checked(f"algorithm.{name}", v, keys[name]) for name, v in values.items()}


def _is_any_algorithms(name: str) -> bool:
    from dptorch.optim.base.keys import keys_of
    from dptorch.optim.registry import shipped_algorithms

    return any(name in keys_of(kind) for kind in shipped_algorithms().values())
