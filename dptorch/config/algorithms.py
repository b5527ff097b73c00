"""The optimizer's class that the settings name, and the keys that it takes."""

from collections.abc import Callable, Collection
from typing import TYPE_CHECKING, TypeVar

from dptorch._utils.importing import locate
from dptorch._utils.key import Key
from dptorch.config.keys import Config
from dptorch.config.losses import linear_loss
from dptorch.config.validation import checked
from dptorch.errors import InputError

if TYPE_CHECKING:
    from dptorch.optim.base.optimizer import AgentOptimizer

T = TypeVar("T")


def algorithm_class(config: Config) -> "type[AgentOptimizer]":
    """Return the class of the run's optimizer."""
    from dptorch.optim.base.optimizer import AgentOptimizer

    kind = algorithm_subclass(config, AgentOptimizer)
    if not (config.inference and config.privacy.has_budget and config.learns):
        return kind
    from dptorch.optim.newton.dp_intervals import with_intervals

    return with_intervals(kind)


def constructor_arguments(config: Config) -> dict[str, object]:
    """Return the arguments that reach the optimizer as they are: the user's, and the kind of private covariance."""
    if not (config.inference and config.privacy.has_budget and config.learns):
        return config.algorithm.args
    from dptorch.optim.newton.dp_intervals import covariance_for

    is_robust = config.problem.standard_errors == "robust" or config.data.weights is not None
    return config.algorithm.args | {"covariance": covariance_for(linear_loss(config), is_robust)}


def algorithm_subclass(config: Config, base: type[T]) -> type[T]:
    """Return the class of the run's optimizer, which must derive from ``base``."""
    kind = config.objects.algorithm or locate(config.algorithm._target_, "algorithm._target_")
    if not (isinstance(kind, type) and issubclass(kind, base)):
        raise InputError(f"algorithm._target_ must name a subclass of dptorch.{base.__name__}.")
    return kind


def checked_algorithm_keys(
    config: Config, given: Collection[str], declared_in_its_file: Callable[[], Collection[str]] = tuple
) -> dict[str, object]:
    """Return the values of the keys that the run's algorithm takes, converted and checked.

    A preset may hold the keys of another algorithm, which are dropped. One that the user has ``given`` is refused.

    Args:
        config: The settings, with the algorithm's own keys still unchecked.
        given: The dotted keys that the user gave.
        declared_in_its_file: Lists the further arguments that the algorithm's config file declares.
    """
    from dptorch.optim.base.keys import keys_of

    values = config.algorithm.settings
    keys = keys_of(algorithm_class(config))
    undeclared = values.keys() - keys.keys()
    if undeclared:
        keys |= dict.fromkeys(undeclared.intersection(declared_in_its_file()), Key(object))
    for name in values.keys() - keys.keys():
        if f"algorithm.{name}" in given or name not in shipped_keys():
            raise InputError(f"{config.algorithm.name} has no key algorithm.{name}. It takes: {', '.join(keys)}.")

    settings = dict.fromkeys(keys)
    for name, key in keys.items():
        if values.get(name) is not None:
            settings[name] = checked(f"algorithm.{name}", values[name], key)
    return settings


def shipped_keys() -> set[str]:
    """Return the names of the keys that any of dptorch's own algorithms takes."""
    from dptorch.optim.base.keys import keys_of
    from dptorch.optim.registry import shipped_algorithms

    return {name for kind in shipped_algorithms().values() for name in keys_of(kind)}
