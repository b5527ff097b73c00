"""From sources, one in all or one for each agent, to a data set."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from dptorch.data.dataset import Dataset
from dptorch.data.partition import require_a_record_each
from dptorch.data.schema import Schema
from dptorch.data.tables.alignment import aligned, position_of
from dptorch.data.tables.computed_columns import Undefined, with_computed_columns
from dptorch.data.tables.descriptions import describe_columns, describe_dataset
from dptorch.data.tables.encoded_rows import encoded_rows, fixed_mark
from dptorch.data.tables.incomplete_rows import complete_rows, with_levels_for_gaps
from dptorch.data.tables.model_settings import (
    with_measured_scaling,
    with_the_formula,
    with_the_reference_class,
    without_centring,
)
from dptorch.data.tables.person_column import (
    persons_of,
    repeated_id_warnings,
    require_no_other_use,
    require_whole_persons,
)
from dptorch.data.tables.plan import Plan
from dptorch.data.tables.provenance import was_made_from
from dptorch.data.tables.public_schema import privacy_assumptions, public_schema
from dptorch.data.tables.rules import ReadingRules
from dptorch.data.tables.schema_inference import infer_schema, require_plain_numbers, without_row_numbers
from dptorch.data.tables.site_differences import warnings_on_sites
from dptorch.data.tables.sources import Source, read_source
from dptorch.data.tables.splits import owners_by_column, owners_of_test_rows, train_test_split
from dptorch.data.tables.table import ReadOptions, Table
from dptorch.data.tables.targets import infer_target, labelled_rows, schema_for_task, target_name
from dptorch.errors import InputError

_MADE_FROM_THE_RECORDS = (
    "Warning: the schema was made from these very records, and holds their exact means and categories. So the "
    "guarantee is only conditional, and there is no release folder. Make it from other rows, or use "
    "data.schema=private."
)


def read_dataset(
    sources: Sequence[Source],
    options: ReadOptions,
    plan: Plan,
    test_source: Source | None = None,
    test_options: ReadOptions | None = None,
) -> Dataset:
    """Return the encoded records of the sources, with what a privacy guarantee must assume about their encoding.

    Args:
        sources: One source of all records, or one for each agent.
        options: How to read them. In a private run, the plan's schema fixes all that these leave open.
        plan: What each column is for.
        test_source: A source of test rows, which are otherwise held out as the plan says.
        test_options: How to read that source, if not by ``options``.
    """
    fixed_by = plan.schema if plan.is_private else None
    person = plan.id if plan.protects_persons else None

    def read_with(rules: ReadingRules) -> list[Table]:
        fixed_options = replace(options, fixed_by=fixed_by, rules=rules, person=person)
        return [read_source(source, fixed_options, plan.limits) for source in sources]

    tables, assumptions = options.rules.read(read_with)
    test_table = None
    if test_source is not None:
        test_table = read_source(test_source, test_options or options, plan.limits, "data.test_path")
    dataset = tabular_dataset(tables, plan, test_table)

    assert dataset.schema is not None
    public = public_schema(dataset.schema, sources, tables, plan)
    is_said_to_be_public = plan.is_private and plan.schema is not None and plan.schema.source == "public"
    if is_said_to_be_public and _was_made_from_these(tables, dataset, plan):
        public = None
        dataset.notes.append(_MADE_FROM_THE_RECORDS)
    if public is not None and plan.is_private:  # the inferred schema may name a label that only one record holds
        dataset.labels = public.target.labels
    dataset.public_schema = public
    dataset.assumptions = assumptions + privacy_assumptions(public, sources, tables, options, plan)
    return dataset


def _was_made_from_these(tables: list[Table], dataset: Dataset, plan: Plan) -> bool:
    """Return whether the plan's schema, which is said to be public, was made from the tables of this data set.

    This run's encoding is tried first. Its formula or weights may have changed that, so the schema's own comes next.
    """
    if _fits_its_own_rows(tables, dataset, plan):
        return True
    if dataset.schema == plan.schema and not dataset.extras:
        return False
    without_the_model = replace(
        plan, target=None, formula=None, weights=None, offset=None, intercept=True, needs_reference_levels=False
    )
    of_the_schema_command = replace(
        without_the_model,
        only_makes_a_schema=True,
        incomplete="fill",
        skip_unlabelled=True,
        is_private=False,
        apart=False,
    )
    try:
        return _fits_its_own_rows(tables, tabular_dataset(tables, of_the_schema_command), of_the_schema_command)
    except InputError:  # the tables cannot be encoded as the schema's own rows were, so they are other rows
        return False


def _fits_its_own_rows(tables: list[Table], dataset: Dataset, plan: Plan) -> bool:
    assert dataset.schema is not None
    on_all_rows = replace(plan, test_fraction=0.0, split_column=None, partition_column=None)
    return was_made_from(dataset.schema, tables, dataset, partial(tabular_dataset, plan=on_all_rows))


def tabular_dataset(tables: list[Table], plan: Plan, test_table: Table | None = None) -> Dataset:
    """Return the tables as one data set. Scaling, imputed values and categories come from the training rows alone."""
    notes = [note for table in (*tables, test_table) if table is not None for note in table.notes]
    if plan.schema is None:
        plan = with_the_formula(plan, tables[0])
        layout = tables[0].names
        name = target_name(with_computed_columns(tables[0], {"data.target": plan.target}, undefined="missing"), plan)
    else:
        layout = plan.schema.layout
        plan = with_the_formula(plan, aligned(tables[0], layout, plan.schema.target.name))
        name = plan.schema.target.name  # type: ignore[union-attr]
    tables = [_rows_to_use(aligned(table, layout, name), name, plan, notes) for table in tables]
    if plan.protects_persons:
        require_no_other_use(tables[0], name, plan)
        if len(tables) > 1:
            persons_of(tables, plan)  # which refuses a person at two sites, whoever is then held out
    if test_table is None:
        train, test = train_test_split(tables, plan, notes)
    else:
        train = tables
        test = [_rows_to_use(aligned(test_table, layout, name), name, plan, notes)]

    schema, reasons = _schema(tables, train, name, plan, notes)
    notes += warnings_on_sites(tables, schema, plan)
    features, targets, extras = encoded_rows(train, schema, plan, notes)
    dataset = Dataset(features, targets, labels=schema.target.labels, schema=schema, notes=notes, extras=extras)
    if test:
        test_notes: list[str] = []
        test_features, test_targets, dataset.test_extras = encoded_rows(test, schema, plan, test_notes)
        dataset.test = (test_features, test_targets)
        notes += [f"{note} in the test rows" for note in test_notes]

    dataset.columns = describe_columns(schema, tables[0], plan, reasons)
    notes += describe_dataset(schema, tables[0], plan, dataset)
    _note_the_holders(dataset, tables, train, test if test_table is None else [], plan)
    if plan.is_private and not (plan.protects_persons or plan.protects_agents):
        notes += repeated_id_warnings(tables, dataset, plan)
    return dataset


def _note_the_holders(
    dataset: Dataset, tables: list[Table], train: list[Table], held_out: list[Table], plan: Plan
) -> None:
    """Give the data set the agents and the persons of its training and its held-out rows, where the tables fix them."""
    if plan.partition_column is not None:
        dataset.owners = owners_by_column(train[0], plan.partition_column, dataset.notes)
        if held_out:
            dataset.test_owners = owners_of_test_rows(train[0], held_out[0], plan.partition_column)
    elif len(train) > 1:
        sizes = np.array(list(map(len, train)))
        dataset.owners = np.repeat(np.arange(len(train)), sizes)
        if held_out:
            dataset.test_owners = np.repeat(np.arange(len(train)), list(map(len, tables)) - sizes)
    if not plan.protects_persons:
        return
    dataset.persons = persons_of(train, plan)
    if held_out:
        dataset.test_persons = persons_of(held_out, plan)
    if plan.partition_column is not None:
        require_whole_persons(train[0], np.asarray(dataset.owners), dataset.persons, plan)
    dataset.notes.append(f"{dataset.persons.max() + 1:,} persons to train on, each of whom weighs the same")


def _rows_to_use(table: Table, target: str, plan: Plan, notes: list[str]) -> Table:
    """Return the table with its computed columns, and without the rows that the plan leaves out.

    A private run keeps its incomplete rows, since its counts are public. They get the weight 0 when they are encoded.
    """
    keeps_every_row = plan.is_private and plan.incomplete == "drop"
    undefined: Undefined = "refuse"
    if plan.incomplete == "drop":  # R too takes 0/0 for a missing value
        undefined = "missing" if plan.is_private else "refuse infinity"
    table = with_computed_columns(table, {"data.target": target, **plan.extras}, fixed_mark(plan), undefined)
    if keeps_every_row:
        return table
    if plan.incomplete == "drop":
        return complete_rows(table, target, plan, notes)
    return labelled_rows(table, target, plan, notes)


def _schema(
    tables: list[Table], train: list[Table], name: str, plan: Plan, notes: list[str]
) -> tuple[Schema, dict[str, str]]:
    """Return the schema that suits the model, for the target ``name``, and the reasons for an inferred one."""
    if plan.schema is None:
        schema, reasons = _inferred_schema(tables, train, name, plan, notes)
    else:
        schema, reasons = schema_for_task(plan.schema, plan.task), {}
        if plan.target is not None and tables[0].find(plan.target, "data.target") != position_of(tables[0], name):
            raise InputError(
                f"data.target is {plan.target!r}, and the schema's target is {name!r}. Leave data.target out."
            )
    schema = with_the_reference_class(schema)
    has_reference_levels = plan.is_unpenalised or schema.formula is not None
    if has_reference_levels and not plan.only_makes_a_schema and plan.rules.gives_gaps_a_level and not plan.is_private:
        schema = with_levels_for_gaps(schema, train, plan)
    if not (plan.intercept or plan.only_makes_a_schema or plan.rules.centres_without_an_intercept):
        schema = without_centring(schema, plan)
    return schema, reasons


def _inferred_schema(
    tables: list[Table], train: list[Table], name: str, plan: Plan, notes: list[str]
) -> tuple[Schema, dict[str, str]]:
    target = infer_target(tables, name, plan)
    require_a_record_each(sum(map(len, train)), plan.agents)
    plan = without_row_numbers(tables, name, plan, notes)
    schema, reasons = infer_schema(train, target, plan, notes)
    schema = schema_for_task(schema, plan.task)
    if plan.apart:
        require_plain_numbers(schema, tables, allows_gaps=plan.incomplete == "drop")
    return with_measured_scaling(schema, train, plan), reasons
