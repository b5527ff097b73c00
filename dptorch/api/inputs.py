"""What ``data`` and ``test`` may be: a frame, a path, arrays, a data set or a loader, or a list of these."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp
from torch import Tensor
from torch.utils.data import DataLoader, IterableDataset, Subset

from dptorch.api.draft import Draft
from dptorch.config.groups import choices_of
from dptorch.config.objects import IN_MEMORY, name_of
from dptorch.data.data_loaders import collate_of, dataset_of
from dptorch.data.tables import Frame, is_frame
from dptorch.errors import InputError

_FORMS = "a data frame, a path, (X, y), a Dataset or a DataLoader, or a list of these with one for each agent"
_TARGET = "target"


def add_data(draft: Draft, data: Any, test: Any) -> None:
    """Set the keys and the objects that stand for the training and the test records."""
    data = as_a_data_set_if_items(data)
    test = as_a_data_set_if_items(test)
    if data is None or _names_a_data_set(data):
        draft.choose("data", data or "synthetic")
    elif _is_one_for_each_agent(data):
        parts = [_part(draft, entry, f"the data frame of agent {agent}") for agent, entry in enumerate(data)]
        _choose_the_kind(draft, parts)
        draft.objects["by_agent"] = parts
    else:
        parts = [_part(draft, data, "the data frame")]
        _choose_the_kind(draft, parts)
        if isinstance(parts[0], str):
            draft.set("data.path", parts[0])
        else:
            draft.objects["table" if isinstance(parts[0], Frame) else "records"] = parts[0]
    if test is not None:
        _add_test(draft, test)


def as_a_data_set_if_items(data: Any) -> Any:
    """Return a list of (features, one target) as a data set, which it is to torch, and anything else as it is."""
    if isinstance(data, list) and data and all(map(_is_an_item, data)):
        return Subset(data, range(len(data)))  # type: ignore[arg-type]
    return data


def _is_an_item(entry: Any) -> bool:
    if not (isinstance(entry, tuple) and len(entry) == 2):
        return False
    features, target = entry
    is_one_target = np.isscalar(target) or getattr(target, "ndim", None) == 0
    return is_one_target and _has_many_entries(features) and getattr(features, "ndim", None) != 0


def _add_test(draft: Draft, test: Any) -> None:
    if _is_one_for_each_agent(test):
        raise InputError("test is one set of records for all the agents, and no list. Join its parts into one.")
    if "data.test_fraction" in draft.given and draft.tree["data"]["test_fraction"]:
        raise InputError("test and test_fraction both give the test records. Give one of them.")
    if isinstance(test, DataLoader):
        _take_the_collate_function(draft, test)
        test = dataset_of(test)
    part = _part(draft, test, "the test frame")
    if _is_a_table(part) == (draft.tree["data"]["name"] == "memory"):
        raise InputError("test must be of the same kind as data: both tables, or both arrays or data sets.")
    if isinstance(part, str):
        draft.set("data.test_path", part)
    elif isinstance(part, Frame):
        draft.set("data.test_path", IN_MEMORY)
        draft.objects["test_table"] = part
    else:
        draft.objects["test_records"] = part


def _names_a_data_set(data: Any) -> bool:
    """Return whether ``data`` is the name of a data set that ships or is generated, such as "breast_cancer"."""
    return isinstance(data, str) and data in choices_of("data") and data not in ("file", "custom")


def _is_one_for_each_agent(data: Any) -> bool:
    """Return whether ``data`` lists several agents' records, and is not itself a pair (X, y)."""
    if not isinstance(data, list | tuple) or not data:
        return False
    is_a_frame_and_its_target = isinstance(data, tuple) and len(data) == 2 and all(map(is_frame, data))
    if is_a_frame_and_its_target and len(data[1].columns) == 1:
        return False
    return all(entry is None or _is_a_whole_input(entry) for entry in data)


def _is_a_whole_input(value: Any) -> bool:
    is_a_pair = isinstance(value, tuple) and len(value) == 2 and all(map(_has_many_entries, value))
    return is_a_pair or is_frame(value) or isinstance(value, str | os.PathLike | DataLoader) or _is_a_data_set(value)


def _has_many_entries(value: Any) -> bool:
    return hasattr(value, "__len__") and not isinstance(value, str) or sp.issparse(value)


def _is_a_data_set(value: Any) -> bool:
    is_an_array = isinstance(value, Tensor | np.ndarray) or sp.issparse(value) or _is_a_series(value)
    if is_an_array or is_frame(value) or isinstance(value, list | tuple | str | Mapping):
        return False
    return hasattr(value, "__getitem__")


def _is_a_series(value: Any) -> bool:
    return hasattr(value, "to_numpy") and not is_frame(value)


def _is_a_table(part: Any) -> bool:
    return isinstance(part, str | Frame)


def _choose_the_kind(draft: Draft, parts: Sequence[Any]) -> None:
    kinds = {_is_a_table(part) for part in parts if part is not None}
    if len(kinds) != 1:
        raise InputError("The agents' data must all be tables, or all be arrays or data sets, and cannot all be None.")
    if "data.path" in draft.given:
        raise InputError("data and path both give the records. path is for the folder of an image data set.")
    if kinds == {True}:
        draft.choose("data", "file")
        draft.set("data.path", IN_MEMORY)
    else:
        draft.set("data.name", "memory")


def _part(draft: Draft, data: Any, frame_name: str) -> Any:
    """Return one input as a path, a ``Frame``, a pair or a torch data set."""
    if data is None:
        return None
    if isinstance(data, str | os.PathLike):
        return os.fspath(data)
    if is_frame(data):
        return Frame(data, frame_name)
    if isinstance(data, DataLoader):
        _take_the_collate_function(draft, data)
        _take_the_batch_size(draft, data)
        return dataset_of(data)
    if isinstance(data, IterableDataset):
        raise InputError("Agents need a data set with a length and an index, and not one that only iterates.")
    if isinstance(data, tuple | list) and len(data) == 2:
        features, targets = data
        if is_frame(features):
            return Frame(_with_a_target_column(draft, features, targets), frame_name)
        return features, _plain_targets(targets)
    if isinstance(data, np.ndarray | Tensor) and data.ndim == 2:
        return frame_of_an_array(data)
    if _is_a_data_set(data):
        return data
    raise InputError(f"data cannot be a {type(data).__name__}. Give {_FORMS}.")


def _plain_targets(targets: Any) -> Any:
    """Return a series or a frame as an array, so that it is read by position and not by its index."""
    return np.asarray(targets) if _is_a_series(targets) or is_frame(targets) else targets


def frame_of_an_array(array: Any) -> Frame:
    """Return a matrix as a table with no header, which is how an .npy file is read."""
    import pyarrow as pa

    columns = (array.numpy(force=True) if isinstance(array, Tensor) else np.asarray(array)).T
    try:
        return Frame(
            pa.table({f"column_{k}": pa.array(cells, from_pandas=True) for k, cells in enumerate(columns)}), "the array"
        )
    except pa.ArrowException as error:
        raise InputError(f"The array is no table: {error}. Put its columns into a data frame.") from error


def _with_a_target_column(draft: Draft, features: Any, targets: Any) -> Any:
    """Return the frame with the targets as one more column, matched by position. The user's frame is left as it is."""
    if hasattr(features, "collect"):  # a lazy frame of Polars
        features = features.collect()
    names = list(getattr(features, "column_names", features.columns))
    name = getattr(targets, "name", None)
    if is_frame(targets) and len(targets.columns) == 1:
        name = getattr(targets, "column_names", targets.columns)[0]
    values = targets.numpy(force=True) if isinstance(targets, Tensor) else np.asarray(targets)
    values = values[:, 0] if values.shape[1:] == (1,) else values
    if values.shape != (len(features),):
        raise InputError(f"X has {len(features):,} rows, and y has shape {values.shape}. Give one target for each row.")

    # The name is the one that the user asks for, or that an earlier agent's targets had.
    asked = draft.tree.get("data", {}).get("target")
    if asked is not None and not isinstance(asked, str):
        raise InputError(f"target={asked} picks a column of X, and y is the target already. Give one of them.")
    name = asked or (name if isinstance(name, str) and name else _TARGET)
    if name in names:
        raise InputError(
            f"X has a column {name!r}, which is the name of y. Drop it, or give the frame alone, with target."
        )
    draft.set("data.target", name)
    if hasattr(features, "assign"):  # pandas
        return features.assign(**{name: values})
    if hasattr(features, "append_column"):  # Arrow
        return features.append_column(name, [values.tolist()])
    return features.hstack(type(features)({name: values.tolist()}))


def _take_the_collate_function(draft: Draft, loader: DataLoader) -> None:
    collate = collate_of(loader)
    if collate is None:
        return
    if name_of(draft.objects.setdefault("collate", collate)) != name_of(collate):
        raise InputError("The DataLoaders have different collate functions. Give them all the same.")
    draft.set("data.collate", name_of(collate))


def _take_the_batch_size(draft: Draft, loader: DataLoader) -> None:
    """Use the loader's batch size for each agent, unless the keyword ``batch_size`` gives one."""
    if "batch_size" in draft.given:
        return
    if draft.tree.setdefault("batch_size", loader.batch_size) != loader.batch_size:
        raise InputError("The DataLoaders have different batch sizes, and all agents take the same. Give batch_size.")
