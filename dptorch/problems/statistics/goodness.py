"""How well an unpenalised generalised linear model fits: its deviance, log-likelihood and AIC."""

import math

import numpy as np
import torch
from torch import Tensor

from dptorch.problems.losses.shipped import ShippedLoss
from dptorch.problems.statistics.inference import Fit, Weighting
from dptorch.problems.statistics.pooled import PooledLoss


def null_model(pooled: PooledLoss, is_intercept: np.ndarray) -> Tensor:
    """Return the best model that has only the intercepts that this mask marks, and any offsets."""
    free = torch.as_tensor(is_intercept, device=pooled.weights.device)
    return pooled.minimise(pooled.weights.new_zeros(len(free)), free=free)


def goodness_of_fit(pooled: PooledLoss, fit: Fit, weighting: Weighting, is_intercept: np.ndarray) -> dict[str, float]:
    """Return the figures of a shipped loss's fit, as statsmodels defines them. Every rank calls this together.

    The ``dispersion`` is Pearson's χ² over the residual degrees of freedom, which for least squares is σ².
    """
    loss = pooled.records.loss
    assert isinstance(loss, ShippedLoss)
    point = pooled.weights.new_tensor(fit.values)
    total_weight = pooled.total_weight * weighting.unit
    observations = weighting.observations(pooled)
    freedom = observations - len(fit.kept)
    deviance = 2 * total_weight * pooled.value(point)
    null_deviance = 2 * total_weight * pooled.value(null_model(pooled, is_intercept))
    figures = {
        "observations": observations,
        "parameters": len(fit.kept),
        "residual_df": freedom,
        "deviance": deviance,
        "null_deviance": null_deviance,
    }

    weights = pooled.weights * weighting.unit
    if loss.is_quadratic:
        log_likelihood = -observations / 2 * (math.log(2 * math.pi * max(deviance, 1e-300) / observations) + 1)
        if not weighting.are_frequencies:
            log_likelihood += pooled.total(weights[weights > 0].log()) / 2
        if null_deviance > 0:
            figures["r2"] = 1 - deviance / null_deviance
    else:
        saturated = loss.saturated_log_likelihood(pooled.records.targets[0].cpu().numpy(), weights[0].cpu().numpy())
        log_likelihood = pooled.total(point.new_tensor(saturated)) - deviance / 2
    if loss.task == "regression" and freedom > 0:
        figures["dispersion"] = weighting.unit * _pearson_sum(pooled, point) / freedom
    return figures | {"log_likelihood": log_likelihood, "aic": 2 * len(fit.kept) - 2 * log_likelihood}


def _pearson_sum(pooled: PooledLoss, point: Tensor) -> float:
    """Return Σ w·(y − mean)²/variance, which under a canonical link is Σ (w·ℓ′)²/(w·ℓ″)."""
    slopes = pooled.records.derivatives(point[None]).flatten()
    curvatures = pooled.records.second_derivatives(point[None]).flatten()
    return pooled.total((slopes.square() / curvatures).where(curvatures > np.finfo(float).tiny, 0.0))
