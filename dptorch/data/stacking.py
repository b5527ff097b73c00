"""From a user's arrays, with one entry for each record, to blocks of equal length that are padded with zeros."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sp
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from dptorch._utils.arrays import MatrixLike
from dptorch.errors import InputError

Features: TypeAlias = Tensor | sp.csr_array


def by_position(values: Any) -> Any:
    """Return a pandas series or frame as an array, whose rows have positions and no labels. Anything else is kept."""
    if not hasattr(values, "iloc"):
        return values
    array = values.to_numpy()
    kinds = {dtype.kind for dtype in (values.dtypes if values.ndim == 2 else [values.dtype])}
    mixes_kinds_of_numbers = array.dtype == object and kinds <= set("fiub")  # as floats beside truth values do
    return values.to_numpy(float, na_value=np.nan) if mixes_kinds_of_numbers else array


def as_tensor(values: ArrayLike, title: str = "Features and targets") -> Tensor:
    """Return ``values`` as a tensor that shares their memory if it can, or raise an error unless they are numbers."""
    if isinstance(values, Tensor):
        return values.detach()
    array = np.asarray(by_position(values))
    if array.dtype.kind not in "fiub":
        raise InputError(f"{title} must be numbers, not {array.dtype}. Encode them first.")
    return torch.from_numpy(np.require(array, requirements=["W", "C"]))


def concatenate(parts: Sequence[MatrixLike]) -> Features:
    """Return the records of several agents, dense or sparse, one after another."""
    if sp.issparse(parts[0]):
        return sp.vstack(parts)
    return torch.cat([as_tensor(part) for part in parts])


def place_in_blocks(
    values: MatrixLike, rows: np.ndarray, places: np.ndarray, shape: tuple[int, int], per_trial: bool = False
) -> Features:
    """Return blocks that hold some ``rows`` of ``values``, and zeros elsewhere.

    Args:
        values: One entry for each record, after a leading axis over the trials if ``per_trial``.
        rows: The records to keep.
        places: Where each of them goes, counted through all the blocks.
        shape: The number of blocks and their length. With ``per_trial``, each trial gets its own copy of a block.
        per_trial: Whether every trial has its own data.
    """
    size = shape[0] * shape[1]
    total = np.shape(values)[int(per_trial)]
    if sp.issparse(values):
        selection = sp.csr_array((np.ones(len(rows)), (places, rows)), shape=(size, total))
        return selection @ sp.csr_array(values)
    by_trial = as_tensor(values) if per_trial else as_tensor(values)[None]
    is_in_place = len(rows) == size == total and (rows == places).all()
    if not is_in_place:
        padded = by_trial.new_zeros(len(by_trial), size, *by_trial.shape[2:])
        padded[:, places] = by_trial[:, rows]
        by_trial = padded
    return by_trial.unflatten(1, shape).transpose(0, 1).flatten(0, 1)


def checked_extras(extras: Mapping[str, ArrayLike] | None, count: int, trials: int | None = None) -> dict[str, Tensor]:
    """Return the extras as tensors, or raise an error unless each has one number for each of ``count`` records.

    With ``trials``, the tensors have a leading axis over them, which an extra that all the trials share may leave out.
    """
    if extras is None:
        return {}
    if not isinstance(extras, Mapping) or not all(isinstance(name, str) for name in extras):
        raise InputError('extras must map names to arrays, as in {"weight": weights}.')
    shape = (count,) if trials is None else (trials, count)
    checked = {}
    for name, values in extras.items():
        tensor = as_tensor(values, f"The values of the extra {name!r}")
        if tensor.shape not in (shape, (count,)):
            raise InputError(
                f"The extra {name!r} has the shape {tuple(tensor.shape)}. Give one number for each of {count} records."
            )
        checked[name] = tensor.expand(shape)
    return checked
