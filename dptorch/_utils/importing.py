"""Finding and calling the code that a config names."""

import os
import sys
from collections.abc import Callable
from importlib import import_module
from pkgutil import resolve_name
from typing import Any, TypeVar

from dptorch.errors import InputError

T = TypeVar("T")


def locate(path: str | None, key: str) -> Any:
    """The object at a dotted path. Modules in the working folder are found too."""
    if not path:
        raise InputError(f"Set {key} to a dotted path, such as my_module.MyClass.")
    if os.getcwd() not in sys.path and not path.startswith("dptorch."):
        sys.path.append(os.getcwd())
    module, _, name = path.rpartition(".")
    try:
        return resolve_name(path)
    except (ImportError, AttributeError, ValueError, SyntaxError) as error:
        cause = f"{module} has no {name}" if module in sys.modules else _import_failure(module) or error
        raise InputError(f"Cannot import {key}={path}: {cause}. Check the name and the working folder.") from error


def _import_failure(module: str) -> Exception | None:
    """``resolve_name`` hides why a module inside a package did not import."""
    try:
        __import__(module)
    except (ImportError, AttributeError, ValueError, SyntaxError) as error:
        return error if module else None
    return None


def construct(kind: Callable[..., T], key: str, /, *arguments: object, **options: object) -> T:
    """Call ``kind``. Arguments that it does not take are the user's mistake, and ``key`` is where to look."""
    try:
        return kind(*arguments, **options)
    except TypeError as error:
        if "argument" not in str(error) and "not callable" not in str(error):
            raise
        raise InputError(f"Cannot make {getattr(kind, '__name__', kind)}: {error}. Check {key}.") from error


def optional(module: str, extra: str, what: str) -> Any:
    try:
        return import_module(module)
    except ImportError as error:
        raise InputError(f"{what} needs {module}. In dptorch's folder, run: pip install '.[{extra}]'") from error
