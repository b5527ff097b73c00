"""A user's own data, from data._target_. For a module, the targets reach the loss as they are."""

import inspect
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import TensorDataset, default_collate

from dptorch._utils.global_generators import kept_generators, seed_others_from_torch, seed_torch
from dptorch._utils.importing import construct, locate
from dptorch.config.keys import Config
from dptorch.data.dataset import Dataset, hold_out
from dptorch.data.torch_datasets import Source, Zipped, is_structured
from dptorch.errors import InputError
from dptorch.problems.neural.losses import RecordLoss
from dptorch.tasks.learning.models.outputs import loss_function

_ASSUMPTION = "data._target_ prepares each record apart from the others, and its classes are public"


def custom_dataset(config: Config, task: str, edition: int) -> Dataset:
    is_lazy = config.problem.family == "module" and edition > 1
    with kept_generators():
        if edition > 1 and (config.seed, config.data_seed) != (None, None):
            seed_torch(config.public_seed)
            seed_others_from_torch()
        made = construct(locate(config.data._target_, "data._target_"), "data.args", **config.data.args)
        source = _source(config, made) if is_lazy else None
        dataset = _of_a_source(source) if source else Dataset(*_arrays(made))
    if config.data.collate and not source:
        raise InputError("data.collate is for a module on a torch data set. Leave it out.")
    if task != "regression":
        dataset = _with_labels(config, task, dataset) if is_lazy else _with_codes(config, task, dataset)
    elif config.problem.family == "linear" or edition == 1:
        dataset.targets = _one_for_each(dataset.targets, task, config.problem.family == "linear")
    train, test = hold_out(len(dataset), config.data.test_fraction, config.public_seed)
    features, targets = dataset.features, dataset.targets
    held = (features[test], targets[test]) if len(test) else None
    is_drawn_once = not source and _is_a_data_set(made) and type(made) is not TensorDataset
    notes = ["each record is read once, so its random transforms are drawn once"] * is_drawn_once
    return replace(
        dataset, features=features[train], targets=targets[train], test=held, assumptions=[_ASSUMPTION], notes=notes
    )


def _is_a_data_set(made: object) -> bool:
    is_pair = isinstance(made, tuple | list) and len(made) == 2
    return not is_pair and not isinstance(made, Tensor | np.ndarray | Mapping | str) and hasattr(made, "__getitem__")


def _source(config: Config, made: Any) -> Source | None:
    """None for plain arrays."""
    collate = locate(config.data.collate, "data.collate") if config.data.collate else None
    if _is_a_data_set(made):
        is_plain = type(made) is TensorDataset and len(made.tensors) == 2 and not collate
        return None if is_plain else Source(made, collate)
    is_pair = isinstance(made, tuple | list) and len(made) == 2
    return Source(Zipped(*made), collate) if is_pair and (collate or any(map(is_structured, made))) else None


def _of_a_source(source: Source) -> Dataset:
    """Its features are the items' numbers. Its targets are the items' own if they are of one shape, and else zeros."""
    if not len(source):
        raise InputError("data._target_ gave no records.")
    found = source.survey[1]
    is_regular = all(isinstance(own, Tensor) and own.shape == found[0].shape for own in found)
    targets = torch.cat(found).numpy() if is_regular and found[0].shape[:1] == (1,) else np.zeros((len(found), 0))
    with kept_generators():
        inputs = source.batches([0])[0].inputs
    shape = tuple(inputs.shape[1:]) if isinstance(inputs, Tensor) else ()
    return Dataset(np.arange(len(found)), targets, source=source, source_shape=shape, source_digest=source.survey[0])


def _arrays(made: Any) -> tuple[np.ndarray, np.ndarray]:
    try:
        if _is_a_data_set(made):
            made = default_collate([made[i] for i in range(len(made))])
        features, targets = (torch.as_tensor(side).numpy(force=True) for side in made)
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"data._target_ must give (features, targets) or a data set of such pairs: {error}") from error
    if len(features) != len(targets):
        raise InputError(f"data._target_ gave {len(features)} records and {len(targets)} targets. Make them equal.")
    finite = np.logical_and(*(np.isfinite(side.reshape(len(side), -1)).all(1) for side in (features, targets)))
    if not finite.all():
        raise InputError(f"Record {finite.argmin()} from data._target_ holds NaN or infinity. Fill it in or remove it.")
    return features, targets


def _one_for_each(targets: np.ndarray, task: str, required: bool) -> np.ndarray:
    if targets.ndim == 2 and (targets.shape[1] == 1 or task == "multiclass"):
        targets = targets[:, 0] if targets.shape[1] == 1 else targets.argmax(1)  # one-hot rows
    if targets.ndim > 1 and required:
        raise InputError(f"This problem needs one target for each record, and data._target_ gave {targets.shape}.")
    return targets


def _with_codes(config: Config, task: str, dataset: Dataset) -> Dataset:
    """The labels in order become 0, 1 and so on."""
    labels, codes = np.unique(_one_for_each(dataset.targets, task, True), return_inverse=True)
    config.limits.check("categories", len(labels), "The targets, taken as classes,")
    return replace(dataset, labels=[f"{label:g}" for label in labels.tolist()], targets=codes.reshape(-1))


def _with_labels(config: Config, task: str, dataset: Dataset) -> Dataset:
    """Only labels that the loss could not take are renumbered."""
    targets = dataset.targets[:, 0] if dataset.targets.shape[1:] == (1,) and not dataset.source else dataset.targets
    dataset = replace(dataset, targets=targets)
    if dataset.source and not targets.size:  # of several shapes
        parts = [own.flatten() for own in dataset.source.survey[1] if isinstance(own, Tensor)]
        targets = torch.cat(parts).numpy() if parts else np.zeros(1, dtype=int)
    if task == "binary":
        is_usable = dataset.source or (targets.min() >= 0 and targets.max() <= 1) or targets.ndim > 1
        return replace(dataset, labels=["0", "1"]) if is_usable else _with_codes(config, task, dataset)
    if targets.ndim > 1 and targets.dtype.kind == "f":  # soft labels
        return replace(dataset, labels=list(map(str, range(targets.shape[1]))))
    counted = targets[targets != RecordLoss(loss_function(config.problem)).ignore_index]
    are_classes = counted.size and counted.min() >= 0 and (counted == counted.astype(int)).all()
    is_ours_to_size = "outputs" in inspect.signature(locate(config.problem._target_, "problem._target_")).parameters
    is_sparse = are_classes and is_ours_to_size and counted.max() >= config.limits.categories
    if not dataset.source and targets.ndim == 1 and (not are_classes or is_sparse):
        return _with_codes(config, task, dataset)
    labels = list(map(str, range(int(counted.max(initial=0)) + 1)))
    return replace(dataset, labels=labels, targets=dataset.targets.astype(np.int64))
