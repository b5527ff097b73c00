"""From the settings of a learning task to the data set of its tables, which are files, data frames or bundled."""

from collections.abc import Sequence
from copy import deepcopy
from dataclasses import replace
from importlib.resources import files as package_files

import numpy as np

from dptorch.comm.network import Network
from dptorch.config.keys import Config
from dptorch.config.regression import is_unpenalised
from dptorch.data.dataset import Dataset
from dptorch.data.schema import Schema
from dptorch.data.tables import (
    TODAYS_RULES,
    Bundled,
    Frame,
    Plan,
    ReadingRules,
    ReadOptions,
    Source,
    Table,
    private_outline,
    read_dataset,
    read_source,
)
from dptorch.errors import InputError, listed
from dptorch.tasks.learning.persons import protects_persons
from dptorch.tasks.reading import dropped_columns, read_options

_STANDARDISES = {"standard": True, "none": False, None: None}

SiteTables = Sequence[str | Frame] | None
"""A path or a data frame for each agent, or None if all agents share one table."""


def table_dataset(
    config: Config,
    task: str,
    files: SiteTables,
    other_sites: Network | None,
    rules: ReadingRules,
    learned: Schema | None,
) -> Dataset:
    """Return the encoded records of the tables that the settings name, with what a guarantee must then assume.

    Args:
        config: The settings. Its ``objects`` take the place of the files that the keys name.
        task: ``regression``, ``binary`` or ``multiclass``.
        files: The agents' own tables.
        other_sites: The network, if other ranks hold the other sites' tables.
        rules: The judgements in reading that a stored run keeps.
        learned: The schema that stands for data.schema=private. Until there is one, its outline is used.
    """
    data = config.data
    apart = other_sites is not None
    _require_usable_keys(config, files, apart)
    sources = _sources(config, files)
    known = [data.target, data.partition_column]
    schema: Schema | None
    assumptions: list[str] = []
    if config.learns_its_schema:
        test_options = read_options(data, *known)
        outline, options, assumptions = _outline(config, task, sources[0], test_options)
        schema = learned or outline
    else:
        schema = _given_schema(config, task, rules)
        if schema is not None:
            known.append(schema.target.name)
        options = test_options = read_options(data, *known, schema=schema, rules=rules)

    # Where the source fixes the partition, every agent has a record by construction.
    agents = 1 if files or data.partition_column else config.agents or 1
    plan = replace(plan_for(config, task), schema=schema, apart=apart, rules=rules, agents=agents)
    if other_sites is not None:
        plan = replace(plan, gather=other_sites.all_gather)
    test_source = config.objects.test_table or data.test_path or None
    dataset = read_dataset(sources, options, plan, test_source, test_options)
    if files and dataset.owners is None:
        dataset.owners = np.zeros(len(dataset), dtype=int)
    dataset.assumptions += assumptions
    dataset.notes += _notes_on_the_schema(config, schema) + _warnings(config, dataset)
    return dataset


def read_tables(config: Config, files: SiteTables, options: ReadOptions) -> list[Table]:
    """Return the training tables that the settings name, as they are read and before they are encoded."""
    return [read_source(source, options, config.limits) for source in _sources(config, files)]


def plan_for(config: Config, task: str) -> Plan:
    """Return the plan that the keys set, with no schema yet."""
    data = config.data
    return Plan(
        task,
        target=data.target,
        standard=_STANDARDISES[data.scale],
        drop=dropped_columns(data),
        missing=TODAYS_RULES.markers(data.missing),
        day_first=data.day_first,
        categorical=data.categorical,
        positive=data.positive,
        partition_column=data.partition_column,
        split_column=data.split_column,
        features=data.features,
        test_fraction=data.test_fraction,
        skip_unlabelled=data.skip_unlabelled,
        is_private=config.privacy.has_budget,
        protects_agents=config.privacy.unit == "agent",
        id=data.id,
        protects_persons=protects_persons(config),
        seed=config.public_seed,
        limits=config.limits,
        formula=data.formula,
        weights=data.weights,
        offset=data.offset,
        incomplete=data.incomplete,
        intercept=config.problem.intercept or config.problem.family != "linear",
        is_unpenalised=is_unpenalised(config),
        needs_reference_levels=config.inference and config.privacy.has_budget,
    )


def _sources(config: Config, files: SiteTables) -> Sequence[Source]:
    if config.data.name != "file":
        return [Bundled(config.data.name)]
    return files or [config.objects.table or str(config.data.path)]


def _require_usable_keys(config: Config, files: SiteTables, apart: bool) -> None:
    """Raise an error if the keys name no table, or contradict one another."""
    data = config.data
    if data.name == "file" and not (data.path or files):
        raise InputError("data=file needs a file. Add data.path=FILE.")
    if apart and not data.schema and data.scale != "none":
        raise InputError(
            "Sites cannot pool their records to find a scaling. Give them all one data.schema, which dptorch schema "
            "writes, or set data.scale=none if the files hold only numbers."
        )
    if data.split_column and data.test_path:
        raise InputError("data.split_column and data.test_path both give the test rows. Give one of them.")
    if files and data.partition_column:
        raise InputError("One file for each agent already fixes the partition. Leave data.partition_column out.")


def _outline(config: Config, task: str, source: Source, options: ReadOptions) -> tuple[Schema, ReadOptions, list[str]]:
    """Return the columns of data.schema=private as the keys name them, with the options and assumptions."""
    data = config.data
    if not config.privacy.epsilon or config.privacy.unit == "agent":
        raise InputError(
            "data.schema=private spends a share of privacy.epsilon, for single records or persons. Give that budget."
        )
    if task == "binary" and not data.positive:
        raise InputError("data.schema=private may not read the labels from the records. Add data.positive=LABEL.")
    if task == "multiclass" or (task == "regression" and data.positive) or data.scale == "none":
        raise InputError(
            "data.schema=private scales the numbers, and takes a numeric target, or else problem=logistic with the "
            "positive labels in data.positive. For more classes, write a schema with dptorch schema."
        )
    options = replace(options, known=(*options.known, *data.categorical, *data.drop))
    return private_outline(source, options, plan_for(config, task))


def _given_schema(config: Config, task: str, rules: ReadingRules) -> Schema | None:
    """Return the user's schema, or a bundled table's own, or None if the schema is to be inferred."""
    schema = config.objects.schema
    if schema is not None:
        try:
            schema.check()
        except ValueError as error:
            raise InputError(f"The schema is not valid: {error}.") from error
        return deepcopy(schema)  # the run's result must not change if the user edits theirs
    if config.data.schema:
        return Schema.load(config.data.schema)
    if config.data.name != "file" and config.privacy.has_budget and rules.uses_bundled_schemas:
        return _bundled_schema(config, task)
    return None


def _bundled_schema(config: Config, task: str) -> Schema | None:
    """Return the fixed, public schema of a bundled table, if the run takes the table as it is."""
    data = config.data
    changes = (data.target, data.drop, data.categorical, data.positive, data.partition_column, data.split_column)
    if any(changes) or data.scale == "none":
        return None
    schema = Schema.load(str(package_files("dptorch.data") / "schemas" / f"{data.name}.json"))
    class_count = len(schema.target.classes)
    fits = {"regression": True, "binary": class_count == 2, "multiclass": class_count > 0}
    return schema if fits[task] else None


def _notes_on_the_schema(config: Config, schema: Schema | None) -> list[str]:
    """Return what a given schema means for the guarantee, and which keys it overrules."""
    data = config.data
    if schema is None or config.learns_its_schema or not data.schema:
        return []
    notes = []
    if schema.source == "private":
        notes.append("this schema was learned within a budget, which a guarantee on the same records must include")
    elif config.privacy.has_budget and schema.is_public:
        notes.append("the schema counts as public, so it must not come from these records")
    elif config.privacy.has_budget:
        notes.append(
            "a run inferred this schema from its records, so it is not public; dptorch schema writes one that is"
        )
    overruled = [f"data.{key}" for key in ("scale", "drop", "categorical", "positive") if getattr(data, key)]
    if overruled:
        notes.append(f"the schema decides, and not {listed(overruled)}")
    categories = {column.name.casefold() for column in schema.columns if not column.is_numeric}
    ignored = [name for name in data.categorical if name.casefold() not in categories and not name.isdecimal()]
    if ignored:
        notes.append(
            f"Warning: data.categorical names {listed(ignored)}, which the schema does not take for categories"
        )
    return notes


def _warnings(config: Config, dataset: Dataset) -> list[str]:
    """Return warnings about the labels and the gaps. They come from the raw records, and stay in this process."""
    if config.learns_its_schema and dataset.labels and not dataset.targets.any():
        return ["Warning: no record here has a label of data.positive. Check its spelling."]
    imputed = [
        note.partition("missing cells, filled: ")[2] for note in dataset.notes if "missing cells, filled: " in note
    ]
    if config.inference and imputed:
        return [
            f"Warning: rows with missing cells are kept: {imputed[0]}. A number gets the mean, which can bias its "
            "effect. For complete cases, as in R and statsmodels, add data.incomplete=drop."
        ]
    return []
