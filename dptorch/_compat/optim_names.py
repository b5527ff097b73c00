"""This module serves the names that ``dptorch.optim.tuning`` had, for classes that override the hook ``tuning``."""

from typing import Any


def tuning_names(name: str) -> Any:
    """Return a name that the module no longer defines. This is its ``__getattr__``."""
    if name not in ("Rule", "RULES", "WEAK_QUALITY"):
        raise AttributeError(name)
    from dptorch._compat import default_hooks

    return getattr(default_hooks, name)
