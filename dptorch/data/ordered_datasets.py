"""Data sets that list their records class by class, so that consecutive runs of them would not be IID."""

from contextlib import suppress
from typing import Any

import numpy as np
from torch.utils.data import ConcatDataset, Subset

from dptorch._utils.global_generators import kept_generators
from dptorch.data.torch_datasets import Source

_RECORDS_SEEN = 24  # so many random labels are in order about once in a million times
_FEWEST_RECORDS = 16


def lists_classes(dataset: Any) -> bool:
    """Return whether it is of a kind that has a table of classes, as an ``ImageFolder`` is. This reads no record."""
    if isinstance(dataset, Subset):
        return lists_classes(dataset.dataset)
    if isinstance(dataset, ConcatDataset):
        return any(map(lists_classes, dataset.datasets))
    return hasattr(dataset, "class_to_idx")


def seems_sorted_by_class(source: Source) -> bool:
    """Return whether a few evenly spaced records have class labels that never fall, and are not all the same."""
    if len(source) < _FEWEST_RECORDS:
        return False
    numbers = np.unique(np.linspace(0, len(source) - 1, _RECORDS_SEEN).astype(int)).tolist()
    with suppress(Exception), kept_generators():  # a record may be unreadable, or have no single label
        targets = [source.batches([number])[0].targets for number in numbers]
        labels = [target.item() for target in targets]
        return not targets[0].is_floating_point() and labels == sorted(labels) and labels[0] != labels[-1]
    return False
