"""The features, the targets, the weights and the offsets of the rows that a model is trained or tested on."""

import numpy as np
import scipy.sparse as sp

from dptorch._utils.arrays import Matrix
from dptorch.data.dataset import OFFSET, WEIGHT, stack
from dptorch.data.schema import Schema
from dptorch.data.tables.alignment import position_of
from dptorch.data.tables.cells.labels import encode_target
from dptorch.data.tables.computed_columns import numbers_in
from dptorch.data.tables.encoding import cheapest_storage, encode
from dptorch.data.tables.incomplete_rows import counts_some_rows_as_zero, usable_rows
from dptorch.data.tables.plan import Plan
from dptorch.data.tables.table import Table
from dptorch.errors import InputError

Rows = tuple[Matrix, np.ndarray, dict[str, np.ndarray]]
"""Features, targets and extras."""

_NAMES_OF_EXTRAS = {"data.weights": WEIGHT, "data.offset": OFFSET}


def fixed_mark(plan: Plan) -> str | None:
    """Return the decimal mark of a private run. If it were detected, one record could change how others are read."""
    return plan.schema.decimal if plan.is_private and plan.schema else None


def encoded_rows(tables: list[Table], schema: Schema, plan: Plan, notes: list[str]) -> Rows:
    """Return the rows of all the tables, one table after the other."""
    encode_one = _with_zeros if counts_some_rows_as_zero(schema, plan) else _encoded
    parts = [encode_one(table, schema, plan, None if table.decimal else fixed_mark(plan), notes) for table in tables]
    features, targets, extras = zip(*parts, strict=True)
    joined_extras = {name: np.concatenate([own[name] for own in extras]) for name in extras[0]}
    return cheapest_storage(stack(list(features)), schema, plan.is_private), np.concatenate(targets), joined_extras


def _encoded(table: Table, schema: Schema, plan: Plan, mark: str | None, notes: list[str]) -> Rows:
    targets = encode_target(table, position_of(table, schema.target.name), schema.target, mark)
    extras = {}
    for key, text in plan.extras.items():
        if text is not None:
            extras[_NAMES_OF_EXTRAS[key]] = values = numbers_in(table, text, key, mark)
            if np.isnan(values).any():
                raise InputError(
                    f"{table.where(int(np.isnan(values).argmax()), table.find(text, key))} is missing, and {key} "
                    "cannot be imputed. Fill it in, or leave such rows out with data.incomplete=drop."
                )
    return encode(table, schema, plan.limits, notes, mark), targets, extras


def _with_zeros(table: Table, schema: Schema, plan: Plan, mark: str | None, notes: list[str]) -> Rows:
    """Encode the usable rows, and leave zeros in the places of the others, with the weight 0."""
    rows = usable_rows(table, schema, plan, mark)
    features, targets, extras = _encoded(table.take(rows), schema, plan, mark, notes)
    extras.setdefault(WEIGHT, np.ones(len(rows)))
    if len(rows) < len(table):
        notes.append(
            f"{table.source}: {len(table) - len(rows):,} of {len(table):,} rows are incomplete, and count as zero"
        )

    def in_place(values: np.ndarray) -> np.ndarray:
        whole = np.zeros((len(table), *values.shape[1:]), values.dtype)
        whole[rows] = values
        return whole

    if sp.issparse(features):
        places = sp.csr_array((np.ones(len(rows)), (rows, np.arange(len(rows)))), shape=(len(table), len(rows)))
        features = sp.csr_array(places @ features).sorted_indices()
    else:
        features = in_place(features)
    return features, in_place(targets), {name: in_place(values) for name, values in extras.items()}
