"""How the cells of one column become features, and how those of the target are coded."""

import hashlib
import math
import re
from dataclasses import dataclass, field

BUCKETS = 256
"""The number of buckets of a hashed column, one for each value of a byte."""
MISSING_LEVEL = "(missing)"
"""A category of this name takes the missing cells."""
UNLISTED_LEVEL = "(unlisted)"
"""A category of this name takes the cells that are none of the others."""

_SAVED_FIELDS = {
    "number": ("name", "type", "fill", "center", "scale"),
    "date": ("name", "type", "fill", "center", "scale", "day_first"),
    "category": ("name", "type", "categories"),
    "hashed": ("name", "type", "categories"),
}
TYPES = tuple(_SAVED_FIELDS)


@dataclass
class Column:
    """A column says how the cells under one name become features.

    Attributes:
        name: The column's name in the table.
        type: A ``number`` becomes (value − center)/scale, and so does a ``date``, as the days since 1970. A
            ``category`` becomes one indicator for each of ``categories``, of which a missing or unlisted cell sets
            none, unless they list ``(missing)`` or ``(unlisted)``. So does a ``hashed`` column, whose cells ``bucket``
            first sorts into numbered buckets.
        fill: The value that is imputed for a missing number or date.
        center: What is subtracted from a number or a date.
        scale: What the difference is divided by.
        categories: The categories, or the numbers of the buckets, that get an indicator.
        unit: A unit, such as ``mg``, in which the cells of a number may end.
        day_first: Whether the date 01/02/2024 is 1 February.
    """

    name: str
    type: str = "number"
    fill: float = 0.0
    center: float = 0.0
    scale: float = 1.0
    categories: list[str] = field(default_factory=list)
    unit: str = field(default="", repr=False)
    day_first: bool = field(default=False, repr=False)

    def __post_init__(self) -> None:
        if self.type not in TYPES:
            raise ValueError(f"column {self.name!r} has type {self.type!r}, not one of: {', '.join(TYPES)}")
        _require_scaling(self.name, self.fill, self.center, self.scale)
        self.categories = unique_texts(self.categories, f"column {self.name!r}")
        self.name = str(self.name)

    @property
    def is_numeric(self) -> bool:
        """Whether the column becomes one scaled feature, and not indicators."""
        return self.type in ("number", "date")

    @property
    def features(self) -> list[str]:
        """The names of the column's features."""
        if self.is_numeric:
            return [self.name]
        sign = "#" if self.type == "hashed" else "="
        return [f"{self.name}{sign}{category}" for category in self.categories]

    def bucket(self, cell: str) -> str:
        """Return the number of a cell's bucket. The hash is public, and stored schemas rely on it."""
        digest = hashlib.sha256(f"{self.name.casefold()}\n{cell.casefold()}".encode()).digest()
        return str(digest[0])


@dataclass
class Target:
    """A target says how the cells of the column to predict are coded.

    Attributes:
        name: The column's name in the table.
        classes: The labels in the order of their codes. A numeric target has none.
        positive: The labels that are coded 1, when several labels share the codes 0 and 1. If these are all of
            ``classes``, any other label is coded 0.
        center: A numeric target's typical value.
        scale: Its typical spread. Both only guide the default start and learning rate: the target is never rescaled.
    """

    name: str
    classes: list[str] = field(default_factory=list)
    positive: list[str] = field(default_factory=list)
    center: float = 0.0
    scale: float = 1.0

    def __post_init__(self) -> None:
        _require_scaling(self.name, 0.0, self.center, self.scale)
        self.classes = unique_texts(self.classes, "classes")
        self.positive = unique_texts(self.positive, "positive")

    @property
    def labels(self) -> list[str]:
        """A name for each code."""
        if not self.positive:
            return self.classes
        negative = [label for label in self.classes if label not in self.positive]
        return ["|".join(negative) or "other", "|".join(self.positive)]


def category_key(cell: str) -> str:
    """Return what the spellings of one category share, which may differ in letter case and spaces.

    A whole number may also end in .0, as pandas writes it once a cell of its column is missing.
    """
    text = " ".join(cell.split()).casefold()
    return re.sub(r"^(-?(0|[1-9]\d*))\.0$", r"\1", text)


def saved_fields(column: Column) -> dict[str, object]:
    """Return those fields of a column that its type uses."""
    fields = {name: getattr(column, name) for name in _SAVED_FIELDS[column.type]}
    if column.unit:
        fields["unit"] = column.unit
    return fields


def _require_scaling(name: str, fill: float, center: float, scale: float) -> None:
    are_finite = all(isinstance(number, int | float) and math.isfinite(number) for number in (fill, center, scale))
    if not are_finite or scale <= 0:
        raise ValueError(f"column {name!r} needs a finite fill and center, and a scale above 0")


def unique_texts(values: object, owner: str) -> list[str]:
    """Return a list's values as text, and raise an error that names their ``owner`` unless they all differ."""
    if not isinstance(values, list) or len(set(map(str, values))) < len(values):
        raise ValueError(f"{owner} must list each name once")
    return [str(value) for value in values]
