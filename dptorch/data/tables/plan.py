"""How tables become a data set."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from dptorch._utils.limits import Limits
from dptorch.data.schema import Schema
from dptorch.data.tables.rules import TODAYS_RULES, ReadingRules
from dptorch.data.tables.table import MARKERS


@dataclass
class Plan:
    """The fields are the ``data`` keys of the same names.

    ``task`` is regression, binary or multiclass. With ``blind``, no record may shape the encoding of
    another: a given schema then fixes the decimal mark too. With ``apart``, other sites encode their own
    tables, so without a schema nothing may be inferred from these.
    """

    task: str
    target: str | None = None
    schema: Schema | None = None
    standard: bool | None = None
    drop: Sequence[str] = ()
    categorical: Sequence[str] = ()
    positive: Sequence[str] = ()
    partition_column: str | None = None
    split_column: str | None = None
    features: int | None = None
    test_fraction: float = 0.0
    skip_unlabelled: bool = False
    missing: Sequence[str] = MARKERS
    day_first: bool | None = None
    agents: int = 1
    rules: ReadingRules = TODAYS_RULES
    blind: bool = False
    apart: bool = False
    seed: int = 0
    limits: Limits = field(default_factory=Limits)
