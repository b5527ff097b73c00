"""data.precondition: training on standardised columns, for an optimum that is that of the columns as they are.

A change of units in the features is undone in the coefficients, provided that each coefficient's penalty changes with
it. So this only speeds up the solver. A table's ``data.scale=standard`` is another thing: there the penalty applies to
the standardised coefficients.
"""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from dptorch._utils.arrays import Matrix
from dptorch.config.keys import Config
from dptorch.data.dataset import Dataset
from dptorch.data.schema import Column
from dptorch.errors import InputError

_CONSTANT = 1e-14  # a column whose standard deviation is below this share of its mean holds only rounding errors


def preconditioned(config: Config, dataset: Dataset, keeps_data: bool) -> Dataset:
    """Return the data set with standardised features, and with a schema that records their centres and scales."""
    if config.privacy.has_budget or keeps_data:
        raise InputError(
            "data.precondition reads the spread of all the records, which a budget or separate sites forbid."
        )
    if config.problem.family != "linear" or dataset.schema is None:
        raise InputError("data.precondition is for a linear model on one row of features for each record.")
    features = dataset.features.astype(float, copy=False)
    centers = np.zeros(features.shape[1])
    if config.problem.intercept and not sp.issparse(features):  # centring would fill a sparse matrix
        centers = features.mean(0)
    scales = np.sqrt(mean_squares(standardised(features, centers, np.ones_like(centers))))
    scales = np.where(scales > _CONSTANT * np.abs(centers), scales, 1.0)

    columns = [
        Column(name, fill=center, center=center, scale=scale)
        for name, center, scale in zip(dataset.names, centers.tolist(), scales.tolist(), strict=True)
    ]
    test = None
    if dataset.test is not None:
        test = standardised(dataset.test[0], centers, scales), dataset.test[1]
    return replace(
        dataset,
        features=standardised(features, centers, scales),
        test=test,
        schema=replace(dataset.schema, columns=columns, source="inferred"),
        public_schema=None,
    )


def standardised(features: Matrix, centers: np.ndarray, scales: np.ndarray) -> Matrix:
    """Return (features − centers)/scales. A sparse matrix stays sparse if there is nothing to subtract."""
    if not sp.issparse(features):
        return (features - centers) / scales
    if centers.any():
        return (sp.csr_array(features).toarray() - centers) / scales
    return sp.csr_array(features @ sp.diags_array(1 / scales))


def mean_squares(features: Matrix) -> np.ndarray:
    """Return the mean of each column's squares."""
    squares = features**2 if isinstance(features, np.ndarray) else features.multiply(features)
    return np.asarray(squares.mean(axis=0)).ravel()
