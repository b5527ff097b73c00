"""A user's own arrays and torch data sets: those that ``fit`` is given, or that ``data._target_`` makes."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor
from torch.utils.data import ConcatDataset, IterableDataset, TensorDataset, default_collate

from dptorch._utils.arrays import Matrix
from dptorch._utils.global_generators import kept_generators, seed_others_from_torch, seed_torch
from dptorch._utils.importing import construct, locate
from dptorch.config.keys import Config
from dptorch.data.dataset import OFFSET, Dataset, hold_out, stack
from dptorch.data.person_ids import hold_out_persons
from dptorch.data.torch_datasets import Collate, Source, Zipped, is_pair, is_structured, resolve_tuples
from dptorch.errors import InputError
from dptorch.tasks.learning.fitted_scalers import FITTED_PREPROCESSING, was_centred
from dptorch.tasks.learning.own_targets import with_usable_targets
from dptorch.tasks.learning.persons import own_id_warnings, own_persons
from dptorch.tasks.learning.regression.weights import own_extras
from dptorch.tasks.resumed_run import InputRules

_OWN_FUNCTION = "data._target_ prepares each record apart from the others, and its classes are public"
_OWN_DATA_SET = "your data set prepares each record apart from the others"
_FIRST_SHAPE = "the shapes of the first record's input and target are public, since they can size the model"
_OWNERS = "the assignment of records to agents, which owners gives, is public"


def own_dataset(config: Config, task: str, parts: Sequence[Any] | None, keeps_data: bool, rules: InputRules) -> Dataset:
    """Read the user's records, and split them into training and test records.

    Args:
        config: The settings.
        task: What the loss expects of the targets.
        parts: The records of each local agent, or None if one set of records is to be split among them.
        keeps_data: Whether other ranks hold the other agents' records.
        rules: The rules of the run's edition.
    """
    may_be_lazy = config.problem.family == "module" and rules.reads_data_sets_lazily
    collate = _collate_function(config)
    test_parts = [] if config.objects.test_records is None else [config.objects.test_records]
    with kept_generators():
        if rules.seeds_own_data and (config.seed is not None or config.data_seed is not None):
            seed_torch(config.public_seed)
            seed_others_from_torch()
        training_parts = list(parts or [_all_records(config)])
        every_part = training_parts + test_parts
        if may_be_lazy:  # a tuple of arrays may hold a module's several inputs, or the records themselves
            every_part = [resolve_tuples([part])[0] if is_pair(part) else part for part in every_part]
        if may_be_lazy and (collate or not all(map(_is_plain, every_part))):
            dataset, sizes = _read_lazily(every_part, collate)
        else:
            dataset, sizes = _read_at_once(config, every_part)
    if collate and not dataset.source:
        raise InputError("data.collate is for a module on a torch data set. Leave it out.")

    dataset = with_usable_targets(config, task, dataset, keeps_targets=may_be_lazy, keeps_data=keeps_data)
    arrays = (dataset.targets,) if dataset.source else (dataset.features, dataset.targets)
    is_centred = config.privacy.has_budget and any(was_centred(array, sizes) for array in arrays)
    dataset = _split(config, dataset, sizes[: len(training_parts)], has_test_records=bool(test_parts))
    has_own_data_set = any(is_torch_dataset(part) and not _is_plain(part) for part in every_part)
    runs_own_code = has_own_data_set or collate is not None
    notes = own_id_warnings(config)
    if has_own_data_set and not dataset.source:
        notes.append("each record is read once, so its random transforms are drawn once")
    return replace(dataset, notes=notes, assumptions=_assumptions(config, dataset, runs_own_code, is_centred))


def _assumptions(config: Config, dataset: Dataset, runs_own_code: bool, is_centred: bool) -> list[str]:
    on_shapes = [_FIRST_SHAPE] if dataset.source else []
    if config.data.name == "custom":
        return [_OWN_FUNCTION, *on_shapes]
    assumptions = [*dataset.assumptions, *on_shapes]
    if runs_own_code:
        assumptions.append(_OWN_DATA_SET)
    if config.objects.owners is not None:
        assumptions.append(_OWNERS)
    if is_centred:
        assumptions.append(FITTED_PREPROCESSING)
    return assumptions


def _all_records(config: Config) -> Any:
    if config.data.name == "memory":
        return config.objects.records
    return construct(locate(config.data._target_, "data._target_"), "data.args", **config.data.args)


def _collate_function(config: Config) -> Collate | None:
    if config.objects.collate is not None:
        return config.objects.collate
    return locate(config.data.collate, "data.collate") if config.data.collate else None


def is_torch_dataset(records: object) -> bool:
    """Return whether ``records`` is a collection of items, as a torch ``Dataset`` is."""
    if is_pair(records) or isinstance(records, Tensor | np.ndarray | Mapping | str):
        return False
    return hasattr(records, "__getitem__")


def _is_plain(records: Any) -> bool:
    """Return whether the records are two rectangular arrays, which no code of the user's stands behind."""
    if is_torch_dataset(records):
        return type(records) is TensorDataset and len(records.tensors) == 2
    if not is_pair(records):
        return True
    features, targets = records
    return not is_structured(features) and (_holds_text(targets) or not is_structured(targets))


def _holds_text(targets: Any) -> bool:
    return (
        isinstance(targets, np.ndarray) and targets.dtype.kind == "O" and any(isinstance(t, str) for t in targets.flat)
    )


def _read_lazily(parts: list[Any], collate: Collate | None) -> tuple[Dataset, list[int]]:
    """Return a data set whose features are the numbers of the items, and the size of each part.

    Its targets are the items' own if they all have one shape, and are empty otherwise.
    """
    collections = [Source(Zipped(*part) if is_pair(part) else part).items for part in parts]
    source = Source(collections[0] if len(parts) == 1 else ConcatDataset(collections), collate)
    sizes = [len(collection) for collection in collections]
    if not all(sizes):
        raise InputError("The data set has no records.")

    digest, targets_by_item = source.survey
    first = targets_by_item[0]
    have_one_shape = all(isinstance(target, Tensor) and target.shape == first.shape for target in targets_by_item)
    if have_one_shape and first.shape[:1] == (1,):
        targets = torch.cat(targets_by_item).numpy()
    else:
        targets = np.zeros((len(source), 0))
    with kept_generators():
        inputs = source.batches([0])[0].inputs
    shape = tuple(inputs.shape[1:]) if isinstance(inputs, Tensor) else ()
    return Dataset(np.arange(len(source)), targets, source=source, source_shape=shape, source_digest=digest), sizes


def _read_at_once(config: Config, parts: list[Any]) -> tuple[Dataset, list[int]]:
    """Return the records of all the parts as two arrays, and the size of each part."""
    pairs = [_as_arrays(config, part) for part in parts]
    shapes = {(features.shape[1:], targets.shape[1:]) for features, targets in pairs}
    if len(shapes) > 1:
        shown = " and ".join(f"{features} with targets {targets}" for features, targets in sorted(shapes))
        raise InputError(f"The records of all agents, and the test records, must have one shape, not {shown}.")
    all_features = stack([features for features, _ in pairs])
    all_targets = np.concatenate([targets for _, targets in pairs])
    return Dataset(all_features, all_targets), [len(targets) for _, targets in pairs]


def _is_a_list(values: object) -> bool:
    return isinstance(values, list | tuple)


def _as_arrays(config: Config, records: Any) -> tuple[Matrix, np.ndarray]:
    name = "data._target_" if config.data.name == "custom" else "data"
    if isinstance(records, IterableDataset):
        raise InputError("Agents need a data set with a length and an index, and not one that only iterates.")
    try:
        if type(records) is TensorDataset:
            records = records.tensors
        elif is_torch_dataset(records):
            records = default_collate([records[number] for number in range(len(records))])
        features, targets = records
        if config.data.name == "custom":  # where lists of numbers have always been read in torch's float32
            features, targets = (torch.as_tensor(side) if _is_a_list(side) else side for side in (features, targets))
        features = sp.csr_array(features) if sp.issparse(features) else as_numbers(features)
        targets = _as_targets(targets)
    except (TypeError, ValueError, RuntimeError, IndexError) as error:
        raise InputError(f"{name} must give a tuple (features, targets) or a data set of those: {error}") from error
    if features.ndim == 0 or targets.ndim == 0 or features.shape[0] == 0:
        raise InputError(f"{name} gave no records.")
    if features.shape[0] != len(targets):
        raise InputError(f"{name} gave {features.shape[0]} records and {len(targets)} targets. Make them equal.")
    is_finite = finite_rows(features) & finite_rows(targets)
    if not is_finite.all():
        raise InputError(f"Record {is_finite.argmin()} from {name} holds NaN or infinity. Fill it in or remove it.")
    return features, targets


def as_numbers(values: Any) -> np.ndarray:
    """Return a tensor, an array or nested lists as an array of numbers."""
    if isinstance(values, Tensor):
        return values.numpy(force=True)
    array = np.asarray(values)
    if array.dtype.kind in "fiub":
        return array
    if array.dtype.kind == "O" and not any(isinstance(cell, str) for cell in array.flat):
        return array.astype(float)
    raise ValueError("the features must be numbers, so put columns of text into a data frame")


def _as_targets(values: Any) -> np.ndarray:
    """Return numbers as they are, and labels as an array of text."""
    array = values.numpy(force=True) if isinstance(values, Tensor) else np.asarray(values)
    if array.dtype.kind == "O":
        is_text = [isinstance(cell, str) for cell in array.flat]
        if any(is_text) and not all(is_text):
            raise ValueError(f"the target of record {is_text.index(False)} is missing, or is not text as others are")
        array = np.array(array.tolist())
    if array.dtype.kind == "O":
        raise ValueError("the targets must all be numbers or all be text, with none missing")
    return array


def finite_rows(values: Matrix) -> np.ndarray:
    """Return for each record whether it is free of NaN and infinity."""
    if sp.issparse(values):
        entries = sp.coo_array(values)
        return ~np.isin(np.arange(values.shape[0]), entries.row[~np.isfinite(entries.data)])
    if values.dtype.kind != "f":
        return np.ones(len(values), dtype=bool)
    return np.asarray(np.isfinite(values).all(axis=tuple(range(1, values.ndim))))


def _split(config: Config, dataset: Dataset, sizes: list[int], has_test_records: bool) -> Dataset:
    """Hold out a share of each training part, unless there are test records, which follow those parts."""
    fraction = 0.0 if has_test_records else config.data.test_fraction
    owners = config.objects.owners
    if config.objects.by_agent is not None:
        owners = np.repeat(np.arange(len(sizes)), sizes)
    elif owners is not None and len(owners) != sum(sizes):
        raise InputError(f"There are {sum(sizes)} records and {len(owners)} owners. Give one owner for each record.")
    persons = own_persons(config, sizes, owners)
    extras = own_extras(config, sizes)
    if has_test_records and OFFSET in extras:
        raise InputError("The test records have no offsets. Use test_fraction, or put all the records into frames.")

    training_rows = []
    test_rows = []
    start = 0
    for size in sizes:
        if persons is None:
            kept, held_out = hold_out(size, fraction, config.public_seed)
        else:
            kept, held_out = hold_out_persons(persons[start : start + size], fraction, config.public_seed)
        training_rows.append(start + kept)
        test_rows.append(start + held_out)
        start += size
    train = np.concatenate(training_rows)
    test = np.concatenate([*test_rows, np.arange(start, len(dataset))])
    is_held_out = len(test) > 0 and not has_test_records
    return replace(
        dataset,
        features=dataset.features[train],
        targets=dataset.targets[train],
        test=(dataset.features[test], dataset.targets[test]) if len(test) else None,
        owners=None if owners is None else owners[train],
        persons=None if persons is None else persons[train],
        extras={name: values[train] for name, values in extras.items()},
        test_extras={name: values[test] for name, values in extras.items() if is_held_out},
        test_owners=owners[test] if is_held_out and owners is not None else None,
        test_persons=persons[test] if is_held_out and persons is not None else None,
    )
