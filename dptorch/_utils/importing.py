"""Importing and calling code that a config names or that an extra provides, with errors that say what to fix."""

import os
import sys
from collections.abc import Callable
from importlib import import_module
from pkgutil import resolve_name
from typing import Any, TypeVar

from dptorch.errors import InputError

T = TypeVar("T")

_IMPORT_FAILURES = (ImportError, AttributeError, ValueError, SyntaxError)


def locate(path: str | None, key: str) -> Any:
    """Return the object at a dotted ``path``, which the config's ``key`` gave. The working folder is searched too."""
    if not path:
        raise InputError(f"Set {key} to a dotted path, such as my_module.MyClass.")
    if os.getcwd() not in sys.path and not path.startswith("dptorch."):
        sys.path.append(os.getcwd())
    try:
        return resolve_name(path)
    except _IMPORT_FAILURES as error:
        cause = _explain_failure(path) or error
        raise InputError(f"Cannot import {key}={path}: {cause}. Check the name and the working folder.") from error


def _explain_failure(path: str) -> str | Exception | None:
    """Return why ``path`` was not found, if known. ``resolve_name`` hides why a package's module did not import."""
    module, _, name = path.rpartition(".")
    if module in sys.modules:
        return f"{module} has no {name}"
    if not module:
        return None
    try:
        __import__(module)
    except _IMPORT_FAILURES as error:
        return error
    return None


def construct(kind: Callable[..., T], key: str, /, *arguments: object, **options: object) -> T:
    """Return ``kind(*arguments, **options)``. Arguments that it does not take are the user's mistake, in ``key``."""
    try:
        return kind(*arguments, **options)
    except TypeError as error:
        is_about_the_call = "argument" in str(error) or "not callable" in str(error)
        if not is_about_the_call:
            raise
        raise InputError(f"Cannot make {getattr(kind, '__name__', kind)}: {error}. Check {key}.") from error


def optional(module: str, extra: str, what: str) -> Any:
    """Import an optional dependency, or raise an error that says ``what`` needs it and which ``extra`` has it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise InputError(f"{what} needs {module}. In dptorch's folder, run: pip install '.[{extra}]'") from error
