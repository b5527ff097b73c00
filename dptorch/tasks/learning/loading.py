"""The data set that a run's settings name, and its partition among the agents."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from dptorch.comm.network import Network
from dptorch.config.keys import Config, Data
from dptorch.config.losses import task_of
from dptorch.config.objects import IN_MEMORY
from dptorch.data.dataset import Dataset
from dptorch.data.partition import dirichlet_owners, even_owners
from dptorch.data.person_ids import dirichlet_owners_by_person, even_owners_by_person
from dptorch.data.schema import Column, Schema, Target
from dptorch.data.synthetic import synthetic
from dptorch.data.vision import VISION, image_dataset
from dptorch.errors import InputError
from dptorch.problems.neural.edge_features import edge_features
from dptorch.tasks.learning.own_data import own_dataset
from dptorch.tasks.learning.persons import require_ids
from dptorch.tasks.learning.preconditioning import preconditioned
from dptorch.tasks.resumed_run import InputRules

OWN_DATA = ("custom", "memory")
"""The values of ``data.name`` for a user's arrays and torch data sets."""

_KEYS_OF_TABLES = (
    "target",
    "schema",
    "test_path",
    "drop",
    "categorical",
    "positive",
    "partition_column",
    "split_column",
    "formula",
)
_KEYS_OF_OWN_DATA = ("classes", "target_center", "target_scale", "precondition")
_SYNTHETIC_CLASSES = {"regression": 0, "binary": 2, "multiclass": 3}
_SYNTHETIC_FEATURES = 10
_ASSIGNMENT_IS_PUBLIC = "the assignment of records to agents, which depends on their values, is public"


def load_dataset(
    config: Config,
    agents: int,
    sites: Sequence[Any] | None,
    other_sites: Network | None,
    rules: InputRules,
    learned_schema: Schema | None,
) -> Dataset:
    """Read or generate the records that this rank holds.

    Args:
        config: The settings.
        agents: The number of agents, for which synthetic data is generated.
        sites: The file, frame or records of each local agent, or None if one input is to be split among them.
        other_sites: The network, if other ranks hold the other sites' records.
        rules: The rules of the run's edition.
        learned_schema: The schema that stands for data.schema=private.
    """
    data = config.data
    task = task_of(config)
    keeps_data = other_sites is not None
    is_table = data.name not in ("synthetic", *OWN_DATA, *VISION)
    _require_fitting_keys(data, is_table)
    require_ids(config, is_table)
    if is_table:
        from dptorch.tasks.learning.tables import table_dataset  # the readers are slow to import

        files = None if sites is None else list(sites)
        return table_dataset(config, task, files, other_sites, rules.for_tables(), learned_schema)

    if data.name in OWN_DATA:
        dataset = own_dataset(config, task, sites, keeps_data, rules)
    elif data.name in VISION:
        transform = edge_features if data.transform else None
        dataset = image_dataset(data.name, data.path, data.test_fraction, config.public_seed, config.limits, transform)
    else:
        dataset = _synthetic_dataset(config, task, agents)
    if task != "multiclass" and len(dataset.labels) > 2:
        raise InputError(
            f"data={data.name} has {len(dataset.labels)} classes, and problem={config.problem.name} takes two at "
            "most. Use problem=multinomial, mlp or cnn."
        )
    dataset = _with_a_plain_schema(data, dataset)
    return preconditioned(config, dataset, keeps_data) if data.precondition else dataset


def _require_fitting_keys(data: Data, is_table: bool) -> None:
    """Raise an error for a key that this kind of data cannot honour."""
    if data.path and data.name != "file" and data.name not in VISION:
        raise InputError(f"data={data.name} reads no file. For data.path, use data=file.")
    if data.transform and data.name not in VISION:
        raise InputError("data.transform is for the image data sets. For your own images, use dptorch.EdgeFeatures.")
    defaults = Data()
    for name in _KEYS_OF_OWN_DATA:
        if data.name not in OWN_DATA and getattr(data, name) != getattr(defaults, name):
            raise InputError(f"data.{name} is for arrays and torch data sets. A table's schema takes its place.")
    if is_table:
        return
    for name in _KEYS_OF_TABLES:
        if getattr(data, name):
            raise InputError(f"data.{name} is for tables, and data={data.name} is not one. Leave it out.")
    for name in ("weights", "offset"):
        if getattr(data, name) not in (None, IN_MEMORY):
            raise InputError(f"data.{name} names a column, and data={data.name} is no table. In Python, give an array.")
    if data.incomplete != defaults.incomplete:
        raise InputError(f"data.incomplete is for tables, and data={data.name} is not one. Leave it out.")
    if data.scale == "standard" and data.name not in VISION:
        raise InputError(f"data={data.name} comes scaled as it is. Leave data.scale out.")


def _with_a_plain_schema(data: Data, dataset: Dataset) -> Dataset:
    """Give rows of numbers a schema that leaves them as they are, so that their model can predict on a table."""
    has_one_target = dataset.targets.ndim <= 1 + dataset.per_trial
    if len(dataset.shape) != 1 or data.transform or not has_one_target:
        return dataset
    target = Target("target", dataset.labels, center=data.target_center, scale=data.target_scale)
    has_labels_from_records = data.name in OWN_DATA and dataset.labels and not data.classes
    source = "inferred" if has_labels_from_records else "public"
    schema = Schema([Column(name) for name in dataset.names], target, [*dataset.names, "target"], source=source)
    if data.offset:
        schema.offset = "offset"
    return replace(dataset, schema=schema, public_schema=schema)  # the guarantee assumes such labels to be public


def _synthetic_dataset(config: Config, task: str, agents: int) -> Dataset:
    data = config.data
    records = agents * data.records
    features = data.features or _SYNTHETIC_FEATURES
    config.limits.check("cells", records * features * config.trials, "The synthetic data")
    return synthetic(
        records,
        features,
        trials=config.trials,
        seed=config.public_seed,
        classes=_SYNTHETIC_CLASSES[task],
        test_fraction=data.test_fraction,
    )


def with_owners(config: Config, dataset: Dataset, agents: int) -> Dataset:
    """Return the data set with an agent for each record: evenly, non-IID by label, or as its source fixes."""
    data = config.data
    if data.partition == "column" and not data.partition_column:
        raise InputError("data.partition=column needs a column. Add data.partition_column=NAME.")
    if data.partition == "dirichlet":
        if dataset.owners is not None or not dataset.labels or dataset.per_trial or dataset.targets.ndim > 1:
            raise InputError("data.partition=dirichlet needs class labels, from one file or a bundled data set.")
        dataset = replace(dataset, owners=_owners_by_label(dataset, agents, data.alpha, config.public_seed))
    if data.partition == "dirichlet" or data.partition_column:
        return replace(dataset, assumptions=[*dataset.assumptions, _ASSIGNMENT_IS_PUBLIC])
    if dataset.owners is None and dataset.persons is not None:
        return replace(dataset, owners=even_owners_by_person(dataset.persons, agents, config.public_seed))
    if dataset.owners is None:
        shuffle_seed = None if dataset.per_trial else config.public_seed  # generated records are in random order
        return replace(dataset, owners=even_owners(len(dataset), agents, shuffle_seed))
    return dataset


def _owners_by_label(dataset: Dataset, agents: int, alpha: float, seed: int) -> np.ndarray:
    if dataset.persons is None:
        return dirichlet_owners(dataset.targets, agents, alpha, seed)
    return dirichlet_owners_by_person(dataset.persons, dataset.targets, agents, alpha, seed)
