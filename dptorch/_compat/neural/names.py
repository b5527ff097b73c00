"""These are the names that ``problems.neural`` had in dptorch 2d074af, which scripts and pickled objectives use."""

import sys
from collections.abc import Callable
from typing import Any

_NEW_CLASS_NAMES = {
    "Apart": "PerSamplePasses",
    "Batched": "BatchGradients",
    "Borrowed": "FunctionalModule",
    "RecordLoss": "PerSampleLoss",
}


def earlier_class_names(module_name: str) -> Callable[[str], Any]:
    """Return a ``__getattr__`` for the module of this name, which finds its classes by their earlier names."""

    def find(name: str) -> Any:
        members = vars(sys.modules[module_name])
        if _NEW_CLASS_NAMES.get(name) not in members:
            raise AttributeError(f"module {module_name!r} has no attribute {name!r}")
        return members[_NEW_CLASS_NAMES[name]]

    return find


class EarlierObjectiveNames:
    """This base class of ``ModuleObjective`` forwards an attribute's earlier name."""

    @property
    def apart(self: Any) -> Any:
        return self.per_sample
