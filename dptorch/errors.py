"""The errors that dptorch raises on purpose, and the argument checks that raise them."""

import math
from collections.abc import Collection
from itertools import islice

_LONGEST_ITEM = 40  # characters of each item that a message lists


class InputError(ValueError):
    """The user has made a mistake. The message names the cause and the remedy, and the command line exits with 2."""


class PeerRefused(InputError):
    """Some rank has refused to start, and every rank already knows of it."""


class RunError(RuntimeError):
    """A run has started and could not finish. The command line exits with 1."""


class BudgetExceeded(RunError):
    """A mechanism was asked for more releases than its noise was calibrated for."""


class Diverged(RunError):
    """The iterates grew without bound."""


class Interrupted(RunError):
    """A signal stopped the run after a checkpoint. ``signal`` is its number."""

    def __init__(self, message: str, signal: int) -> None:
        super().__init__(message)
        self.signal = signal

    def __reduce__(self) -> tuple[type, tuple[str, int]]:
        """Pickle both arguments, so that the error can cross from a worker process."""
        return type(self), (str(self), self.signal)


class PeerLost(RunError):
    """Another process died or did not answer in time."""


def require_positive(**values: float) -> None:
    """Raise an error that names the argument, unless each value is finite and above 0."""
    for name, value in values.items():
        if not (math.isfinite(value) and value > 0):
            raise InputError(f"{name} must be a finite number above 0, not {value}.")


def require_count(**values: int) -> None:
    """Raise an error that names the argument, unless each value is a whole number of at least 1."""
    for name, value in values.items():
        if not (value >= 1 and float(value).is_integer()):
            raise InputError(f"{name} must be a whole number of at least 1, not {value}.")


def require_choice(name: str, value: object, choices: Collection[object]) -> None:
    """Raise an error that lists the ``choices``, unless ``value`` is one of them."""
    if value not in choices:
        raise InputError(f"{name} cannot be {value!r}. Choose from: {', '.join(map(str, choices))}.")


def listed(items: Collection[object], most: int = 8) -> str:
    """Return the first few items as text for a message, with a count of the rest."""
    shown = ", ".join(str(item)[:_LONGEST_ITEM] for item in islice(items, most))
    if len(items) <= most:
        return shown
    return f"{shown} and {len(items) - most:,} more"
