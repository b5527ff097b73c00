"""Centring the columns that lie far from zero, such as a year or a time stamp.

A Hessian squares the condition number, so in float64 such a column cannot be told from the intercept. Subtracting its
mean changes only the intercept, which is mapped back afterwards.
"""

import numpy as np
import scipy.sparse as sp
import torch

from dptorch.data.ragged_batches import filled_places
from dptorch.data.records import Records

_FAR = 100  # standard deviations from zero


def far_means(records: Records) -> np.ndarray:
    """Return the pooled mean of each column that is far from zero, and 0 for the others. The ranks send only sums."""
    features, _ = records.blocks
    if isinstance(features, torch.Tensor):
        rows = features.double().flatten(0, 1)
        sums = torch.stack([rows.sum(0), torch.linalg.vector_norm(rows, dim=0).square()])
    else:
        sums = torch.tensor(np.stack([features.sum(0), features.multiply(features).sum(0)]), dtype=torch.float64)
    means, mean_squares = records.network.sum_over_ranks(sums).cpu().numpy() / records.counts.sum()
    return np.where(means**2 > _FAR**2 * (mean_squares - means**2), means, 0.0)


def centred(records: Records, means: np.ndarray) -> Records:
    """Return the records with ``means`` taken off their features. The padding stays zero."""
    if not means.any():
        return records
    features, targets = records.blocks
    is_record = filled_places(records.network, records.counts, records.tiles).astype(float)
    if isinstance(features, torch.Tensor):
        return records.with_blocks(features - torch.tensor(is_record[..., None] * means).to(features.device), targets)
    return records.with_blocks(features - sp.csr_array(is_record.reshape(-1, 1)) @ sp.csr_array(means[None]), targets)
