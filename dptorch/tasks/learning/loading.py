"""The data set that a config names."""

from dataclasses import replace

from dptorch._compat.readers import FirstReleaseRules
from dptorch.config.keys import Config
from dptorch.data.dataset import Dataset
from dptorch.data.partition import dirichlet_owners, even_owners
from dptorch.data.schema import Column, Schema, Target
from dptorch.data.synthetic import synthetic
from dptorch.data.tables.rules import TODAYS_RULES
from dptorch.data.vision import VISION, image_dataset
from dptorch.errors import InputError
from dptorch.problems.neural.edge_features import edge_features
from dptorch.tasks.learning.custom import custom_dataset


def load_dataset(
    config: Config, task: str, agents: int, files: list[str] | None, apart: bool, edition: int, schema: Schema | None
) -> Dataset:
    """``apart`` means that other ranks hold the other sites' files. ``schema`` stands for data.schema=private."""
    data = config.data
    if data.name != "file" and data.name not in VISION and data.path:
        raise InputError(f"data={data.name} reads no file. For data.path, use data=file.")
    if data.transform and data.name not in VISION:
        raise InputError("data.transform is for the image data sets. For your own images, use dptorch.EdgeFeatures.")
    if data.name not in ("synthetic", "custom", *VISION):
        from dptorch.tasks.learning.tables import table_dataset  # the readers are slow to import

        return table_dataset(config, task, files, apart, FirstReleaseRules() if edition == 1 else TODAYS_RULES, schema)
    for name in (
        "target",
        "schema",
        "test_path",
        "drop",
        "categorical",
        "positive",
        "partition_column",
        "split_column",
    ):
        if getattr(data, name):
            raise InputError(f"data.{name} is for tables, and data={data.name} is not one. Leave it out.")
    if data.name == "custom":
        dataset = custom_dataset(config, task, edition)
    elif data.name in VISION:
        dataset = image_dataset(
            data.name,
            data.path,
            data.test_fraction,
            config.public_seed,
            config.limits,
            edge_features if data.transform else None,
        )
    else:
        dataset = _synthetic(config, task, agents)
    if task != "multiclass" and len(dataset.labels) > 2:
        raise InputError(
            f"data={data.name} has {len(dataset.labels)} classes, and problem={config.problem.name} takes two at "
            "most. Use problem=multinomial, mlp or cnn."
        )
    if data.scale == "standard" and data.name not in VISION:
        raise InputError(f"data={data.name} comes scaled as it is. Leave data.scale out.")
    if len(dataset.shape) == 1 and not data.transform and dataset.targets.ndim <= 1 + dataset.per_trial:
        columns, target = list(map(Column, dataset.names)), Target("target", dataset.labels)
        source = "inferred" if data.name == "custom" and dataset.labels else "public"
        schema = Schema(columns, target, [*dataset.names, "target"], source=source)
        return replace(dataset, schema=schema, public_schema=schema)  # a custom set's classes are assumed public
    return dataset


def _synthetic(config: Config, task: str, agents: int) -> Dataset:
    data, classes = config.data, {"regression": 0, "binary": 2, "multiclass": 3}[task]
    records, features = agents * data.records, data.features or 10
    config.limits.check("cells", records * features * config.trials, "The synthetic data")
    return synthetic(
        records,
        features,
        trials=config.trials,
        seed=config.public_seed,
        classes=classes,
        test_fraction=data.test_fraction,
    )


def with_owners(config: Config, dataset: Dataset, agents: int) -> Dataset:
    data, owners = config.data, dataset.owners
    if data.partition == "column" and not data.partition_column:
        raise InputError("data.partition=column needs a column. Add data.partition_column=NAME.")
    if data.partition == "dirichlet":
        if owners is not None or not dataset.labels or dataset.per_trial or dataset.targets.ndim > 1:
            raise InputError("data.partition=dirichlet needs class labels, from one file or a bundled data set.")
        owners = dirichlet_owners(dataset.targets, agents, data.alpha, config.public_seed)
    elif owners is None:
        return replace(
            dataset, owners=even_owners(len(dataset), agents, None if dataset.per_trial else config.public_seed)
        )
    elif not data.partition_column:
        return dataset
    assumption = "the assignment of records to agents, which depends on their values, is public"
    return replace(dataset, owners=owners, assumptions=[*dataset.assumptions, assumption])
