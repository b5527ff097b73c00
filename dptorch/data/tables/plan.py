"""The settings by which tables become a data set."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from dptorch._utils.limits import Limits
from dptorch.data.schema import Schema
from dptorch.data.tables.rules import MARKERS, TODAYS_RULES, ReadingRules
from dptorch.data.tables.table import Table
from dptorch.errors import InputError


@dataclass
class Plan:
    """A plan says what each column is for. The fields that are not listed here are the ``data`` keys of those names.

    Attributes:
        task: ``regression``, ``binary`` or ``multiclass``.
        schema: The encoding. If None, it is inferred from the training rows.
        standard: Whether to standardise the features. If None, tables are standardised and LIBSVM files are not.
        agents: The number of agents that will share the records, each of which needs one.
        rules: The judgements that a stored run keeps.
        is_private: The run has a privacy budget, so no record may affect how another is encoded. A given schema
            then fixes how the files are read, down to the decimal mark.
        protects_agents: The guarantee is client-level DP, so adjacent data sets differ in all of one agent's records.
        protects_persons: The guarantee is user-level DP, so the rows of one ``id`` are split and assigned together.
        apart: Other sites encode their own tables, so without a schema nothing may be inferred from these.
        seed: The public seed that picks the test rows.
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
    is_private: bool = False
    protects_agents: bool = False
    apart: bool = False
    seed: int = 0
    limits: Limits = field(default_factory=Limits)
    id: str | None = None
    protects_persons: bool = False

    @property
    def standardises_tables(self) -> bool:
        """Whether the numeric columns of a table get a mean of 0 and a standard deviation of 1."""
        return self.standard is not False

    def feature_columns(self, table: Table, target: str) -> tuple[list[str], set[str]]:
        """Return the names of the table's columns that are features, and those that the user calls categorical."""
        left_out = {target, *(table.name_of(name, "data.drop") for name in self.drop)}
        if self.partition_column:
            left_out.add(table.name_of(self.partition_column, "data.partition_column"))
        if self.split_column:
            left_out.add(table.name_of(self.split_column, "data.split_column"))
        categorical = {table.name_of(name, "data.categorical") for name in self.categorical}
        names = [name for name in table.names if name not in left_out]
        if not names:
            raise InputError(f"{table.source} has no column beside the target. Check data.delimiter and data.drop.")
        return names, categorical
