"""From sources, one in all or one for each agent, to a data set."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dptorch._utils.arrays import Matrix
from dptorch.data.dataset import Dataset, stack
from dptorch.data.partition import require_a_record_each
from dptorch.data.schema import Schema
from dptorch.data.tables.alignment import aligned, position_of
from dptorch.data.tables.cells.labels import encode_target
from dptorch.data.tables.descriptions import describe_columns, describe_dataset
from dptorch.data.tables.encoding import cheapest_storage, encode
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
from dptorch.data.tables.sources import Source, read_source
from dptorch.data.tables.splits import owners_by_column, train_test_split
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

    def encode_whole(tables: list[Table]) -> Dataset:
        return tabular_dataset(tables, replace(plan, test_fraction=0.0, split_column=None, partition_column=None))

    tables, assumptions = options.rules.read(read_with)
    test_table = None
    if test_source is not None:
        test_table = read_source(test_source, test_options or options, plan.limits, "data.test_path")
    dataset = tabular_dataset(tables, plan, test_table)

    assert dataset.schema is not None
    public = public_schema(dataset.schema, sources, tables, plan)
    is_said_to_be_public = plan.is_private and plan.schema is not None and plan.schema.source == "public"
    if is_said_to_be_public and was_made_from(dataset.schema, tables, dataset, encode_whole):
        public = None
        dataset.notes.append(_MADE_FROM_THE_RECORDS)
    if public is not None and plan.is_private:  # the inferred schema may name a label that only one record holds
        dataset.labels = public.target.labels
    dataset.public_schema = public
    dataset.assumptions = assumptions + privacy_assumptions(public, sources, tables, options, plan)
    return dataset


def tabular_dataset(tables: list[Table], plan: Plan, test_table: Table | None = None) -> Dataset:
    """Return the tables as one data set. Scaling, imputed values and categories come from the training rows alone."""
    notes = [note for table in (*tables, test_table) if table is not None for note in table.notes]
    name = plan.schema.target.name if plan.schema else target_name(tables[0], plan)
    layout = plan.schema.layout if plan.schema else tables[0].names
    tables = [labelled_rows(aligned(table, layout, name), name, plan, notes) for table in tables]
    if plan.protects_persons:
        require_no_other_use(tables[0], name, plan)
        if len(tables) > 1:
            persons_of(tables, plan)  # which refuses a person at two sites, whoever is then held out
    if test_table is None:
        train, test = train_test_split(tables, plan, notes)
    else:
        train = tables
        test = [labelled_rows(aligned(test_table, layout, name), name, plan, notes)]

    schema, reasons = _schema(tables, train, name, plan, notes)
    features, targets = _encoded(train, schema, plan, notes)
    dataset = Dataset(features, targets, labels=schema.target.labels, schema=schema, notes=notes)
    if test:
        test_notes: list[str] = []
        dataset.test = _encoded(test, schema, plan, test_notes)
        notes += [f"{note} in the test rows" for note in test_notes]

    dataset.columns = describe_columns(schema, tables[0], reasons)
    notes += describe_dataset(schema, tables[0], dataset)
    if plan.partition_column is not None:
        dataset.owners = owners_by_column(train[0], plan.partition_column, notes)
    elif len(train) > 1:
        dataset.owners = np.repeat(np.arange(len(train)), list(map(len, train)))
    if plan.protects_persons:
        dataset.persons = persons_of(train, plan)
        if plan.partition_column is not None:
            require_whole_persons(train[0], np.asarray(dataset.owners), dataset.persons, plan)
        notes.append(f"{dataset.persons.max() + 1:,} persons to train on, each of whom weighs the same")
    elif plan.is_private and not plan.protects_agents:
        notes += repeated_id_warnings(tables, dataset, plan)
    return dataset


def _schema(
    tables: list[Table], train: list[Table], name: str, plan: Plan, notes: list[str]
) -> tuple[Schema, dict[str, str]]:
    """Return the plan's schema or an inferred one, for the target ``name``, and the reasons for an inferred one."""
    if plan.schema is not None:
        schema = schema_for_task(plan.schema, plan.task)
        if plan.target is not None and tables[0].find(plan.target, "data.target") != position_of(tables[0], name):
            raise InputError(
                f"data.target is {plan.target!r}, and the schema's target is {name!r}. Leave data.target out."
            )
        return schema, {}
    target = infer_target(tables, name, plan)
    require_a_record_each(sum(map(len, train)), plan.agents)
    plan = without_row_numbers(tables, name, plan, notes)
    schema, reasons = infer_schema(train, target, plan, notes)
    schema = schema_for_task(schema, plan.task)
    if plan.apart:
        require_plain_numbers(schema, tables)
    return schema, reasons


def _encoded(tables: list[Table], schema: Schema, plan: Plan, notes: list[str]) -> tuple[Matrix, np.ndarray]:
    """Return the features and the targets of the tables' rows, one table after the other."""
    target = schema.target
    # A private run must not detect the decimal mark, as one record could then change how the others are read.
    fixed_mark = schema.decimal if plan.is_private and plan.schema else None
    marked = [(table, None if table.decimal else fixed_mark) for table in tables]
    targets = [encode_target(table, position_of(table, target.name), target, mark) for table, mark in marked]
    features = stack([encode(table, schema, plan.limits, notes, mark) for table, mark in marked])
    return cheapest_storage(features, schema, plan.is_private), np.concatenate(targets)
