"""A schema holds everything about the encoding of a table that would otherwise be read from its records."""

import hashlib
import json
import math
from dataclasses import asdict, dataclass, field
from pathlib import Path

import numpy as np

from dptorch._compat.schemas import unstated_source
from dptorch._utils.files import write_text
from dptorch.data.text import decode, read_bytes
from dptorch.errors import InputError, listed

FORMAT = 1
SOURCES = ("inferred", "public", "template", "private")
BUCKETS = 256
"""The number of buckets of a hashed column, one for each value of a byte."""

_SAVED_FIELDS = {
    "number": ("name", "type", "fill", "center", "scale"),
    "date": ("name", "type", "fill", "center", "scale", "day_first"),
    "category": ("name", "type", "categories"),
    "hashed": ("name", "type", "categories"),
}
TYPES = tuple(_SAVED_FIELDS)
_READING_FIELDS = ("layout", "encoding", "delimiter", "decimal", "first_index", "missing", "matching", "row_names")


@dataclass
class Column:
    """A column says how the cells under one name become features.

    Attributes:
        name: The column's name in the table.
        type: A ``number`` becomes (value − center)/scale, and so does a ``date``, as the days since 1970. A
            ``category`` becomes one indicator for each of ``categories``, of which a missing or unlisted cell sets
            none. So does a ``hashed`` column, whose cells ``bucket`` first sorts into numbered buckets.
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
        self.categories = _unique_texts(self.categories, f"column {self.name!r}")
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
        self.classes = _unique_texts(self.classes, "classes")
        self.positive = _unique_texts(self.positive, "positive")

    @property
    def labels(self) -> list[str]:
        """A name for each code."""
        if not self.positive:
            return self.classes
        negative = [label for label in self.classes if label not in self.positive]
        return ["|".join(negative) or "other", "|".join(self.positive)]


@dataclass(frozen=True)
class SchemaCost:
    """What it cost to learn a schema within a privacy budget. Every run that uses the schema reports this too.

    Attributes:
        noise_multipliers: That of each of its Gaussian releases.
        adjacency: The adjacency for which they hold.
        unit: The unit that they protect.
        assumptions: What their proof needs.
        grouping: What made a set of records one person's or one agent's, if that is the unit.
    """

    noise_multipliers: list[float]
    adjacency: str
    unit: str
    assumptions: list[str]
    grouping: str = ""

    def __post_init__(self) -> None:
        are_positive = all(isinstance(z, int | float) and 0 < z < math.inf for z in self.noise_multipliers)
        if not (self.noise_multipliers and are_positive) or self.adjacency not in ("replace", "add_remove"):
            raise ValueError("its cost needs noise multipliers above 0, and an adjacency of replace or add_remove")
        _unique_texts(self.assumptions, "its cost's assumptions")


@dataclass
class Schema:
    """A schema fixes how a table is read and encoded. With a public one, a private run can be certified.

    ``make_schema`` returns one.

    Args:
        columns: The columns that become features, in order.
        target: The column to predict.
        layout: The names of all the file's columns in order, for files with no header.
        decimal: The decimal mark. Only a private run takes this, ``encoding`` and ``delimiter`` from here, and other
            runs detect them.
        first_index: The index of the first feature in a LIBSVM file, and None for a table.
        encoding: The text encoding of a file with no byte-order mark.
        delimiter: The delimiter of a file with no header.
        source: ``inferred`` if a run read the schema from its own records. Any other counts as public: a
            ``template`` was made from a header, and a ``private`` one was learned within a privacy budget.
        missing: The markers of a missing cell.
        matching: How cells match categories: ``exact``, or ``loose``, where 250.1 is 250.10 and B is B-.
        row_names: Whether a row may have one more cell than the header, which comes first and is left out.
        made_from: A mark of the rows that ``make_schema`` was given, by which a private run knows if they are its own.
        cost: For a schema that was learned within a privacy budget, what that cost.
    """

    columns: list[Column]
    target: Target
    layout: list[str] = field(default_factory=list)
    decimal: str = "."
    first_index: int | None = None
    encoding: str = "utf-8"
    delimiter: str = ","
    source: str = field(default="inferred", repr=False)
    missing: list[str] | None = None
    matching: str = "loose"
    row_names: bool = False
    made_from: str | None = field(default=None, repr=False)
    cost: SchemaCost | None = field(default=None, repr=False)

    @property
    def is_public(self) -> bool:
        """Whether a privacy guarantee may take the schema as known to the adversary."""
        return self.source != "inferred"

    @property
    def is_for_libsvm(self) -> bool:
        """Whether the schema describes a LIBSVM file, and not a table."""
        return self.first_index is not None

    @property
    def names(self) -> list[str]:
        """The names of the columns, and then the target's."""
        return [*(column.name for column in self.columns), self.target.name]

    @property
    def features(self) -> list[str]:
        """The names of all features, in order."""
        return [name for column in self.columns for name in column.features]

    def affine(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the centre and the scale of every feature, which are 0 and 1 for an indicator."""
        pairs = []
        for column in self.columns:
            pair = (column.center, column.scale) if column.is_numeric else (0.0, 1.0)
            pairs += [pair] * len(column.features)
        centers, scales = np.array(pairs, dtype=float).reshape(-1, 2).T
        return centers, scales

    def save(self, path: str | Path) -> None:
        """Write the schema as JSON, with one line for each column so that it is easy to edit."""
        fields = {"format": FORMAT, "source": self.source, "target": asdict(self.target)}
        fields |= {name: getattr(self, name) for name in _READING_FIELDS}
        if self.made_from is not None:
            fields["made_from"] = self.made_from
        if self.cost is not None:
            fields["cost"] = asdict(self.cost)
        head = "".join(f"  {_json(name)}: {_json(value)},\n" for name, value in fields.items())
        columns = ",\n".join(f"    {_json(_saved_fields(column))}" for column in self.columns)
        write_text(Path(path).expanduser(), f'{{\n{head}  "columns": [\n{columns}\n  ]\n}}\n')

    @classmethod
    def load(cls, path: str | Path) -> "Schema":
        """Return the schema in a JSON file, which dptorch or a user wrote."""
        text, _ = decode(read_bytes(path, key="data.schema"), path)
        try:
            fields = dict(json.loads(text))
            version = fields.pop("format", FORMAT)
            if version != FORMAT:
                raise ValueError(f"it has format {version}, and this version of dptorch reads {FORMAT}")
            columns = [Column(**column) for column in fields.pop("columns")]
            target = Target(**fields.pop("target"))
            if "source" not in fields:
                fields["source"] = unstated_source(Path(path).expanduser())
            if fields.get("cost") is not None:
                fields["cost"] = SchemaCost(**fields["cost"])
            schema = cls(columns, target, **fields)
            schema.check()
        except (ValueError, TypeError, KeyError) as error:
            cause = f"it lacks {error}" if isinstance(error, KeyError) else str(error).replace(".__init__()", "")
            raise InputError(f"{path} is not a valid schema: {cause}. dptorch schema writes one.") from error
        return schema

    def check(self) -> None:
        """Raise a ``ValueError`` unless the schema is complete and consistent."""
        _unique_texts(self.names, "the target and the columns")
        if self.source not in SOURCES:
            raise ValueError(f"its source must be one of: {', '.join(SOURCES)}")
        markers = self.missing or []
        if self.matching not in ("exact", "loose") or _unique_texts(markers, "missing") != markers:
            raise ValueError("its matching must be exact or loose, and its missing a list of texts")
        unfilled = [column.name for column in self.columns if not column.features]
        if self.source == "template" and unfilled:
            raise ValueError(f"the categories of {listed(unfilled)} are still to be filled in")
        if not self.features or self.decimal not in (".", ",") or self.first_index not in (None, 0, 1):
            raise ValueError("it needs a feature, a decimal of '.' or ',', and a first_index of null, 0 or 1")


def _json(value: object) -> str:
    return json.dumps(value, ensure_ascii=False)


def _saved_fields(column: Column) -> dict[str, object]:
    """Return those fields of a column that its type uses."""
    fields = {name: getattr(column, name) for name in _SAVED_FIELDS[column.type]}
    if column.unit:
        fields["unit"] = column.unit
    return fields


def _require_scaling(name: str, fill: float, center: float, scale: float) -> None:
    are_finite = all(isinstance(number, int | float) and math.isfinite(number) for number in (fill, center, scale))
    if not are_finite or scale <= 0:
        raise ValueError(f"column {name!r} needs a finite fill and center, and a scale above 0")


def _unique_texts(values: object, owner: str) -> list[str]:
    """Return a list's values as text, and raise an error that names their ``owner`` unless they all differ."""
    if not isinstance(values, list) or len(set(map(str, values))) < len(values):
        raise ValueError(f"{owner} must list each name once")
    return [str(value) for value in values]
