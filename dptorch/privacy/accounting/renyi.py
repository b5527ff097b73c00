"""The moments accountant bounds ε through Rényi divergences of whole orders.

See Abadi and others, "Deep Learning with Differential Privacy", 2016, https://arxiv.org/abs/1607.00133, and Mironov,
"Rényi Differential Privacy", 2017.
"""

import math
from collections.abc import Mapping
from functools import lru_cache

import numpy as np
from scipy.special import gammaln, xlog1py, xlogy

from dptorch.privacy.accounting.analytic_gaussian import total_shift
from dptorch.privacy.accounting.events import Gaussian

_ORDERS = np.array([*range(2, 65), 80, 96, 128, 192, 256, 384, 512, 768, 1024])

# The divergences of sampled releases are computed only for a total shift in this range. Outside it, the bound that
# ignores sampling serves.
_SMALLEST_SAMPLED_SHIFT = 1e-5
_LARGEST_SAMPLED_SHIFT = 1e6


def moments_bound(releases: Mapping[Gaussian, int], delta: float) -> float:
    """Return the moments accountant's ε, with amplification by sampling wherever that lowers it."""
    shift = total_shift(releases)
    log_inverse_delta = -math.log(delta)
    unsampled = _unsampled_bound(shift, log_inverse_delta)
    if all(event.sample_rate == 1 for event in releases):
        return unsampled
    if not _SMALLEST_SAMPLED_SHIFT < shift < _LARGEST_SAMPLED_SHIFT:
        return unsampled
    divergences = sum(count * _divergences(event) for event, count in releases.items())
    sampled = float(np.min(divergences + log_inverse_delta / (_ORDERS - 1)))
    return min(unsampled, sampled)


def _unsampled_bound(shift: float, log_inverse_delta: float) -> float:
    """Return the minimum of (λ + 1)μ²/2 + ln(1/δ)/λ over whole λ ≥ 1, which lies next to the minimum over real λ."""
    best_real_order = math.sqrt(2 * log_inverse_delta) / shift
    below = math.floor(best_real_order)
    orders = {max(below, 1), below + 1}
    return min((order + 1) * shift * shift / 2 + log_inverse_delta / order for order in orders)


@lru_cache(maxsize=64)
def _divergences(event: Gaussian) -> np.ndarray:
    """Return bounds on the Rényi divergences of one sampled release, at each of ``_ORDERS``."""
    if event.adjacency == "replace":
        # A replacement is a removal and an addition, so D_α ≤ 3 D_2α (Mironov, proposition 2).
        steps = 2
        factor = 3
    else:
        steps = 1
        factor = 1
    shift = 1 / event.noise_multiplier / steps
    return factor * np.array([_divergence(order, event.drawn_rate, shift) for order in _ORDERS * steps])


@np.errstate(all="ignore")
def _divergence(order: int, rate: float, shift: float) -> float:
    """Return the Rényi divergence of order α of a sampled Gaussian whose mean moves by μ = ``shift``.

    It is ln(1 + E[e^(k(k − 1)μ²/2) − 1]) / (α − 1), for k ~ Binomial(α, ``rate``). The 1 is added last, or it would
    swamp the rest.
    """
    k = np.arange(2, order + 1)
    log_binomials = gammaln(order + 1) - gammaln(k + 1) - gammaln(order - k + 1)
    log_masses = log_binomials + xlogy(k, rate) + xlog1py(order - k, -rate)
    exponents = k * (k - 1) * shift * shift / 2
    log_terms = log_masses + exponents + np.log(-np.expm1(-exponents))
    return float(np.logaddexp(0, np.logaddexp.reduce(log_terms))) / (order - 1)
