"""The ε of Gaussian releases without sampling has a closed form, which this module solves.

See Balle and Wang, "Improving the Gaussian Mechanism for Differential Privacy: Analytical Calibration and Optimal
Denoising", 2018.
"""

import math
from collections.abc import Mapping

from scipy.special import log_ndtr

from dptorch.privacy.accounting.events import Gaussian

SMALLEST_EPSILON = 1e-9  # a release is never reported as free

_SMALLEST_SHIFT = 1e-7  # below this the closed form cancels; rounding the shift up keeps a valid bound
_LARGEST_SHIFT = 1e4  # above this the closed form overflows, and the tail bound is already tight
_BISECTION_TOLERANCE = 1e-12  # relative to ε


def total_shift(releases: Mapping[Gaussian, int]) -> float:
    """Return μ = √(Σ count / z²), for releases with noise multipliers z.

    Without sampling, the releases together equal one Gaussian of unit variance whose mean moves by μ.
    """
    shifts = [math.sqrt(count) / event.noise_multiplier for event, count in releases.items()]
    return max(math.hypot(*shifts), _SMALLEST_SHIFT)


def gaussian_epsilon(shift: float, delta: float) -> float:
    """Return the ε of a Gaussian of unit variance whose mean moves by μ = ``shift``.

    It solves δ = Φ(μ/2 − ε/μ) − e^ε Φ(−μ/2 − ε/μ) by bisection, and returns the upper end.
    """
    low = 0.0
    high = shift * (shift / 2 + math.sqrt(-2 * math.log(delta)))  # a tail bound on the privacy loss
    if shift > _LARGEST_SHIFT:
        return high
    while high - low > _BISECTION_TOLERANCE * high and high > SMALLEST_EPSILON:
        middle = (low + high) / 2
        if _is_within_delta(middle, shift, delta):
            high = middle
        else:
            low = middle
    return high


def _is_within_delta(epsilon: float, shift: float, delta: float) -> bool:
    """Return whether the closed form at ``epsilon`` is at most ``delta``. If its two terms cancel, the answer is no."""
    log_first = log_ndtr(shift / 2 - epsilon / shift)
    log_second = epsilon + log_ndtr(-shift / 2 - epsilon / shift)
    if not log_second < log_first:
        return False
    log_difference = log_first + math.log(-math.expm1(log_second - log_first))
    return log_difference <= math.log(delta)
