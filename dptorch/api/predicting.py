"""New records, encoded as a trained model's own were."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset

from dptorch._utils.limits import Limits
from dptorch.api.inputs import as_a_data_set_if_items, frame_of_an_array
from dptorch.config.keys import Data
from dptorch.data.data_loaders import collate_of, dataset_of
from dptorch.data.schema import Schema
from dptorch.data.tables import Frame, is_frame
from dptorch.data.torch_datasets import Source, Zipped, is_structured
from dptorch.data.vision import read_idx, scaled_pixels
from dptorch.errors import InputError
from dptorch.problems.neural.edge_features import edge_features
from dptorch.tasks.learning.models.trained import TrainedModel
from dptorch.tasks.learning.own_data import finite_rows
from dptorch.tasks.learning.preconditioning import standardised

if TYPE_CHECKING:
    from dptorch.data.tables import Table


@dataclass
class Encoded:
    """Records as a model takes them.

    Attributes:
        features: An array, a sparse matrix, or a ``Source`` of a module's inputs.
        table: The table that they came from, if they did.
        remarks: What the encoding had to make up for, such as a missing cell or an unknown category.
        offsets: What is added to each record's margin, if the model has an offset.
    """

    features: Any
    table: "Table | None" = None
    remarks: list[str] = field(default_factory=list)
    offsets: np.ndarray | None = None


def encode_records(model: TrainedModel, records: Any, keys: Data, limits: Limits) -> Encoded:
    """Encode a path, a frame, an array, a data set or a loader. ``keys`` say how a file is read."""
    if isinstance(records, str | os.PathLike):
        if model.description.images:
            return Encoded(_encoded_images(model, read_idx(os.fspath(records), limits), os.fspath(records)))
        return _encoded_table(model, os.fspath(records), keys, limits)
    if is_frame(records):
        if model.schema is not None and not _was_trained_on_arrays(model.schema):
            return _encoded_table(model, Frame(records), keys, limits)
        return _encoded_by_position(model, records, keys, limits)
    records = as_a_data_set_if_items(records)
    if isinstance(records, DataLoader):
        return _encoded_items(model, dataset_of(records), collate_of(records), keys, limits)
    if isinstance(records, Dataset):
        return _encoded_items(model, records, None, keys, limits)
    if model.description.family == "module" and is_structured(records):
        count = len(Zipped(records, records))
        return Encoded(Source(Zipped(records, np.zeros(count))))
    return _encoded_array(model, records, keys, limits)


def without_offsets(name: str) -> str:
    """Return the warning for records that lack the model's offset."""
    return f"Warning: these records lack the offset {name}, so the predictions are for an offset of 0"


def _was_trained_on_arrays(schema: Schema) -> bool:
    return schema.layout == [*(f"x{position}" for position in range(len(schema.columns))), "target"] and (
        schema.missing is None
    )


def _encoded_by_position(model: TrainedModel, frame: Any, keys: Data, limits: Limits) -> Encoded:
    """Encode a frame for a model that was trained on arrays, and so cannot check the order of the columns."""
    if hasattr(frame, "collect"):  # a lazy frame of Polars
        frame = frame.collect()
    encoded = _encoded_array(model, np.asarray(frame), keys, limits)
    names = [str(name) for name in getattr(frame, "column_names", frame.columns)]
    are_positions = all(name in (f"{k}", f"x{k}", f"column_{k}") for k, name in enumerate(names))
    if not are_positions:
        encoded.remarks.append(
            "this model was trained on arrays, so the frame's columns are taken in their order, and not by name. "
            "Give an array, or fit on a frame."
        )
    return encoded


def _encoded_images(model: TrainedModel, images: np.ndarray, name: str) -> np.ndarray:
    if images.ndim not in (3, 4):
        raise InputError(f"{name} holds no images. Give an IDX file of images.")
    if images.ndim == 3:
        images = images[:, None]
    if model.description.transform:
        return edge_features(images)
    return scaled_pixels(str(model.description.images), images)


def _encoded_table(model: TrainedModel, source: str | Frame, keys: Data, limits: Limits) -> Encoded:
    from dptorch.data.tables import encode, offsets_of, read_source  # the readers are slow to import
    from dptorch.tasks.reading import read_options

    schema = model.schema
    if schema is None:
        raise InputError("This model was not trained on a table. In Python, dptorch.load predicts on its tensors.")
    if not schema.layout:
        schema = replace(schema, layout=[*(column.name for column in schema.columns), schema.target.name])
    options = replace(read_options(keys, *schema.layout, schema=schema), every_row=True)
    if isinstance(source, Frame):  # an empty file is a mistake, but a filter may well leave a frame empty
        options = replace(options, may_be_empty=True)
    table = read_source(source, options, limits)
    remarks: list[str] = []
    return Encoded(encode(table, schema, limits, remarks), table, remarks, offsets_of(table, schema, remarks))


def _as_an_array(records: Any) -> Any:
    """Return the records as a NumPy array or a sparse matrix."""
    if sp.issparse(records):
        return sp.csr_array(records)
    if isinstance(records, Tensor):
        return (records.float() if records.dtype == torch.bfloat16 else records).numpy(force=True)
    first = records[0] if isinstance(records, list) and records else records
    if isinstance(first, Mapping):
        raise InputError("This model takes no dictionaries. Put the records into a data frame.")
    try:
        return np.asarray(records)
    except ValueError as error:
        raise InputError("The records differ in shape. Give one row of features for each, and no targets.") from error


def _encoded_array(model: TrainedModel, records: Any, keys: Data, limits: Limits) -> Encoded:
    features = _as_an_array(records)
    schema = model.schema
    if features.ndim < 2 and (schema is not None or not features.ndim):
        raise InputError(f"The records have shape {features.shape}. Give one row for each, even if there is only one.")
    if model.description.images and features.dtype == np.uint8:
        return Encoded(_encoded_images(model, features, "The array"))

    if schema is not None and not _was_trained_on_arrays(schema):
        is_numeric = all(column.type == "number" for column in schema.columns) and features.dtype.kind in "fiub"
        is_affine = is_numeric and not (schema.formula or schema.offset or schema.bound)
        if not (is_affine and features.shape[1:] == (len(schema.columns),) and finite_rows(features).all()):
            dense = features.toarray() if sp.issparse(features) else features
            return _encoded_table(model, frame_of_an_array(dense), keys, limits)

    if features.dtype.kind not in "fiub":
        try:
            features = features.astype(float)
        except (TypeError, ValueError) as error:
            raise InputError(f"This model takes numbers: {error}.") from error
    if not (is_finite := finite_rows(features)).all():
        raise InputError(f"Record {is_finite.argmin()} holds NaN or infinity. Fill it in or remove it.")
    if schema is None:
        return Encoded(features)
    centers, scales = schema.affine()
    if features.shape[1:] != scales.shape:
        raise InputError(
            f"The model takes {len(scales):,} features, and these records have shape {features.shape[1:]}."
        )
    is_scaled = centers.any() or (scales != 1).any()
    return Encoded(standardised(features, centers, scales) if is_scaled else features)


def _encoded_items(model: TrainedModel, items: Any, collate: Any, keys: Data, limits: Limits) -> Encoded:
    source = Source(items, collate) if collate else Source(_WithTargets(items))
    is_on_a_table = model.schema is not None and not _was_trained_on_arrays(model.schema)
    if model.description.family == "module" and not is_on_a_table:
        return Encoded(source)
    batches = source.batches(range(len(source)))
    if len(batches) != 1 or not isinstance(batches[0].inputs, Tensor):
        raise InputError("This model takes one row of features for each record, all of one length.")
    return _encoded_array(model, batches[0].inputs, keys, limits)


class _WithTargets:
    """A data set whose items have a target, which is made up where the user's have none."""

    def __init__(self, items: Any) -> None:
        self._items = items

    def __len__(self) -> int:
        return len(self._items)

    def __getitem__(self, number: int) -> Any:
        item = self._items[number]
        if isinstance(item, Mapping):
            return {"y": 0, **item}
        if not isinstance(item, tuple | list):
            return item, 0
        return (item[0], 0) if len(item) == 1 else item


def typed_labels(labels: list[str]) -> np.ndarray:
    """Return labels in the type that pandas would read them in: as whole numbers, numbers, truth values or text."""
    if {label.lower() for label in labels} <= {"false", "true"}:
        return np.array([label.lower() == "true" for label in labels])
    for kind in (int, float):
        try:
            values = [kind(label) for label in labels]
        except ValueError:
            continue
        if all(label in (str(value), f"{value:.15g}") for label, value in zip(labels, values, strict=True)):
            return np.array(values)
    return np.array(labels, dtype=object)
