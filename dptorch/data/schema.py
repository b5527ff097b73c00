"""A schema: everything about the encoding of a table that would otherwise be read from its records."""

import hashlib
import json
import math
from dataclasses import asdict, dataclass, field
from pathlib import Path

import numpy as np

from dptorch._utils.files import write_text
from dptorch.data.text import decode, read_bytes
from dptorch.errors import InputError, listed

FORMAT = 1
SOURCES = ("inferred", "public", "template", "private")
TYPES = ("number", "date", "category", "hashed")
BUCKETS = 256


@dataclass
class Column:
    """A number becomes (value − center)/scale, with ``fill`` for a missing value; its cells may end in
    ``unit``. A date is the number of days since 1970. A category becomes one
    indicator for each of ``categories``; a missing or unlisted one sets none. A hashed column's
    ``categories`` are numbers of buckets, into which ``bucket`` sorts its cells."""

    name: str
    type: str = "number"
    fill: float = 0.0
    center: float = 0.0
    scale: float = 1.0
    categories: list[str] = field(default_factory=list)
    unit: str = field(default="", repr=False)
    day_first: bool = field(default=False, repr=False)

    @property
    def is_numeric(self) -> bool:
        return self.type in ("number", "date")

    def __post_init__(self) -> None:
        if self.type not in TYPES:
            raise ValueError(f"column {self.name!r} has type {self.type!r}, not one of: {', '.join(TYPES)}")
        numbers = (self.fill, self.center, self.scale)
        if not all(isinstance(n, int | float) and math.isfinite(n) for n in numbers) or self.scale <= 0:
            raise ValueError(f"column {self.name!r} needs a finite fill and center, and a scale above 0")
        self.name, self.categories = str(self.name), _texts(self.categories, f"column {self.name!r}")

    @property
    def features(self) -> list[str]:
        sign = "#" if self.type == "hashed" else "="
        return [self.name] if self.is_numeric else [f"{self.name}{sign}{c}" for c in self.categories]

    def bucket(self, cell: str) -> str:
        """By a public hash, which stored schemas rely on."""
        return str(hashlib.sha256(f"{self.name.casefold()}\n{cell.casefold()}".encode()).digest()[0])


@dataclass
class Target:
    """``classes`` are the labels in the order of their codes, and are empty for a number.

    ``positive`` lists the labels coded 1 when several labels share the two codes; if it is all of ``classes``, any
    other label is 0. A number's ``center`` and
    ``scale`` only guide the default start and step: the target itself is never rescaled.
    """

    name: str
    classes: list[str] = field(default_factory=list)
    positive: list[str] = field(default_factory=list)
    center: float = 0.0
    scale: float = 1.0

    def __post_init__(self) -> None:
        Column(self.name, center=self.center, scale=self.scale)  # the same checks
        self.classes, self.positive = _texts(self.classes, "classes"), _texts(self.positive, "positive")

    @property
    def labels(self) -> list[str]:
        """A name for each code."""
        if not self.positive:
            return self.classes
        return ["|".join(c for c in self.classes if c not in self.positive) or "other", "|".join(self.positive)]


@dataclass
class Schema:
    """``layout`` names all the file's columns in order, for files with no header. ``first_index`` is the
    number of the first feature in a LIBSVM file, and None for a table. Only a private run takes ``encoding``,
    ``delimiter`` and ``decimal`` from here; other runs detect them.

    ``missing`` lists the markers of a missing cell. ``matching`` is ``exact``, or ``loose``, where 250.1 is 250.10
    and B is B-. With ``row_names``, a row may have one more cell than the header, which comes first.

    ``source`` is ``inferred`` if a run read it from its own records. Any other schema counts as public,
    and one that is ``private`` was learned within a budget."""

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

    @property
    def is_public(self) -> bool:
        return self.source != "inferred"

    @property
    def features(self) -> list[str]:
        return [name for column in self.columns for name in column.features]

    def affine(self) -> tuple[np.ndarray, np.ndarray]:
        """The center and the scale of every feature."""
        pairs = [(c.center, c.scale) if c.is_numeric else (0, 1) for c in self.columns for _ in c.features]
        centers, scales = np.array(pairs, dtype=float).reshape(-1, 2).T
        return centers, scales

    def save(self, path: Path) -> None:
        def line(value: object) -> str:
            return json.dumps(value, ensure_ascii=False)

        kept = {"number": ("name", "type", "fill", "center", "scale"), "category": ("name", "type", "categories")}
        kept |= {"hashed": kept["category"], "date": (*kept["number"], "day_first")}
        columns = ",\n".join(
            f"    {line({k: getattr(c, k) for k in kept[c.type] + ('unit',) * bool(c.unit)})}" for c in self.columns
        )
        head = {"format": FORMAT, "source": self.source, "target": asdict(self.target), "layout": self.layout}
        head |= {
            name: getattr(self, name)
            for name in ("encoding", "delimiter", "decimal", "first_index", "missing", "matching", "row_names")
        }
        fields = "".join(f"  {line(key)}: {line(value)},\n" for key, value in head.items())
        write_text(path, f'{{\n{fields}  "columns": [\n{columns}\n  ]\n}}\n')

    @classmethod
    def load(cls, path: str | Path) -> "Schema":
        text, _ = decode(read_bytes(path, key="data.schema"), path)
        try:
            fields = dict(json.loads(text))
            if (version := fields.pop("format", FORMAT)) != FORMAT:
                raise ValueError(f"it has format {version}, and this version of dptorch reads {FORMAT}")
            columns, target = [Column(**c) for c in fields.pop("columns")], Target(**fields.pop("target"))
            fields.setdefault("source", "inferred" if _lies_in_a_run(Path(path).expanduser()) else "public")
            schema = cls(columns, target, **fields)
            schema._check()
        except (ValueError, TypeError, KeyError) as error:
            cause = f"it lacks {error}" if isinstance(error, KeyError) else str(error).replace(".__init__()", "")
            raise InputError(f"{path} is not a valid schema: {cause}. dptorch schema writes one.") from error
        return schema

    def _check(self) -> None:
        _texts([self.target.name, *(column.name for column in self.columns)], "the target and the columns")
        if self.source not in SOURCES:
            raise ValueError(f"its source must be one of: {', '.join(SOURCES)}")
        if self.matching not in ("exact", "loose") or _texts(self.missing or [], "missing") != (self.missing or []):
            raise ValueError("its matching must be exact or loose, and its missing a list of texts")
        if self.source == "template" and (empty := [column.name for column in self.columns if not column.features]):
            raise ValueError(f"the categories of {listed(empty)} are still to be filled in")
        if not self.features or self.decimal not in (".", ",") or self.first_index not in (None, 0, 1):
            raise ValueError("it needs a feature, a decimal of '.' or ',', and a first_index of null, 0 or 1")


def _lies_in_a_run(file: Path) -> bool:
    """An older run wrote its schema with no source."""
    return any(_is_a_run(folder) for folder in {file.parent, file.resolve().parent})


def _is_a_run(folder: Path) -> bool:
    config = folder / "config.yaml"
    if config.is_file() and config.read_bytes().startswith(b"format: "):
        return True
    return any((folder / name).exists() for name in (".started", "solution.csv")) or any(folder.glob(".launch-*"))


def _texts(values: object, owner: str) -> list[str]:
    if not isinstance(values, list) or len(set(map(str, values))) < len(values):
        raise ValueError(f"{owner} must list each name once")
    return [str(value) for value in values]
