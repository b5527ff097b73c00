"""Records as torch users hold them: a Dataset, dicts or tuples of tensors, or rows of unequal length."""

import hashlib
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils._pytree import tree_flatten, tree_map
from torch.utils.data import default_collate

from dptorch._utils.global_generators import kept_generators, seed_others_from_torch, seed_torch
from dptorch.errors import InputError

Collate = Callable[[list[Any]], Any]
_TARGET_NAMES = ("labels", "label", "target", "targets", "y")


@dataclass(frozen=True)
class Batch:
    """``places`` are its records' positions among those that were asked for."""

    places: list[int]
    inputs: Any
    targets: Any


class Source:
    """``items[i]`` is read anew each time that record i is used. A batch of items, once collated, is a pair of inputs
    and targets, or a dict with the targets under "labels" or "label"."""

    def __init__(self, items: Any, collate: Collate | None = None) -> None:
        if isinstance(items, torch.utils.data.IterableDataset) or not hasattr(items, "__len__"):
            raise InputError("Agents need a data set with a length and an index, and not one that only iterates.")
        self.items, self.collate = items, collate

    def __len__(self) -> int:
        return len(self.items)

    def batches(self, ids: Sequence[int]) -> list[Batch]:
        """One batch if there is a collate function. Otherwise one for each shape, since padding changes results."""
        items = [self.items[number] for number in ids]
        groups = [list(range(len(items)))] if self.collate else by_shape(items)
        return [Batch(places, *self._collated([items[place] for place in places])) for places in groups]

    def _collated(self, items: list[Any]) -> tuple[Any, Any]:
        try:
            batch = self.collate(items) if self.collate else default_collate(items)
        except TypeError as error:
            if self.collate:
                raise
            raise InputError(
                f"The records cannot be batched: {error}. Make them tensors, or give a collate."
            ) from error
        if isinstance(batch, Mapping) and (name := next((name for name in _TARGET_NAMES if name in batch), None)):
            return {key: value for key, value in batch.items() if key != name}, batch[name]
        if not isinstance(batch, tuple | list) or len(batch) < 2:
            raise InputError('A record must be (inputs, target), or a dict with its target under "labels".')
        inputs = batch[0] if len(batch) == 2 else tuple(batch[:-1])
        return dict(inputs) if isinstance(inputs, Mapping) else inputs, batch[-1]

    @cached_property
    def survey(self) -> tuple[str, list[Any]]:
        """From one pass under a fixed seed: a digest, which is as secret as the records, and each record's target."""
        digest, targets = hashlib.sha256(), []
        with kept_generators():
            seed_torch(0)
            seed_others_from_torch()
            for number in range(len(self)):
                (batch,) = self.batches([number])
                targets.append(batch.targets)
                for leaf in tree_flatten((batch.inputs, batch.targets))[0]:
                    digest.update(_bytes_of(leaf))
        return digest.hexdigest()[:16], targets


def _bytes_of(leaf: object) -> bytes:
    if isinstance(leaf, Tensor):
        return leaf.detach().cpu().flatten().clone().view(torch.uint8).numpy().tobytes()
    return repr(leaf).encode() if isinstance(leaf, str | int | float) else b""


def signature(tree: Any) -> tuple[object, ...]:
    leaves, structure = tree_flatten(tree)
    return (str(structure), *((getattr(leaf, "shape", None), getattr(leaf, "dtype", type(leaf))) for leaf in leaves))


def by_shape(trees: Iterable[Any]) -> list[list[int]]:
    groups: dict[tuple[object, ...], list[int]] = {}
    for place, tree in enumerate(trees):
        groups.setdefault(signature(tree), []).append(place)
    return list(groups.values())


class Zipped:
    """Features and targets, each a sequence over the records, or a dict or tuple of such."""

    def __init__(self, features: Any, targets: Any) -> None:
        self.sides = tuple(dict(side) if isinstance(side, Mapping) else side for side in (features, targets))
        lengths = set(tree_flatten(self._each(len))[0])
        if len(lengths) != 1:
            raise InputError(f"The features and targets have {sorted(lengths)} records. Give as many of each.")
        self._length: int = lengths.pop()

    def _each(self, read: Callable[[Any], Any]) -> Any:
        return tree_map(read, self.sides, is_leaf=lambda part: not isinstance(part, dict | tuple))

    def __len__(self) -> int:
        return self._length

    def __getitem__(self, number: int) -> Any:
        return self._each(lambda part: torch.tensor(part[number]) if _is_numbers(part[number]) else part[number])


def _is_numbers(row: object) -> bool:
    return isinstance(row, list) and np.asarray(row).dtype.kind in "fiub"


def is_structured(values: object) -> bool:
    """Whether ``values`` is anything but one rectangular array."""
    if isinstance(values, Mapping) or getattr(values, "dtype", None) == np.dtype(object):
        return isinstance(values, Mapping) or np.ndim(values) == 1  # type: ignore[arg-type]
    if isinstance(values, tuple) and values and all(isinstance(part, Tensor | np.ndarray) for part in values):
        return True
    if not isinstance(values, list | tuple) or not values:
        return False
    return isinstance(values[0], Mapping) or len({np.shape(row) for row in values}) > 1
