import numpy as np
import pytest
import torch
from helpers import read_rows, train
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.optimize import minimize

import dptorch as dp
from dptorch.data.charging import paper_fleet
from dptorch.problems.constrained.sharing import flattest_load

SEEDS = st.integers(0, 10**6)
FILES = "experiment=ev_charging data.path=visits.csv data.load_path=load.csv problem.slots=24 problem.rate=4"


@pytest.mark.slow
@given(SEEDS, st.sampled_from([0.0, 0.4, 1.0]))
def test_projections_agree_with_a_qp_solver(seed, fullness):
    generator = np.random.default_rng(seed)
    point, limits = generator.normal(size=6).round(1) * 2, generator.uniform(0, 3, 6) * (generator.random(6) < 0.7)
    energy, box = fullness * limits.sum(), [(0, limit + 1e-12) for limit in limits]
    for convex_set, bounds, rule in [
        (dp.ChargingSet(limits, energy), box, {"type": "eq", "fun": lambda x: x.sum() - energy}),
        (dp.Simplex(2.0), [(0, None)] * 6, {"type": "eq", "fun": lambda x: x.sum() - 2}),
        (dp.Ball(1.5, limits), None, {"type": "ineq", "fun": lambda x: 1.5**2 - np.sum((x - limits) ** 2)}),
        (dp.Box(0.0, limits), box, ()),
    ]:
        solved = minimize(
            lambda x: np.sum((x - point) ** 2),
            limits * fullness,
            method="SLSQP",
            bounds=bounds,
            constraints=rule,
            tol=1e-13,
        )
        np.testing.assert_allclose(convex_set.project(torch.tensor(point)[None, None])[0, 0], solved.x, atol=1e-4)


@given(SEEDS, st.sampled_from([0.1, 10, 1e9]))
def test_projections_are_feasible_and_within_the_l1_sensitivity(seed, spread):
    generator = np.random.default_rng(seed)
    limits = np.repeat(3.3 * (generator.random((1, 200, 20)) < 0.5), 2, axis=0)
    limits[1, :, :3] = generator.uniform(0, 4, (200, 3))
    energy = generator.random((1, 200)) * limits.sum(2)
    point = torch.tensor(generator.normal(size=(200, 1, 20)) * spread)
    first, second = (dp.ChargingSet(*spec).project(point)[:, 0].numpy() for spec in zip(limits, energy, strict=True))
    assert np.abs(first.sum(1) - energy[0]).max() < 1e-10
    assert (first >= 0).all()
    assert (first <= limits[0]).all()
    bound = 2 * np.abs(limits[0] - limits[1]).sum(1) + np.abs(energy[0] - energy[1])
    assert (np.abs(first - second).sum(1) <= bound + 1e-14 * spread + 1e-9).all()


@pytest.mark.parametrize(
    "variant, law, scale", [("paper", stats.gamma(8), 6 * 3 / 0.5), ("tight", stats.laplace(), 3 * 3 / 0.5)]
)
def test_the_broadcast_noise_has_the_stated_distribution(variant, law, scale):
    network, cost = dp.Network(2, trials=2000), dp.LoadFlattening(np.zeros(8), 1.0)
    sets = dp.ChargingSet(np.ones(8), 0.0)  # every schedule is 0, so a signal is its noise
    optimizer = dp.DPPGD([torch.zeros(4000, 8).double()], network, cost, sets, variant=variant, seed=0)
    ledger, recorder = optimizer.protect(0.5, 4, 3.0).ledger, network.register_hook(dp.Recorder())
    train(optimizer, None, 4)
    first, *later = [batch.payload[0] / scale for batch in recorder.view if batch.name == "p"]
    noise = torch.cat(later)
    assert not first.any()
    assert 0.5 - 1e-12 < ledger.epsilon(0.0) <= 0.5
    assert stats.kstest(noise.norm(dim=1) if variant == "paper" else noise.flatten(), law.cdf).pvalue > 0.01
    assert np.abs(np.corrcoef(noise.T) - np.eye(8)).max() < 0.06
    with pytest.raises(dp.BudgetExceeded):
        optimizer.step()


def test_the_reference_agrees_with_a_qp_solver():
    generator = np.random.default_rng(0)
    limits, base, weights = generator.uniform(0, 2, (3, 5)), generator.uniform(0, 2, 5), np.array([1.0, 2, 3])
    energy, cost = limits.sum(1) / 2, dp.LoadFlattening(base, 4.0)
    rule = {"type": "eq", "fun": lambda r: r.reshape(3, 5).sum(1) - energy}
    load = lambda r: np.sum((base + weights @ r.reshape(3, 5) / 4) ** 2) / 2  # noqa: E731
    solved = minimize(load, limits.ravel() / 2, bounds=[(0, u) for u in limits.flat], constraints=rule, tol=1e-14)
    assert cost.function(flattest_load(cost, limits, energy, weights)) == pytest.approx(solved.fun, rel=1e-9)


def test_any_smooth_cost_on_any_set():
    goal = torch.tensor([30.0, 40.0]).double()
    cost = dp.SharedCost(lambda total: (total - goal).square().sum() / 2, lipschitz=1.0)
    optimizer = dp.DPPGD([torch.zeros(2, 2).double()], dp.Network(2), cost, dp.Ball([1.0, 2.0]), variant="tight")
    assert optimizer.protect(1e6, 20, 1.0).norm == 2
    np.testing.assert_allclose(train(optimizer, None, 20), [[0.6, 0.8], [1.2, 1.6]], atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("variant, low, high", [("paper", 7e-4, 2.8e-3), ("tight", 0, 5e-5)])
def test_the_preset(run, variant, low, high):
    summary = run(f"experiment=ev_charging algorithm.variant={variant} trials=20 seed=1")
    assert low < summary["metrics_median"]["relative_suboptimality"] < high
    assert summary["privacy"]["epsilon"] <= 0.1
    assert summary["privacy"]["delta"] == 0
    schedules, fleet = (
        np.array(read_rows(summary["out"] / "schedules.csv")[1:], float)[:, 1:],
        paper_fleet(100, 1, 3.3, 1),
    )
    assert np.abs(schedules.sum(1) - fleet.energy).max() < 1e-9
    assert schedules.min() >= 0
    assert (schedules <= fleet.limits + 1e-9).all()


@pytest.fixture
def visits(work):
    (work / "load.csv").write_text("time,kW\n" + "".join(f"{hour:02}:00,{1 + hour / 24}\n" for hour in range(24)))
    return lambda *rows: (work / "visits.csv").write_text("\n".join(["Arrival,Departure,kWh", *rows]))


@pytest.mark.slow
@pytest.mark.parametrize(
    "row, more",
    [
        ("2024-05-01 22:30-07:00,2024-05-02 01:00-07:00", ""),
        ("2024-05-01 22:30-07:00,2024-05-02T08:00Z", ""),
        ("2024-05-01T20:30Z,2024-05-01T23:00Z", "data.timezone=Europe/Oslo"),
        ("5/21/2024 10:30 PM,5/22/2024 1:00 AM", ""),
        ("01/05/2024 22:30,02/05/2024 01:00", "data.day_first=true"),
        ("22:30,01:00", ""),
    ],
)
def test_an_overnight_stay_in_any_spelling(run, visits, row, more):
    visits(f"{row},10")
    schedule = np.array(read_rows(run(f"{FILES} {more}")["out"] / "schedules.csv")[1][1:], float)
    np.testing.assert_allclose(schedule, [4] + [0] * 21 + [2, 4], atol=1e-9)


@pytest.mark.slow
def test_rows_that_cannot_be_served_are_named_capped_or_skipped(run, refused, visits, capsys):
    visits(
        "2024-05-01 08:00,2024-05-01 10:00,5",
        "2024-05-01 08:00,2024-05-01 09:00,5",
        "2024-05-01 08:00,2024-05-01 07:00,1",
    )
    assert "row 3: the vehicle needs 5 kWh" in refused(f"run {FILES}")
    assert [run(f"{FILES} data.infeasible={way}")["agents"] for way in ("cap", "skip")] == [2, 1]
    assert "skipped 2 rows: 3, 4" in capsys.readouterr().out
    with pytest.raises(dp.InputError, match="row 1 is empty"):
        dp.ChargingSet([[1.0, 1.0], [1.0, 0.0]], 1.5)


@pytest.mark.slow
def test_real_visits_and_a_real_load(run, shared):
    summary = run(
        f"experiment=ev_charging algorithm.variant=tight privacy.epsilon=1 rounds=null seed=0 data.infeasible=cap "
        f"data.path={shared}/ev/acn_caltech_2019-05_2019-08.csv.gz data.load_path={shared}/load/selp_series.csv "
        "data.load_column=h0",
        "data.energy=delivered_energy (kWh)",
    )
    assert summary["agents"] > 3500
    assert 0 <= summary["metrics"]["relative_suboptimality"] < 0.01
