"""Calibration finds the noise multiplier that a budget needs. The formulas that the papers use instead are here too."""

import math
from collections.abc import Callable
from functools import lru_cache

from scipy.special import ndtri

from dptorch.errors import InputError, require_count, require_positive
from dptorch.privacy.accounting.accountants import Releases, require_delta, tight_epsilon
from dptorch.privacy.accounting.events import Gaussian

# The search for a noise multiplier gives up above the largest, and looks no further below the smallest.
_LARGEST_MULTIPLIER = 1e18
_SMALLEST_MULTIPLIER = 1e-6

# The search ends at this relative width. With sampling each step costs an FFT, so it ends sooner.
_UNSAMPLED_TOLERANCE = 1e-9
_SAMPLED_TOLERANCE = 2e-3


@lru_cache(maxsize=64)
def calibrate(
    epsilon: float, delta: float, releases: int = 1, sample_rate: float = 1.0, adjacency: str = "replace"
) -> float:
    """Return the noise multiplier at which ``releases`` Gaussian releases spend at most (ε, δ) in all.

    Args:
        epsilon: The total ε.
        delta: The total δ.
        releases: The number of releases.
        sample_rate: The probability that a record takes part in each.
        adjacency: ``replace`` or ``add_remove``.

    >>> round(calibrate(1.0, 1e-5), 4)
    3.7306
    """
    require_positive(epsilon=epsilon)
    require_count(releases=releases)
    return search(tight_epsilon, epsilon, delta, releases, sample_rate, adjacency)


def search(
    accountant: Callable[[Releases, float], float],
    epsilon: float,
    delta: float,
    releases: int,
    sample_rate: float,
    adjacency: str,
) -> float:
    """Return what ``calibrate`` does, but by any ``accountant``.

    It brackets the noise multiplier by doubling and halving, bisects, and returns the end that is within the budget.
    A stored state that names no budget is recognised by repeating these very steps, so they must not change.
    """

    def is_within_budget(multiplier: float) -> bool:
        return accountant({Gaussian(multiplier, sample_rate, adjacency): releases}, delta) <= epsilon

    if sample_rate == 1:
        safe = 1.0
        tolerance = _UNSAMPLED_TOLERANCE
    else:
        safe = calibrate(epsilon, delta, releases)
        tolerance = _SAMPLED_TOLERANCE

    while not is_within_budget(safe):
        safe *= 2
        if safe > _LARGEST_MULTIPLIER:
            raise InputError(f"epsilon={epsilon} is too small to account for. Raise it.")

    unsafe = safe / 2
    while is_within_budget(unsafe) and unsafe > _SMALLEST_MULTIPLIER:
        safe = unsafe
        unsafe = safe / 2

    while safe > unsafe * (1 + tolerance):
        middle = math.sqrt(safe * unsafe)
        if is_within_budget(middle):
            safe = middle
        else:
            unsafe = middle
    return safe


def round_multiplier(round_epsilon: float, delta: float) -> float:
    """Return the D-ZOA paper's noise multiplier for one round, z = √(2.1 ln(1.25/δ)) / ε.

    The function is its own inverse. See Gratton and others, "Privacy-Preserving Distributed Zeroth-Order Optimization".

    Args:
        round_epsilon: The paper's ε for one round.
        delta: Its δ.
    """
    require_positive(round_epsilon=round_epsilon)
    require_delta(delta)
    return math.sqrt(2.1 * math.log(1.25 / delta)) / round_epsilon


def paper_total(round_epsilon: float, delta: float, rounds: int) -> float:
    """Return the total ε by the D-ZOA paper's equation 29, ε √(rounds × ln(1/δ) / (1.05 ln(1.25/δ))).

    The equation drops a term and can fall below the true ε, so it is not a bound.
    """
    return round_epsilon * math.sqrt(rounds * -math.log(delta) / (1.05 * math.log(1.25 / delta)))


def kappa(epsilon: float, delta: float) -> float:
    """Return the cloud papers' noise multiplier, (q + √(q² + 2ε)) / 2ε, where q is the normal's upper δ quantile.

    See Hale and Egerstedt, "Differentially Private Cloud-Based Multi-Agent Optimization with Constraints", 2015.
    """
    require_positive(epsilon=epsilon)
    require_delta(delta)
    quantile = -float(ndtri(delta))
    return (quantile + math.sqrt(quantile**2 + 2 * epsilon)) / (2 * epsilon)
