"""Config keys, each with its type, its default and the values that it may take."""

import math
import operator
from collections.abc import Collection
from dataclasses import KW_ONLY, dataclass

from dptorch.errors import InputError, require_choice


@dataclass(frozen=True)
class Key:
    """A config key, with its type, its default and the values that it may take.

    Args:
        type: float, int, bool or str; ``object`` takes any value.
        help: What it means, for the reference of keys.
        default: Its default. None leaves the value to ``default_settings``, or else to the constructor.
        choices: The values that it may take, if they are few.
        least: The least value that it may take.
        above: A number that it must exceed.
        most: The greatest value that it may take.
        below: A number that it must stay under.
        argument: Whether the constructor takes it. If not, it is read from the ``Situation``.
        tuned: Whether it drops its default in a private run that is given no ``lr``.
        words: The words that it takes beside numbers.

    >>> Key(float, "Share of the last step that is kept", 0.5, least=0, below=1).check("momentum", 1.5)
    Traceback (most recent call last):
    dptorch.errors.InputError: momentum cannot be 1.5. Give a finite number that is at least 0 and below 1.
    """

    type: object
    help: str = ""
    default: object = None
    _: KW_ONLY
    choices: Collection[object] = ()
    least: float | None = None
    above: float | None = None
    most: float | None = None
    below: float | None = None
    argument: bool = True
    tuned: bool = False
    words: Collection[str] = ()

    def check(self, name: str, value: object) -> None:
        """Raise an error for a value outside the choices or the range. A list is checked item by item."""
        if isinstance(value, list):
            for item in value:
                self.check(name, item)
        elif value is not None and self.choices:
            require_choice(name, value, self.choices)
        elif isinstance(value, int | float):
            self._check_range(name, value)

    def _check_range(self, name: str, value: float) -> None:
        """Raise an error that states all the bounds, unless ``value`` meets them. A bounded value must be finite."""
        bounds = [
            ("at least", self.least, operator.ge),
            ("above", self.above, operator.gt),
            ("at most", self.most, operator.le),
            ("below", self.below, operator.lt),
        ]
        demands = []
        is_allowed = abs(value) < math.inf
        for words, bound, holds in bounds:
            if bound is not None:
                demands.append(f"{words} {bound}")
                is_allowed = is_allowed and holds(value, bound)
        if demands and not is_allowed:
            raise InputError(f"{name} cannot be {value}. Give a finite number that is {' and '.join(demands)}.")
