"""This module estimates the scale of a regression's residuals from a noisy histogram of their absolute values.

Each edge of the bins is twice the one before.
The scale is the upper quartile of |residual|, interpolated on a log scale, divided by that of a standard normal.
"""

import torch
from torch import Tensor

from dptorch.optim.newton.bounded_scores import record_weights, residuals
from dptorch.privacy.gradient_forms import DenseGradients, PerSampleGradients
from dptorch.problems.linear.objective import LinearObjective

_EDGES = 2.0 ** torch.arange(-10, 5, dtype=torch.float64)  # in units of the target's scale
_QUANTILE = 0.75
_NORMAL_QUANTILE = 1.1503  # that quantile of |z| for a standard normal z
_EMPTY_BELOW = 2  # a bin below this many standard deviations of the noise counts as empty


def histogram_terms(objective: LinearObjective, point: Tensor, target_scale: float) -> PerSampleGradients:
    """Return for each record the indicator of its residual's bin."""
    sizes = residuals(objective, point).abs() / target_scale
    bins = torch.bucketize(sizes.contiguous(), _EDGES[1:-1].to(point))
    is_counted = record_weights(objective, len(bins))[..., None] > 0
    return DenseGradients([(torch.nn.functional.one_hot(bins, len(_EDGES) - 1) * is_counted).double()])


def scale_from(histogram: Tensor, deviation: float, target_scale: float) -> Tensor:
    """Return the scale, (rows, 1), which is σ for normal errors. It is the target's if the noise hides every bin."""
    counts = histogram.where(histogram > _EMPTY_BELOW * deviation, 0.0)
    shares = counts / counts.sum(1, keepdim=True)
    # Each bin's fraction that lies below the quantile. Their sum is the quantile's position, counted in bins.
    fractions = ((_QUANTILE - shares.cumsum(1) + shares) / shares).nan_to_num(1.0).clamp(0, 1)
    scale = float(_EDGES[0]) * 2 ** fractions.sum(1, keepdim=True) / _NORMAL_QUANTILE
    return target_scale * scale.where(counts.any(1, keepdim=True), 1.0)
