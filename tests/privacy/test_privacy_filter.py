"""The prices of the privacy filter, against numerical integration and the closed form."""

import math

import numpy as np
import pytest
from scipy.signal import fftconvolve
from scipy.stats import norm

from dptorch import Gaussian, Pure, calibrate
from dptorch.privacy.accounting.privacy_filter import PrivacyFilter

BUDGET = PrivacyFilter(3.0, 1e-5)
EPSILONS = np.linspace(-3, 8, 111)


def gaussian_profile(shift):
    return norm.cdf(shift / 2 - EPSILONS / shift) - np.exp(EPSILONS) * norm.cdf(-shift / 2 - EPSILONS / shift)


def sampled_profile(rate, mean_of_p, mean_of_q, count, spacing=2e-4):
    """δ at each ε, from a histogram of the privacy loss that is rounded down, so that it is never too high."""
    x, step = np.linspace(-10, 12, 200_001, retstep=True)
    p, q = ((1 - rate) * norm.pdf(x) + rate * norm.pdf(x - mean) for mean in (mean_of_p, mean_of_q))
    cells = np.floor(np.log(p / q) / spacing).astype(int)
    total = one = np.bincount(cells - cells.min(), p * step)
    for _ in range(count - 1):
        total = fftconvolve(total, one)
    losses = (np.arange(len(total)) + count * cells.min()) * spacing
    return np.array([total @ -np.expm1(np.minimum(epsilon - losses, 0)) for epsilon in EPSILONS])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("event", "means"),
    [
        (Gaussian(2.0, 0.3), (0.25, -0.25)),
        (Gaussian(0.8, 0.05), (0.625, -0.625)),
        (Gaussian(2.0, 0.1, "add_remove"), (0.5, 0.0)),
        (Gaussian(2.0, 0.1, "add_remove"), (0.0, 0.5)),
    ],
)
def test_a_sampled_run_is_dominated_by_the_gaussian_of_its_price(event, means):
    price = BUDGET.price({event: 6})
    tail = 1e-10 * (price / BUDGET.capacity) ** 2
    assert np.all(sampled_profile(event.sample_rate, *means, 6) <= gaussian_profile(price) + tail + 1e-13)


def test_a_long_sampled_run_keeps_nearly_all_its_amplification():
    event = Gaussian(calibrate(1.0, 1e-5, 200, 0.1), 0.1)
    assert 1.0 < BUDGET.epsilon_of(BUDGET.price({event: 200})) < 1.02


def test_a_pure_release_is_dominated_by_the_gaussian_of_its_price():
    likely = math.e / (1 + math.e)  # randomised response at ε = 1
    profile = sum(mass * -np.expm1(np.minimum(EPSILONS - loss, 0)) for mass, loss in [(likely, 1), (1 - likely, -1)])
    assert np.all(profile <= gaussian_profile(BUDGET.price({Pure(1.0): 1})) + 1e-15)


def test_the_capacity_and_the_tails_together_stay_within_delta():
    shift = BUDGET.capacity
    delta = norm.cdf(shift / 2 - 3 / shift) - math.exp(3) * norm.cdf(-shift / 2 - 3 / shift)
    assert 0.9999e-5 < delta + 1e-10 <= 1e-5
