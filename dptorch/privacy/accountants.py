"""Upper bounds on the ε of a list of releases. Accountants draw no noise and see no data."""

import math
from collections.abc import Callable, Mapping
from functools import lru_cache
from typing import Any

import numpy as np
from scipy.special import log_ndtr

from dptorch.errors import InputError
from dptorch.privacy.events import Event, Gaussian, Pure

Releases = Mapping[Event, int]

_SMALLEST_EPSILON = 1e-9  # a release is never reported as free
_SMALLEST_SHIFT = 1e-7  # below this the closed form cancels; rounding the shift up keeps a valid bound
_ORDERS = np.array([*range(2, 65), 80, 96, 128, 192, 256, 384, 512, 768, 1024])


def tight_epsilon(releases: Releases, delta: float) -> float:
    """Exact for Gaussian releases; with sampling, the privacy loss distribution rounded pessimistically.

    >>> round(tight_epsilon({Gaussian(25.7983): 200}, delta=1e-3), 4)
    1.5101
    """
    return _account(releases, delta, _tight)


def moments_epsilon(releases: Releases, delta: float) -> float:
    """The moments accountant at whole orders: min over λ of (Σ λ(λ+1)/(2z²) + ln(1/δ)) / λ."""
    return _account(releases, delta, _moments)


def _account(releases: Releases, delta: float, bound: Callable[[dict[Gaussian, int], float], float]) -> float:
    if any(count < 0 for count in releases.values()):
        raise InputError("A number of releases cannot be negative.")
    gaussians = {event: count for event, count in releases.items() if isinstance(event, Gaussian) and count}
    total = math.fsum(event.epsilon * count for event, count in releases.items() if isinstance(event, Pure))
    if gaussians:
        require_delta(delta)
        if len({event.adjacency for event in gaussians}) > 1:
            raise InputError("Releases under different adjacencies do not compose. Use one adjacency.")
        total += max(bound(gaussians, delta), _SMALLEST_EPSILON)
    if not math.isfinite(total):
        raise InputError("The noise is too small for any finite ε. Raise the noise multiplier.")
    return total


def require_delta(delta: float) -> None:
    if not 0 < delta < 1:
        raise InputError(f"delta must lie strictly between 0 and 1, not {delta}. A usual value is 1e-5.")


def _shift(releases: dict[Gaussian, int]) -> float:
    """Without sampling, the releases equal one unit Gaussian whose mean moves by this much."""
    return max(math.hypot(*(math.sqrt(n) / e.noise_multiplier for e, n in releases.items())), _SMALLEST_SHIFT)


def _tight(releases: dict[Gaussian, int], delta: float) -> float:
    best = _gaussian_epsilon(_shift(releases), delta)
    if all(event.sample_rate == 1 for event in releases):
        return best
    best = min(best, _moments(releases, delta))
    # The distribution's grid grows with ε, and its truncated tails would swamp a tiny δ.
    if best < 300 and delta >= 1e-11 and min(event.noise_multiplier for event in releases) >= 0.1:
        spacing = 10.0 ** math.floor(math.log10(max(best / math.sqrt(sum(releases.values())) / 30, 1e-6)))
        spacing = max(min(spacing, 1e-2), 1e-4 if min(e.noise_multiplier for e in releases) < 1 else 0)
        first, *others = (_distribution(event, spacing).self_compose(n) for event, n in releases.items())
        for other in others:
            first = first.compose(other)
        best = min(best, float(first.get_epsilon_for_delta(delta)))
    return best


def _gaussian_epsilon(shift: float, delta: float) -> float:
    """Solve δ = Φ(μ/2 − ε/μ) − e^ε Φ(−μ/2 − ε/μ) by bisection, and return the upper end."""
    low, high = 0.0, shift * (shift / 2 + math.sqrt(-2 * math.log(delta)))
    if shift > 1e4:  # the tail bound is already tight, and the closed form overflows
        return high
    while high - low > 1e-12 * high and high > _SMALLEST_EPSILON:
        middle = (low + high) / 2
        first, second = log_ndtr(shift / 2 - middle / shift), middle + log_ndtr(-shift / 2 - middle / shift)
        if second < first and first + math.log(-math.expm1(second - first)) <= math.log(delta):
            high = middle
        else:
            low = middle
    return high


@lru_cache(maxsize=8)
def _distribution(event: Gaussian, spacing: float) -> Any:
    from dp_accounting import NeighboringRelation
    from dp_accounting.pld.privacy_loss_distribution import from_gaussian_mechanism

    replace = event.adjacency == "replace"
    # dp-accounting measures noise in units of C, and doubles the sensitivity itself for a replacement.
    return from_gaussian_mechanism(
        event.noise_multiplier * (2 if replace else 1),
        sampling_prob=event.sample_rate,
        value_discretization_interval=spacing,
        neighboring_relation=NeighboringRelation["REPLACE_ONE" if replace else "ADD_OR_REMOVE_ONE"],
    )


def _moments(releases: dict[Gaussian, int], delta: float) -> float:
    shift, log_odds = _shift(releases), -math.log(delta)
    order = math.sqrt(2 * log_odds) / shift
    orders = {max(math.floor(order), 1), math.floor(order) + 1}
    unsampled = min((order + 1) * shift * shift / 2 + log_odds / order for order in orders)
    if all(event.sample_rate == 1 for event in releases) or not 1e-5 < shift < 1e6:
        return unsampled
    divergences = sum(count * _renyi(event) for event, count in releases.items())
    return min(unsampled, float(np.min(divergences + log_odds / (_ORDERS - 1))))


@lru_cache(maxsize=64)
def _renyi(event: Gaussian) -> np.ndarray:
    """Rényi divergences of one sampled release at ``_ORDERS``."""
    import dp_accounting

    # A replacement is a removal and an addition: D_α ≤ 3 D_2α (Mironov 2017, proposition 2).
    steps, factor = (2, 3) if event.adjacency == "replace" else (1, 1)
    accountant = dp_accounting.rdp.RdpAccountant((_ORDERS * steps).tolist())
    noise = dp_accounting.GaussianDpEvent(event.noise_multiplier * steps)
    accountant.compose(dp_accounting.PoissonSampledDpEvent(event.sample_rate, noise))
    return factor * np.nan_to_num(accountant.rdp, nan=np.inf).clip(min=0)
