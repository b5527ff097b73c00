"""The two adjacent data sets of an audit, which differ in one planted record: the canary."""

import math

import numpy as np
import scipy.sparse as sp

from dptorch.config.algorithms import algorithm_class
from dptorch.config.keys import Config
from dptorch.config.losses import linear_loss
from dptorch.data.dataset import WEIGHT, Dataset
from dptorch.errors import InputError

# The canary's feature and target, in units of the clipping norm. Both are large, so that its gradient is clipped.
_FEATURE = 4
_TARGET = 1e3
_SECOND_FEATURE = 0.3  # as a share of the first; its sign differs between the two sides
_INSIDE_THE_BOUND = 0.9
_ROWS_OF_A_PERSON = (25, 40)  # on each side; they differ, since a message must not show their number either


def with_canary(dataset: Dataset, side: int, config: Config) -> Dataset:
    """Return trial 0's data, with agent 0's first record replaced so that its clipped gradient is ±C along one axis.

    Under client-level DP, all the records of that agent are replaced. Under user-level DP, those of that record's
    person are replaced by many.
    """
    if dataset.source:
        raise InputError("The audit plants a record of its own, so it needs data._target_ to give two plain tensors.")
    rows = np.flatnonzero(np.asarray(dataset.owners) == 0)
    if dataset.persons is not None:
        records, rows = with_a_large_person(dataset.persons, rows[0], side)
        dataset = dataset.take(records)
    elif config.privacy.unit == "record":
        rows = rows[:1]
    features = dataset.features[0] if dataset.per_trial else dataset.features
    targets = dataset.targets[0] if dataset.per_trial else dataset.targets
    is_sparse = sp.issparse(features)
    features = sp.lil_array(features) if is_sparse else features.copy()
    targets = targets.copy()

    extras = {name: values.copy() for name, values in dataset.extras.items()}
    for name, values in extras.items():
        values[rows] = 1.0 if name == WEIGHT else 0.0

    record, target = _canary(dataset, side, config)
    for row in rows:
        features[row] = record.reshape(dataset.shape)
        targets[row] = target
    return Dataset(
        sp.csr_array(features) if is_sparse else features,
        targets,
        labels=dataset.labels,
        schema=dataset.schema,
        owners=dataset.owners,
        assumptions=dataset.assumptions,
        public_schema=dataset.public_schema,
        persons=dataset.persons,
        extras=extras,
    )


def with_a_large_person(persons: np.ndarray, record: int, side: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the records to take so that the person of ``record`` has many copies of it alone, and their new places."""
    copies = (persons != persons[record]).astype(int)
    copies[record] = _ROWS_OF_A_PERSON[side]
    records = np.repeat(np.arange(len(persons)), copies)
    return records, np.flatnonzero(records == record)


def _canary(dataset: Dataset, side: int, config: Config) -> tuple[np.ndarray, float]:
    """Return the planted record's flat features and its target."""
    kind = algorithm_class(config)
    privacy = config.privacy
    sign = 2 * side - 1
    record = np.zeros(int(np.prod(dataset.shape)))
    if kind.traits.budget == "claimed":  # it clips nothing, so stay inside its paper's bound on the gradient
        record[0] = 1.0
        target_size = _INSIDE_THE_BOUND * (privacy.clip or 1.0)
    else:
        clip = max(privacy.clip or math.sqrt(len(record)), 1.0)
        record[0] = _FEATURE * clip
        target_size = _TARGET * clip * (dataset.schema.target.scale if dataset.schema else 1.0)

    budget = privacy.budget()
    releases_the_features = budget and kind.reserved_shares(config.algorithm.settings, budget)
    if releases_the_features and len(record) > 1:  # then a Gram matrix must differ between the sides too
        record[1] = _SECOND_FEATURE * record[0] * sign
    if privacy.adjacency == "add_remove" and side == 0:
        record[0] = math.nan  # such a record contributes nothing, as if it were absent
    if dataset.labels:
        return record, side
    least, most = linear_loss(config).target_range if config.problem.family == "linear" else (-math.inf, math.inf)
    return record, min(max(target_size * sign, least), most)
