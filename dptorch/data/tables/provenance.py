"""Recognising a schema that was made from the very records that it is now to encode, and so is not public."""

import hashlib
from collections.abc import Callable, Sequence

import numpy as np

from dptorch.data.dataset import Dataset
from dptorch.data.schema import Schema
from dptorch.data.tables.table import Table

_DIGEST_LENGTH = 8
_DECIMALS = 4  # of a sum of encoded values, which are of unit scale; further digits depend on the order of the rows
_ROUNDING_ERROR = 1e-10  # a scaled feature with a smaller mean was centred by its own mean
_DECIMALS_BY_HAND = 3  # a centre with no more decimals may be a public statistic that happens to be exact


def fingerprint_of(dataset: Dataset) -> str:
    """Return what a schema keeps of the rows that it was made from: their number, and a short digest of their sums."""
    features = dataset.features
    squares = features**2 if isinstance(features, np.ndarray) else features.multiply(features)
    sums = np.concatenate([np.asarray(part.sum(0)).ravel() for part in (features, squares)])
    digest = hashlib.sha256((sums.round(_DECIMALS) + 0.0).tobytes()).hexdigest()  # adding 0.0 turns −0.0 into 0.0
    return f"{len(dataset)} rows, {digest[:_DIGEST_LENGTH]}"


def was_made_from(
    schema: Schema, tables: Sequence[Table], dataset: Dataset, encode_whole: Callable[[list[Table]], Dataset]
) -> bool:
    """Return whether the schema was made from these tables, or from one of them.

    A schema from only a part of a table is not recognised. To find that, it would have to keep a trace of single rows,
    and one private record could then change a run's label.

    Args:
        schema: A schema that is said to be public.
        tables: The private tables.
        dataset: Their records, encoded by the schema and split.
        encode_whole: Encodes some of the tables, with no rows held out.
    """
    with np.errstate(all="ignore"):
        if _holds_exact_means(schema, dataset):
            return True
        for group in [list(tables), *([table] for table in tables if len(tables) > 1)]:
            has_as_many_rows = str(schema.made_from).startswith(f"{sum(map(len, group))} rows")
            if has_as_many_rows and fingerprint_of(encode_whole(group)) == schema.made_from:
                return True
    return False


def _holds_exact_means(schema: Schema, dataset: Dataset) -> bool:
    """Return whether the schema centres some feature exactly: over the training rows, or with the test rows too."""
    centers, _ = schema.affine()
    is_precise = centers.round(_DECIMALS_BY_HAND) != centers
    total = 0.0
    for features in (dataset.features, *([dataset.test[0]] if dataset.test else [])):
        total = total + np.asarray(features.sum(0)).ravel()
        if (is_precise & (np.abs(total / len(dataset)) < _ROUNDING_ERROR)).any():
            return True
    return False
