"""The two adjacent data sets of an audit."""

import math

import numpy as np
import scipy.sparse as sp

from dptorch.config.algorithms import algorithm_class
from dptorch.config.keys import Config
from dptorch.data.dataset import Dataset

_TILT = 0.3


def with_canary(dataset: Dataset, side: int, config: Config) -> Dataset:
    """Trial 0's data, with agent 0's first record replaced so that its clipped gradient is about ±C along one axis.

    If whole agents are protected, all of its records are.
    """
    features, targets = (
        (dataset.features[0], dataset.targets[0]) if dataset.per_trial else (dataset.features, dataset.targets)
    )
    features = sp.lil_array(features) if sp.issparse(features) else features.copy()
    targets, rows = targets.copy(), np.flatnonzero(np.asarray(dataset.owners) == 0)
    kind, record = algorithm_class(config.algorithm._target_), np.zeros(int(np.prod(dataset.shape)))
    clip, budget = config.privacy.clip, config.privacy.budget()
    if kind.traits.budget == "claimed":  # it clips nothing, so stay inside its paper's bound on the gradient
        record[0], size = 1.0, 0.9 * (clip or 1.0)
    else:
        reach = max(clip or math.sqrt(len(record)), 1.0)
        record[0], size = 4 * reach, 1e3 * reach * (dataset.schema.target.scale if dataset.schema else 1.0)
    if budget and kind.reserved_shares(config.algorithm.settings, budget) and len(record) > 1:
        record[1] = _TILT * record[0] * (2 * side - 1)  # so that a release of the features differs too
    if config.privacy.adjacency == "add_remove" and side == 0:
        record[0] = math.nan  # such a record contributes nothing, as if it were absent
    for row in rows if config.privacy.unit == "agent" else rows[:1]:
        features[row], targets[row] = record.reshape(dataset.shape), side if dataset.labels else size * (2 * side - 1)
    features = sp.csr_array(features) if sp.issparse(features) else features
    return Dataset(
        features,
        targets,
        labels=dataset.labels,
        schema=dataset.schema,
        owners=dataset.owners,
        assumptions=dataset.assumptions,
        public_schema=dataset.public_schema,
    )
