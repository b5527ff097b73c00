"""The settings by which tables become a data set."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

from dptorch._utils.limits import Limits
from dptorch.data.formulas.parsing import parse_formula
from dptorch.data.schema import Schema
from dptorch.data.tables.computed_columns import source_columns
from dptorch.data.tables.rules import MARKERS, TODAYS_RULES, ReadingRules
from dptorch.data.tables.table import Table
from dptorch.errors import InputError


def _alone(value: Any) -> list[Any]:
    return [value]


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
        intercept: Whether the model has one. Without it the features are not centred, which would give it one.
        is_unpenalised: The model is linear and has no penalty, so that its categories have reference levels.
        needs_reference_levels: The features must be free of redundancy, as under a formula.
        only_makes_a_schema: No model is trained, so what each run adapts in a schema is left as it is.
        gather: Returns a value from each rank. A run with a budget never calls it.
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
    formula: str | None = None
    weights: str | None = None
    offset: str | None = None
    incomplete: str = "fill"
    intercept: bool = True
    is_unpenalised: bool = False
    needs_reference_levels: bool = False
    only_makes_a_schema: bool = False
    gather: Callable[[Any], list[Any]] = _alone

    @property
    def standardises_tables(self) -> bool:
        """Whether the numeric columns of a table get a mean of 0 and a standard deviation of 1."""
        return self.standard is not False

    @property
    def extras(self) -> dict[str, str | None]:
        """The weights and the offset, by their keys."""
        return {"data.weights": self.weights, "data.offset": self.offset}

    def pooled(self, values: list[Any]) -> list[Any]:
        """Return the ``values`` of all the ranks, one after another. With a budget, each rank keeps to its own."""
        if self.is_private or not self.apart:
            return values
        return [value for of_a_rank in self.gather(values) for value in of_a_rank]

    def declared_order(self, table: Table, name: str) -> dict[str, float]:
        """Return the codes by which a column's levels are ordered, if its source declares any."""
        return table.level_codes.get(name, {}) if self.rules.keeps_declared_order else {}

    def feature_columns(self, table: Table, target: str) -> tuple[list[str], set[str]]:
        """Return the names of the table's columns that are features, and those that the user calls categorical."""
        categorical = {table.name_of(name, "data.categorical") for name in self.categorical}
        if self.formula is None:
            names = self.other_columns(table, target)
        else:
            formula = parse_formula(self.formula, self.limits)
            used = {table.name_of(name, "data.formula") for name in formula.columns}
            names = [name for name in table.names if name in used]
            categorical |= table.coded_columns
            categorical |= {table.name_of(each.name, "data.formula") for each in formula.factors if each.is_categorical}
        if not names:
            raise InputError(f"{table.source} has no column beside the target. Check data.delimiter and data.drop.")
        return names, categorical

    def other_columns(self, table: Table, target: str | None) -> list[str]:
        """Return the columns that no key has another use for."""
        left_out = {target, *(table.name_of(name, "data.drop") for name in self.drop)}
        if self.partition_column:
            site = table.name_of(self.partition_column, "data.partition_column")
            is_adjusted_for = site in (table.name_of(name, "data.categorical") for name in self.categorical)
            if not (is_adjusted_for and self.rules.adjusts_for_the_site):
                left_out.add(site)
        if self.split_column:
            left_out.add(table.name_of(self.split_column, "data.split_column"))
        for key, text in self.extras.items():
            if text is not None:
                left_out.update(source_columns(table, text, key))
        return [name for name in table.own_names if name not in left_out]
