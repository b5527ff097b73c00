"""The targets of a user's own arrays and data sets, in the form that the loss takes."""

import inspect
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from dptorch._utils.importing import locate
from dptorch.config.keys import Config
from dptorch.config.losses import module_loss
from dptorch.data.dataset import Dataset
from dptorch.errors import InputError, listed
from dptorch.problems.neural.losses import PerSampleLoss

_CLASSES_ARE_PUBLIC = "the classes, which were read from the targets, are public (classes=[...] declares them)"
_USUAL_BINARY_LABELS = (["0", "1"], ["-1", "1"], ["false", "true"])


def with_usable_targets(config: Config, task: str, dataset: Dataset, keeps_targets: bool, keeps_data: bool) -> Dataset:
    """Return the data set with a code for each label, and with what its guarantee must then assume.

    Args:
        config: The settings.
        task: What the loss expects of the targets.
        dataset: All the local records, the test records included.
        keeps_targets: Whether targets that the loss can take must reach it as they are, as a module's do.
        keeps_data: Whether other ranks hold other records, whose labels this rank cannot see.
    """
    if task == "regression":
        return _with_numbers(config, dataset, keeps_targets)
    if config.data.classes:
        return _with_declared_classes(config, task, dataset)
    if keeps_targets and dataset.targets.dtype.kind in "fiub":
        usable = _with_targets_for_a_module(config, task, dataset)
        if usable is not None:
            return usable

    labels, codes = _labels_and_codes(config, _one_for_each(dataset.targets, task))
    if task == "binary" and config.data.name == "memory":
        for usual in _USUAL_BINARY_LABELS:  # a fixed coding, which holds even if one class does not occur
            if set(labels) <= set(usual):
                return replace(_recoded(dataset, labels, codes, usual), assumptions=[_CLASSES_ARE_PUBLIC])
    if keeps_data:
        raise InputError(
            "Sites must code the labels alike, and each sees only its own. Give them all the same classes."
        )
    if len(labels) < 2 and config.data.name == "memory":
        raise InputError(f"The targets need at least 2 classes, and have only one class: {labels[0]}.")
    return replace(dataset, labels=labels, targets=codes, assumptions=[_CLASSES_ARE_PUBLIC])


def _with_numbers(config: Config, dataset: Dataset, keeps_targets: bool) -> Dataset:
    if dataset.targets.dtype.kind not in "fiub" or config.data.classes:
        raise InputError(
            f"The targets are classes, and problem={config.problem.name} predicts a number. Use logistic or "
            "multinomial, or set task for a module's loss of your own."
        )
    if keeps_targets:
        return dataset
    is_linear = config.problem.family == "linear"
    return replace(dataset, targets=_one_for_each(dataset.targets, "regression", required=is_linear))


def _one_for_each(targets: np.ndarray, task: str, required: bool = True) -> np.ndarray:
    """Return one target for each record, from a column of them or from one-hot rows."""
    if targets.ndim == 2 and targets.shape[1] == 1:
        return targets[:, 0]
    if targets.ndim == 2 and task == "multiclass":
        return targets.argmax(1)
    if targets.ndim > 1 and required:
        raise InputError(f"This problem needs one target for each record, and the targets have shape {targets.shape}.")
    return targets


def label_text(label: object) -> str:
    """Return the one spelling of a label: 1 and 1.0 are both ``1``, and a truth value is in lower case."""
    if isinstance(label, bool | np.bool_):
        return str(label).lower()
    if isinstance(label, float | np.floating) and float(label).is_integer():
        return str(int(label))
    return str(label)


def _labels_and_codes(config: Config, targets: np.ndarray) -> tuple[list[str], np.ndarray]:
    """Return the different labels in order, and each record's position among them."""
    values, codes = np.unique(targets, return_inverse=True)
    config.limits.check("categories", len(values), "The targets, taken as classes,")
    if config.data.name == "custom" and targets.dtype.kind in "fiub":
        return [f"{value:g}" for value in values.tolist()], codes.reshape(-1)
    return [label_text(value) for value in values], codes.reshape(-1)


def _recoded(dataset: Dataset, labels: list[str], codes: np.ndarray, classes: list[str]) -> Dataset:
    """Return the data set with its ``codes`` of ``labels`` turned into positions among ``classes``."""
    if unknown := [label for label in labels if label not in classes]:
        raise InputError(f"The targets hold {listed(unknown)}, but the classes are {listed(classes)}. Correct either.")
    positions = np.array([classes.index(label) for label in labels])
    return replace(dataset, labels=list(classes), targets=positions[codes])


def _with_declared_classes(config: Config, task: str, dataset: Dataset) -> Dataset:
    classes = config.data.classes
    if len(set(classes)) < max(len(classes), 2):
        raise InputError("data.classes must list at least two labels, each once.")
    if dataset.source or dataset.targets.ndim > 1 and dataset.targets.shape[1:] != (1,):
        if classes != _counted_labels(len(classes)):
            raise InputError("These targets reach the loss as they are, so data.classes must be 0, 1, 2 and so on.")
        return replace(dataset, labels=classes)
    return _recoded(dataset, *_labels_and_codes(config, _one_for_each(dataset.targets, task)), classes)


def _counted_labels(count: int) -> list[str]:
    return [str(code) for code in range(count)]


def _with_targets_for_a_module(config: Config, task: str, dataset: Dataset) -> Dataset | None:
    """Return the data set with its targets as they are, or None if the loss could not take them without new codes."""
    if not dataset.source and dataset.targets.shape[1:] == (1,):
        dataset = replace(dataset, targets=dataset.targets[:, 0])
    targets = _every_target(dataset)
    can_be_recoded = not dataset.source and targets.ndim == 1

    if task == "binary":
        if can_be_recoded and (targets.min() < 0 or targets.max() > 1):
            return None
        return replace(dataset, labels=_counted_labels(2))
    are_soft = targets.ndim > 1 and targets.dtype.kind == "f"
    if are_soft:
        return replace(dataset, labels=_counted_labels(targets.shape[1]))

    counted = targets[targets != PerSampleLoss(module_loss(config)).ignore_index]
    if can_be_recoded and not _are_class_numbers(config, counted):
        return None
    return replace(
        dataset,
        labels=_counted_labels(int(counted.max(initial=0)) + 1),
        targets=dataset.targets.astype(np.int64),
        assumptions=[_CLASSES_ARE_PUBLIC],
    )


def _every_target(dataset: Dataset) -> np.ndarray:
    """Return the targets, or all their entries in one row if a data set's targets have several shapes."""
    if not dataset.source or dataset.targets.size:
        return dataset.targets
    entries = [target.flatten() for target in dataset.source.survey[1] if isinstance(target, Tensor)]
    return torch.cat(entries).numpy() if entries else np.zeros(1, dtype=int)


def _are_class_numbers(config: Config, targets: np.ndarray) -> bool:
    """Return whether the targets can number a module's outputs. Codes such as 10001 would make a huge output layer."""
    if not targets.size or targets.min() < 0 or (targets != targets.astype(int)).any():
        return False
    if config.objects.module is not None:
        return True
    maker = locate(config.problem._target_, "problem._target_")
    is_sized_by_the_classes = "outputs" in inspect.signature(maker).parameters
    return not (is_sized_by_the_classes and targets.max() >= config.limits.categories)
