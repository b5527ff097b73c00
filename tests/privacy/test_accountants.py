import json
import math

import dp_accounting
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, special, stats

import dptorch as dp
from dptorch.privacy.accounting import accountants
from dptorch.privacy.accounting.ledger import Ledger


@pytest.mark.slow
@pytest.mark.parametrize(
    "round_epsilon, delta, expected",
    [
        (0.15, 1e-3, [25.7983, 2.0375, 2.1888, 1.5101]),
        (0.15, 1e-6, [36.1977, 2.0537, 2.1312, 1.7209]),
        (0.95, 1e-3, [4.0734, 12.9045, 18.9613, 16.0448]),
        (0.95, 1e-6, [5.7154, 13.0066, 16.0916, 14.2675]),
    ],
)
def test_totals_over_200_rounds(run, round_epsilon, delta, expected):
    out = run(f"privacy.round_epsilon={round_epsilon} privacy.delta={delta} rounds=200", command="budget")["out"]
    figures = json.loads((out / "budget.json").read_text())
    names = ("noise_multiplier", "epsilon_paper", "epsilon_moments", "epsilon")
    assert [figures[name] for name in names] == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize("event, expected", [((1.0, 0.01, "add_remove"), 1.828), ((0.5, 0.01, "replace"), 2.843)])
def test_poisson_sampling_has_the_pinned_epsilon(event, expected):
    releases = {dp.Gaussian(*event): 1000}
    assert expected - 1e-3 <= dp.tight_epsilon(releases, 1e-5) <= 1.01 * expected
    assert 1.01 * expected < dp.moments_epsilon(releases, 1e-5)


@given(st.floats(1e-3, 50), st.floats(1e-12, 0.01), st.integers(1, 10**6))
def test_calibration_returns_the_safe_end(epsilon, delta, releases):
    multiplier = dp.calibrate(epsilon, delta, releases)
    assert 0.999 * epsilon < dp.tight_epsilon({dp.Gaussian(multiplier): releases}, delta) <= epsilon
    assert multiplier / releases**0.5 == pytest.approx(dp_accounting.get_sigma_gaussian(epsilon, delta), rel=1e-5)


@pytest.mark.parametrize("multiplier", [1e-300, 1e-4, 1e12, 0, -1, math.nan, math.inf])
@pytest.mark.parametrize("rate, delta", [(1, 1e-300), (1, 0.999), (1e-9, 1e-16), (0.5, 1e-5), (1, 0), (1, math.nan)])
def test_extreme_inputs_give_a_bound_or_a_clear_error(multiplier, rate, delta):
    try:
        releases = {dp.Gaussian(multiplier, rate): 10}
        assert 0 < dp.tight_epsilon(releases, delta) <= dp.moments_epsilon(releases, delta) < math.inf
    except dp.InputError as error:
        assert "noise" in str(error) or "delta" in str(error)


def inverted_epsilon(z, rate, count, delta, adjacency, guess):
    """With no grid of losses: δ = 1/π ∫ Re M(s)ⁿ e^(−sε) / (s(s + 1)) dt on s = λ + it, through the saddle point."""
    up, down = (0.5 / z, 0.5 / z) if adjacency == "replace" else (1 / z, 0.0)
    x = np.linspace(-12, 12 + up, 3001)
    first, second = (np.log1p(rate * np.expm1(mean * x - mean**2 / 2)) for mean in (up, -down))
    losses, masses = first - second, special.softmax(first - x**2 / 2)

    def exponent(s, epsilon):
        return count * np.log(1 + np.expm1(np.multiply.outer(s, losses)) @ masses) - s * epsilon - np.log(s * (s + 1))

    tilt = optimize.minimize_scalar(exponent, bounds=(0.01, 100 / guess), args=(guess,)).x
    line = tilt + 1j * tilt / 10 * np.arange(400)
    terms = exponent(line, 0) + np.log(tilt / 10 / np.pi * np.r_[0.5, np.ones(399)])
    return optimize.brentq(lambda e: np.exp(terms - line * e).real.sum() / delta - 1, 0.9 * guess, 1.1 * guess)


@pytest.mark.parametrize(
    "z, rate, count, delta, adjacency, about",
    [
        (1.0, 1e-3, 10**6, 1e-11, "replace", 6.940),
        (1.0, 1e-3, 10**6, 1e-11, "add_remove", 9.350),
        (1.0, 1e-4, 10**7, 1e-10, "replace", 1.920),
        (1.0, 0.01, 1000, 1e-12, "replace", 2.146),
        (1.0, 0.01, 1000, 1e-30, "replace", 3.616),
        (0.09, 1e-3, 1000, 1e-5, "replace", 83.6),
    ],
)
def test_a_long_composition_is_just_above_the_truth(z, rate, count, delta, adjacency, about):
    releases, truth = (
        {dp.Gaussian(z, rate, adjacency): count},
        inverted_epsilon(z, rate, count, delta, adjacency, about),
    )
    assert truth <= dp.tight_epsilon(releases, delta) <= 1.01 * truth
    assert truth == pytest.approx(about, rel=1e-3)
    assert accountants.is_tight(releases, delta)


@pytest.mark.slow
@pytest.mark.parametrize(
    "z, rate, delta, tight", [(0.02, 0.01, 1e-5, True), (0.3, 1e-4, 1e-12, True), (1.0, 0.01, 1e-30, False)]
)
def test_one_sampled_release_is_above_its_closed_form_and_knows_how_far(z, rate, delta, tight):
    def excess(inner):
        return (
            stats.norm.cdf(0.5 / z - inner * z) - np.exp(inner + stats.norm.logcdf(-0.5 / z - inner * z)) - delta / rate
        )

    truth = np.logaddexp(math.log1p(-rate), math.log(rate) + optimize.brentq(excess, 0, 1e4))
    releases = {dp.Gaussian(z, rate, "add_remove"): 1}
    assert 1 <= dp.tight_epsilon(releases, delta) / truth <= (1.01 if tight else 1.1)
    assert accountants.is_tight(releases, delta) == tight


@pytest.mark.parametrize("adjacency", ["replace", "add_remove"])
@pytest.mark.parametrize("z, count", [(1e6, 10**18), (1e9, 10**24)])
def test_very_many_faint_releases_cost_at_least_their_gaussian_limit(z, count, adjacency):
    limit = dp.tight_epsilon({dp.Gaussian(1.0): 1}, 1e-5)  # q√n / z = 1
    releases = {dp.Gaussian(z, 1e-3, adjacency): count}
    assert limit <= dp.tight_epsilon(releases, 1e-5) <= dp.moments_epsilon(releases, 1e-5) < 2 * limit
    assert not accountants.is_tight(releases, 1e-5)


@pytest.mark.parametrize("z, rate", [(0.7, 0.01), (4.0, 0.5), (1.1, 1e-4)])
def test_the_moments_of_sampled_releases_are_those_of_dp_accounting(z, rate):
    accountant = dp_accounting.rdp.RdpAccountant(list(range(2, 65)))
    accountant.compose(dp_accounting.PoissonSampledDpEvent(rate, dp_accounting.GaussianDpEvent(z)), 5000)
    expected = min(accountant.rdp + math.log(1e5) / (accountant.orders - 1))
    assert dp.moments_epsilon({dp.Gaussian(z, rate, "add_remove"): 5000}, 1e-5) == pytest.approx(expected)


def test_different_releases_compose_as_in_dp_accounting():
    accountant = dp_accounting.pld.PLDAccountant(value_discretization_interval=1e-3)
    kinds = [(1.0, 0.02, 300), (2.0, 0.1, 50), (9.0, 1.0, 4)]
    for z, rate, count in kinds:
        accountant.compose(dp_accounting.PoissonSampledDpEvent(rate, dp_accounting.GaussianDpEvent(z)), count)
    releases = {dp.Gaussian(z, rate, "add_remove"): count for z, rate, count in kinds}
    assert dp.tight_epsilon(releases, 1e-5) == pytest.approx(accountant.get_epsilon(1e-5), rel=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "epsilon, delta, count, rate", [(8, 1e-5, 10**4, 1e-3), (1, 1e-12, 1000, 0.01), (90, 1e-5, 1000, 1e-3)]
)
def test_a_sampled_budget_is_nearly_all_spent(epsilon, delta, count, rate):
    z = dp.calibrate(epsilon, delta, count, rate)
    assert 0.98 * epsilon < inverted_epsilon(z, rate, count, delta, "replace", epsilon) <= epsilon


@pytest.mark.slow
@pytest.mark.parametrize("multiplier, tight", [(0.247, True), (1e-7, False)])
def test_budget_calls_only_a_tight_figure_tight(run, capsys, multiplier, tight):
    line = f"privacy.noise_multiplier={multiplier} privacy.sample_rate=0.001 rounds=10000"
    figures = json.loads((run(line, command="budget")["out"] / "budget.json").read_text())
    assert ("tight total" in capsys.readouterr().out) == tight
    assert figures["tight"] == tight
    if tight:
        assert figures["epsilon"] == pytest.approx(6.01, abs=0.01)


def test_the_ledger_reports_the_worst_off_agent():
    ledger = Ledger(3)
    ledger.record(dp.Pure(0.5))
    ledger.record(dp.Pure(0.25), [2])
    assert (ledger.epsilon(0.0), ledger.epsilon(0.0, agent=0)) == (0.75, 0.5)


def test_the_ledger_says_whether_its_figure_is_tight():
    ledger = Ledger(3)
    assert ledger.is_tight(1e-5)
    ledger.record(dp.Pure(0.5), [0])
    assert ledger.is_tight(0.0)
    assert not ledger.is_tight(1e-5)
    ledger.record(dp.Gaussian(0.5, 0.5), [1])
    assert ledger.is_tight(1e-5)
    ledger.record(dp.Gaussian(1e-7, 0.5), [2])
    assert not ledger.is_tight(1e-5)
    assert ledger.is_tight(1e-5, agent=1)
