"""Modules that have moved still import from where they were, for older scripts, configs and pickles."""

import sys
from collections.abc import Callable, Sequence
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

from dptorch._compat.module_paths import NEW_PATHS, OLD_NAMES


class _Forwarder(MetaPathFinder, Loader):
    """Python asks this finder last, so it sees only the paths at which no file exists."""

    def find_spec(self, name: str, path: Sequence[str] | None, target: ModuleType | None = None) -> ModuleSpec | None:
        package, _, old_path = name.partition(".")
        if package != "dptorch":
            return None
        if old_path in NEW_PATHS:
            return ModuleSpec(name, self)
        if any(moved.startswith(f"{old_path}.") for moved in NEW_PATHS):
            return ModuleSpec(name, self, is_package=True)
        return None

    def exec_module(self, module: ModuleType) -> None:
        if not hasattr(module, "__path__"):
            sys.modules[module.__name__] = _successor(module.__name__)


def _successor(old_name: str) -> ModuleType:
    old_path = old_name.removeprefix("dptorch.")
    module = import_module(f"dptorch.{NEW_PATHS[old_path]}")
    for name, new_name in OLD_NAMES.get(old_path, {}).items():
        setattr(module, name, getattr(module, new_name))
    return module


def install() -> None:
    """Make the old paths importable."""
    sys.meta_path.append(_Forwarder())


def names_of_the_old_module(package: str) -> Callable[[str], Any]:
    """Return a ``__getattr__`` for a package that has taken the path of a module, which serves that module's names."""

    def find(name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        return getattr(_successor(package), name)

    return find
