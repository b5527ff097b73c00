"""A schema holds everything about the encoding of a table that would otherwise be read from its records."""

import json
import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path

import numpy as np

from dptorch._compat.schemas import unstated_source
from dptorch._utils.files import write_text
from dptorch._utils.limits import DEFAULT_LIMITS, Limits
from dptorch.data.columns import MISSING_LEVEL, UNLISTED_LEVEL, Column, Target, saved_fields, unique_texts
from dptorch.data.formulas.parsing import Formula, parse_formula, with_every_column
from dptorch.data.formulas.terms import Term, terms_of
from dptorch.data.text import decode, read_bytes
from dptorch.errors import InputError, listed

FORMATS = (1, 2)
"""A schema is saved in format 2 only if a reader of format 1 would encode by it wrongly."""
SOURCES = ("inferred", "public", "template", "private")
_READING_FIELDS = ("layout", "encoding", "delimiter", "decimal", "first_index", "missing", "matching", "row_names")
_MODEL_FIELDS = ("formula", "scaling", "offset", "bound")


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
        unique_texts(self.assumptions, "its cost's assumptions")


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
        formula: A model formula, whose terms take the place of the columns as features.
        scaling: The centre and the scale of a term, by its name. Those of any other follow from its columns' own.
        offset: The column, or the transform of columns, that is added to each row's margin.
        bound: The encoded numbers are held within plus and minus this, in training and in prediction.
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
    formula: str | None = field(default=None, repr=False)
    scaling: dict[str, list[float]] = field(default_factory=dict, repr=False)
    offset: str | None = field(default=None, repr=False)
    bound: float | None = field(default=None, repr=False)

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
        """The names of the columns, and then the target's, or those of the columns from which it is computed."""
        names = [column.name for column in self.columns]
        formula = self.parsed_formula()
        if formula is None or formula.response is None or formula.response.expression.column is not None:
            return [*names, self.target.name]
        return list(dict.fromkeys([*names, *formula.response.expression.columns]))

    def parsed_formula(self, limits: Limits = DEFAULT_LIMITS) -> Formula | None:
        """Return the formula with its terms, if there is one."""
        if self.formula is None:
            return None
        return parse_formula(with_every_column(self.formula, [column.name for column in self.columns]), limits)

    def terms(self, limits: Limits = DEFAULT_LIMITS) -> list[Term] | None:
        """Return the formula's terms, or None if the features are the columns' own."""
        formula = self.parsed_formula(limits)
        if formula is None:
            return None
        terms = terms_of(formula, self.columns)
        limits.check("columns", sum(term.width for term in terms), "Expanded, the formula")
        return terms

    @property
    def groups(self) -> Sequence[Column | Term]:
        """The columns, or the terms of a formula. Each has a ``name``, and sets at most one of its ``features``."""
        terms = self.terms()
        return self.columns if terms is None else terms

    @property
    def features(self) -> list[str]:
        """The names of all features, in order."""
        return [name for group in self.groups for name in group.features]

    def scaling_of(self, group: Column | Term) -> tuple[float, float]:
        """Return the centre and the scale of one of the ``groups``."""
        if isinstance(group, Column):
            return (group.center, group.scale) if group.is_numeric else (0.0, 1.0)
        center, scale = self.scaling.get(group.name) or group.typical_scaling()
        return center, scale

    def affine(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the centre and the scale of every feature, which are 0 and 1 for an indicator."""
        pairs = []
        for group in self.groups:
            pairs += [self.scaling_of(group)] * len(group.features)
        centers, scales = np.array(pairs, dtype=float).reshape(-1, 2).T
        return centers, scales

    @property
    def _format(self) -> int:
        has_a_reserved_level = any({MISSING_LEVEL, UNLISTED_LEVEL} & set(column.categories) for column in self.columns)
        return 2 if has_a_reserved_level or any(getattr(self, name) for name in _MODEL_FIELDS) else 1

    def save(self, path: str | Path) -> None:
        """Write the schema as JSON, with one line for each column so that it is easy to edit."""
        fields = {"format": self._format, "source": self.source, "target": asdict(self.target)}
        fields |= {name: getattr(self, name) for name in _READING_FIELDS}
        fields |= {name: getattr(self, name) for name in _MODEL_FIELDS if getattr(self, name)}
        if self.made_from is not None:
            fields["made_from"] = self.made_from
        if self.cost is not None:
            fields["cost"] = asdict(self.cost)
        head = "".join(f"  {_json(name)}: {_json(value)},\n" for name, value in fields.items())
        columns = ",\n".join(f"    {_json(saved_fields(column))}" for column in self.columns)
        write_text(Path(path).expanduser(), f'{{\n{head}  "columns": [\n{columns}\n  ]\n}}\n')

    @classmethod
    def load(cls, path: str | Path) -> "Schema":
        """Return the schema in a JSON file, which dptorch or a user wrote."""
        text, _ = decode(read_bytes(path, key="data.schema"), path)
        try:
            fields = dict(json.loads(text))
            version = fields.pop("format", FORMATS[0])
            if version not in FORMATS:
                raise ValueError(f"it has format {version}, and this version of dptorch reads 1 and 2")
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
        unique_texts(self.names, "the target and the columns")
        if self.source not in SOURCES:
            raise ValueError(f"its source must be one of: {', '.join(SOURCES)}")
        markers = self.missing or []
        if self.matching not in ("exact", "loose") or unique_texts(markers, "missing") != markers:
            raise ValueError("its matching must be exact or loose, and its missing a list of texts")
        for pair in [*dict(self.scaling).values(), [0.0, 1.0 if self.bound is None else self.bound]]:
            center, scale = pair
            if not (math.isfinite(center) and 0 < scale < math.inf):
                raise ValueError("its scaling needs finite centres and scales above 0, and its bound must be above 0")
        if not all(isinstance(text, str | None) for text in (self.formula, self.offset)):
            raise ValueError("its formula and its offset must be text")
        unfilled = [column.name for column in self.columns if not column.features]
        if self.source == "template" and unfilled:
            raise ValueError(f"the categories of {listed(unfilled)} are still to be filled in")
        if len(unfilled) == len(self.columns) or self.decimal not in (".", ",") or self.first_index not in (None, 0, 1):
            raise ValueError("it needs a feature, a decimal of '.' or ',', and a first_index of null, 0 or 1")


def offset_entry(offset: str) -> str:
    """Return the name under which a schema's ``scaling`` has that of an offset."""
    return f"offset({offset})"


def _json(value: object) -> str:
    return json.dumps(value, ensure_ascii=False)
