"""Records as torch users hold them: a Dataset, dicts or tuples of tensors, or rows of unequal length."""

import hashlib
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor
from torch.utils._pytree import tree_flatten, tree_map
from torch.utils.data import ConcatDataset, DataLoader, IterableDataset, default_collate

from dptorch._utils.global_generators import kept_generators, seed_others_from_torch, seed_torch
from dptorch.data.data_loaders import collate_of, dataset_of
from dptorch.data.stacking import by_position
from dptorch.errors import InputError

Collate = Callable[[list[Any]], Any]
Pair = tuple[Any, Any]
"""Features and targets."""

_TARGET_NAMES = ("labels", "label", "target", "targets", "y")
# Whether a tuple of features, and a tuple of targets, lists the records. The first reading that fits is taken.
_TUPLE_READINGS = ((False, False), (True, True), (False, True), (True, False))


@dataclass(frozen=True)
class Batch:
    """Collated records. ``places`` are their positions among those that were asked for.

    If they were one dict, ``target_name`` is the key that held the targets, and the inputs are the rest.
    """

    places: list[int]
    inputs: Any
    targets: Any
    extras: Mapping[str, Tensor] = field(default_factory=dict)
    target_name: str | None = None


class Source:
    """A map-style data set with its collate function. ``items[i]`` is read anew each time that record i is used.

    A batch of items, once collated, is a pair of inputs and targets, or a dict with the targets under "labels" or
    "label".
    """

    def __init__(self, items: Any, collate: Collate | None = None) -> None:
        if isinstance(items, DataLoader):
            items, collate = dataset_of(items), collate or collate_of(items)
        if isinstance(items, IterableDataset) or not (hasattr(items, "__len__") and hasattr(items, "__getitem__")):
            raise InputError("Agents need a data set with a length and an index, and not one that only iterates.")
        self.items = _values_in_order(items)
        self.collate = collate

    def __len__(self) -> int:
        return len(self.items)

    def batches(self, ids: Sequence[int]) -> list[Batch]:
        """Return one batch if there is a collate function, and else one for each shape: padding changes results."""
        items = [self.items[number] for number in ids]
        groups = [list(range(len(items)))] if self.collate else by_shape(items)
        batches = []
        for places in groups:
            collated = self._collate([items[place] for place in places])
            batches.append(_as_a_batch(places, collated))
        return batches

    def _collate(self, items: list[Any]) -> Any:
        if self.collate:
            return self.collate(items)
        try:
            return default_collate(items)
        except TypeError as error:
            raise InputError(
                f"The records cannot be batched: {error}. Make them tensors, or give a collate."
            ) from error

    @cached_property
    def survey(self) -> tuple[str, list[Any]]:
        """A digest and each record's target, from one pass under a fixed seed. Both are as secret as the records."""
        digest = hashlib.sha256()
        targets = []
        with kept_generators():
            seed_torch(0)
            seed_others_from_torch()
            for number in range(len(self)):
                (batch,) = self.batches([number])
                targets.append(batch.targets)
                leaves, _ = tree_flatten((batch.inputs, batch.targets))
                for leaf in leaves:
                    digest.update(_bytes_of(leaf))
        return digest.hexdigest()[:16], targets


def _values_in_order(items: Any) -> Any:
    """Return a container that is indexed by labels, such as a series or a dict of items, as a list in its order."""
    if type(items) is dict and set(items) != set(range(len(items))):
        return list(items.values())
    return list(items.array) if hasattr(items, "iloc") and hasattr(items, "array") else items


def _as_a_batch(places: list[int], batch: Any) -> Batch:
    """Take the targets out of a collated batch."""
    if isinstance(batch, Mapping):
        for name in _TARGET_NAMES:
            if name in batch:
                inputs = {key: value for key, value in batch.items() if key != name}
                return Batch(places, inputs, batch[name], target_name=name)
    if not isinstance(batch, tuple | list) or len(batch) < 2:
        raise InputError('A record must be (inputs, target), or a dict with its target under "labels".')
    first = batch[0] if len(batch) == 2 else tuple(batch[:-1])
    return Batch(places, dict(first) if isinstance(first, Mapping) else first, batch[-1])


def _bytes_of(leaf: object) -> bytes:
    """Return what a digest reads of a tensor, a text or a number. It reads nothing of other objects."""
    if isinstance(leaf, Tensor):
        return leaf.detach().cpu().flatten().clone().view(torch.uint8).numpy().tobytes()
    if isinstance(leaf, str | int | float):
        return repr(leaf).encode()
    return b""


def signature(tree: Any) -> tuple[object, ...]:
    """Return a key that is equal for two records exactly if they have the same structure, shapes and dtypes."""
    leaves, structure = tree_flatten(tree)
    kinds = [(getattr(leaf, "shape", None), getattr(leaf, "dtype", type(leaf))) for leaf in leaves]
    return (str(structure), *kinds)


def by_shape(trees: Iterable[Any]) -> list[list[int]]:
    """Return the records' positions, in groups that can be stacked without padding."""
    groups: dict[tuple[object, ...], list[int]] = {}
    for place, tree in enumerate(trees):
        groups.setdefault(signature(tree), []).append(place)
    return list(groups.values())


class Zipped:
    """A data set from features and targets, each a sequence over the records, or a dict or tuple of such."""

    def __init__(self, features: Any, targets: Any) -> None:
        (pair,) = resolve_tuples([(features, targets)])
        self.sides = tree_map(by_position, _with_plain_dicts(pair), is_leaf=_is_sequence)
        lengths = _lengths(self.sides)
        if None in lengths:
            raise InputError("The features and the targets must each have one entry for every record.")
        if len(lengths) != 1:
            raise InputError(f"The features and targets have {sorted(lengths)} records. Give as many of each.")
        self._length: int = lengths.pop()

    def __len__(self) -> int:
        return self._length

    def __getitem__(self, number: int) -> Any:
        return tree_map(lambda sequence: _as_item(sequence[number]), self.sides, is_leaf=_is_sequence)


def _with_plain_dicts(pair: Pair) -> tuple[Any, ...]:
    return tuple(dict(side) if _is_mapping(side) else side for side in pair)


def _is_mapping(values: object) -> bool:
    return isinstance(values, Mapping) and not sp.issparse(values)  # scipy's DOK format is a dict


def _is_sequence(part: object) -> bool:
    """Return whether ``part`` runs over the records, and is no container of several inputs."""
    return not isinstance(part, dict | tuple) or sp.issparse(part)


def _as_item(entry: object) -> object:
    """Return a list of numbers as a tensor, which collates along a new axis, and anything else as it is."""
    if isinstance(entry, list) and np.asarray(entry).dtype.kind in "fiub":
        return torch.tensor(entry)
    return entry


def _lengths(pair: tuple[Any, ...]) -> set[Any]:
    """Return the lengths of all the sequences in features and targets, with None for one that is a single number."""
    sequences, _ = tree_flatten(pair, is_leaf=_is_sequence)
    return set(map(_length, sequences))


def _length(sequence: Any) -> int | None:
    try:
        return sequence.shape[0] if sp.issparse(sequence) else len(sequence)
    except TypeError:
        return None


def is_pair(records: object) -> bool:
    """Return whether ``records`` has the form (features, targets)."""
    return isinstance(records, tuple | list) and len(records) == 2


def is_structured(values: Any) -> bool:
    """Return whether ``values`` is anything but one rectangular array. A tuple of arrays counts as several inputs."""
    if _is_mapping(values):
        return True
    if getattr(values, "dtype", None) == np.dtype(object):
        return np.ndim(values) == 1
    if not isinstance(values, list | tuple) or not values:
        return False
    if isinstance(values, tuple) and all(isinstance(part, Tensor | np.ndarray) for part in values):
        return True
    return isinstance(values[0], Mapping) or len({np.shape(row) for row in values}) > 1


def resolve_tuples(pairs: Sequence[Pair], count: int | None = None) -> list[Pair]:
    """Return the (features, targets) pairs with a list in place of each tuple that lists the records.

    A tuple of arrays may hold several inputs, each with an entry for every record, or the records themselves, as
    ``zip(*samples)`` gives them. It is read as inputs whenever that gives features and targets one length, which is
    ``count`` if that is known. One reading serves all the pairs. If none fits, they are returned as they are.
    """
    sides = [side for pair in pairs for side in pair]
    if not any(isinstance(side, tuple) for side in sides) or not any(map(is_structured, sides)):
        return list(pairs)
    for features_are_rows, targets_are_rows in _TUPLE_READINGS:
        read = [(_read(features, features_are_rows), _read(targets, targets_are_rows)) for features, targets in pairs]
        if all(_has_one_length(pair, count) for pair in read):
            return read
    return list(pairs)


def _read(side: Any, as_rows: bool) -> Any:
    return list(side) if as_rows and isinstance(side, tuple) else side


def _has_one_length(pair: Pair, count: int | None) -> bool:
    lengths = _lengths(_with_plain_dicts(pair))
    if count is not None:
        return lengths == {count}
    return len(lengths) == 1 and None not in lengths


def rows_of(source: Source) -> tuple[list[Any], list[Any]] | None:
    """Return each part's features and each part's targets as rows, if the source's tuples fit that reading too."""
    parts: list[Any] = source.items.datasets if isinstance(source.items, ConcatDataset) else [source.items]
    features, targets = [], []
    for part in parts:
        if not isinstance(part, Zipped):
            return None
        own_features, own_targets = (_read(side, as_rows=True) for side in part.sides)
        if is_structured(own_features) or is_structured(own_targets) or sp.issparse(own_features):
            return None
        if not _has_one_length((own_features, own_targets), len(part)):
            return None
        features.append(own_features)
        targets.append(own_targets)
    return features, targets
