"""A privacy filter admits runs one by one, and keeps a budget even if each was chosen after seeing the earlier results.

Stopping when the composed privacy loss distribution reaches the budget is not such a rule. It is valid only within
families of mechanisms that are totally ordered, as Gaussian ones without sampling are. See "f-Differential Privacy
Filters: Validity and Approximate Solutions", 2026, https://arxiv.org/abs/2602.06756, and "Privacy Filters are Captured
by Residues", 2026, https://arxiv.org/abs/2602.15815.

So each run is priced as a Gaussian mechanism whose mean moves by μ, and the filter of Gaussian DP admits runs while
Σ μ² ≤ M². Write δ_μ(x) for that mechanism's δ at ε = x. A run's price satisfies

    δ_run(x) ≤ δ_μ(x) + η μ²/M²        for every real x,

where η is a small share of the budget's δ that pays for the heavy tails of sampled runs. By induction from the last
run, all that can follow when R² is left has δ(x) ≤ δ_R(x) + η R²/M². M is set so that δ_M(ε) + η is the budget's δ.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.special import log_expit, log_ndtr, ndtri, ndtri_exp

from dptorch.privacy.accounting.accountants import Releases, tight_epsilon
from dptorch.privacy.accounting.analytic_gaussian import gaussian_epsilon, total_shift
from dptorch.privacy.accounting.calibration import calibrate
from dptorch.privacy.accounting.events import Event, Gaussian, Pure

_SHARE_FOR_TAILS = 1e-5  # η over δ. Stored prices rest on it, so it must not change.
_STEP = 0.25  # between the points of a sampled run's privacy profile, in standard deviations of the privacy loss
_LARGEST_EXPONENT = 600  # e to a higher power comes close to overflowing
_ROUNDING_MARGIN = 1e-9
_MARGIN_OF_WHAT_IS_LEFT = 1e-7  # so that a run which asks for all that is left fits, however its calibration rounds


@dataclass(frozen=True)
class PrivacyFilter:
    """This filter keeps the total of adaptively chosen runs within (``epsilon``, ``delta``)."""

    epsilon: float
    delta: float

    @property
    def capacity(self) -> float:
        """Return M, the most that the runs' prices may add up to in ℓ2."""
        return 1 / calibrate(self.epsilon, self.delta * (1 - _SHARE_FOR_TAILS))

    def price(self, releases: Releases) -> float:
        """Return the μ of a run. It is exact for Gaussian releases without sampling."""
        plain: dict[Gaussian, int] = {}
        sampled: dict[Gaussian, int] = {}
        shifts = []
        for event, count in releases.items():
            if isinstance(event, Pure):
                shifts.append(math.sqrt(count) * _shift_of_pure(event.epsilon))
            elif event.sample_rate == 1:
                plain[event] = count
            else:
                sampled[event] = count
        if plain:
            shifts.append(total_shift(plain))
        if sampled:
            shifts.append(_shift_of_sampled(tuple(sampled.items()), self.delta, self.capacity))
        return math.hypot(*shifts)

    def admits(self, prices: Iterable[float]) -> bool:
        """Return whether runs of these prices fit together."""
        return math.hypot(*prices) <= self.capacity

    def admits_alone(self, releases: Releases) -> bool:
        """Return whether a first run fits. No result has gone into its choice, so the tight accountant decides.

        If only this test lets it in, its price exceeds the capacity, and no other run can follow.
        """
        return tight_epsilon(releases, self.delta) <= self.epsilon

    def remaining(self, prices: Iterable[float]) -> float:
        """Return the ε, at the budget's δ, that one more run without sampling can take."""
        used = math.hypot(*prices)
        if not used:
            return self.epsilon
        left = self.capacity**2 * (1 - _MARGIN_OF_WHAT_IS_LEFT) - used**2
        return self.epsilon_of(math.sqrt(left)) if left > 0 else 0.0

    def epsilon_of(self, price: float) -> float:
        """Return the ε, at the budget's δ, of a run without sampling that has this price."""
        return gaussian_epsilon(price, self.delta)


def _shift_of_pure(epsilon: float) -> float:
    """Return μ = −2 Φ⁻¹(1/(1 + e^ε)), at which a Gaussian's trade-off curve meets the corner of that of ε-DP."""
    return -2 * float(ndtri_exp(log_expit(-epsilon))) * (1 + _ROUNDING_MARGIN)


@lru_cache(maxsize=256)
def _shift_of_sampled(counts: tuple[tuple[Gaussian, int], ...], delta: float, capacity: float) -> float:
    """Return the price of Poisson-sampled releases, from the tight accountant's ε at many δ."""
    releases: dict[Event, int] = dict(counts)
    unamplified = total_shift(dict(counts))
    least = 1 / calibrate(tight_epsilon(releases, delta), delta)  # of the Gaussian that has the same ε at this δ
    tail = delta * _SHARE_FOR_TAILS * min(least / capacity, 1) ** 2
    deltas = _deltas_down_to(tail, least)
    epsilons = np.array([tight_epsilon(releases, point) for point in deltas])
    if epsilons.max() > _LARGEST_EXPONENT:
        return unamplified
    shift = _shift_beneath(epsilons, np.array(deltas), tail) * (1 + _ROUNDING_MARGIN)
    if not shift < unamplified:  # NaN too
        return unamplified
    return max(shift, least)


def _deltas_down_to(tail: float, shift: float) -> list[float]:
    """Return a Gaussian's δ at evenly spaced ε, and last ``tail``. Any others would give a valid price too."""
    epsilons = shift * np.arange(0, shift / 2 + math.sqrt(-2 * math.log(tail)), _STEP)
    first_terms = np.exp(log_ndtr(shift / 2 - epsilons / shift))
    second_terms = np.exp(epsilons + log_ndtr(-shift / 2 - epsilons / shift))
    return [float(delta) for delta in first_terms - second_terms if tail < delta < 1] + [tail]


@np.errstate(all="ignore")
def _shift_beneath(epsilons: np.ndarray, deltas: np.ndarray, tail: float) -> float:
    """Return the least μ whose trade-off curve, lowered by ``tail``, lies beneath that of all these (ε, δ) together.

    Each pair bounds the power of a test at level α by the line δ + e^ε α. The curve is symmetric and piecewise linear,
    and a Gaussian's is convex. So it suffices to compare them at the corners up to the diagonal, and at their mirror
    images. At α = 0 the last line leaves a power of ``tail``, which any μ allows.
    """
    slopes = np.exp(epsilons)
    diagonal = np.max((1 - deltas) / (1 + slopes))
    crossings = (deltas[:, None] - deltas) / (slopes - slopes[:, None])
    levels = np.append(crossings[(crossings > 0) & (crossings < diagonal)], diagonal)
    powers = np.min(deltas + slopes * levels[:, None], axis=1)
    at_the_corners = ndtri(powers - tail) - ndtri(levels)
    at_their_images = ndtri(powers) - ndtri(levels + tail)
    return float(np.max([at_the_corners, at_their_images]))
