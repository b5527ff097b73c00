"""inference=true with a budget: intervals that cover the noise and the sampling, or none."""

import json

import numpy as np
import pytest
import torch
from cohorts import by_statsmodels, cohort, our_name
from helpers import go_back_to, read_rows, train
from scipy.special import expit

import dptorch as dp
from dptorch.optim.newton.dp_intervals import SHARES, DPNewtonWithIntervals

pytestmark = pytest.mark.filterwarnings("ignore")
TERMS = "age + sex + ward"


def fit(problem, target, rows=4000, **keys):
    schema = dp.make_schema(cohort(200, seed=1), target=target)
    keys = {"agents": 3, "formula": f"{target} ~ {TERMS}", "inference": True, "schema": schema} | keys
    return dp.fit(problem, cohort(rows), **keys)


def loop(features, targets, loss, covariance, budget, trials=1, **options):
    network = dp.Network(3, trials)
    objective = dp.LinearObjective(dp.Records.split(network, features, targets, per_trial=features.ndim == 3), loss)
    optimizer = dp.make_optimizer(
        DPNewtonWithIntervals, objective, rounds=30, budget=budget, covariance=covariance, **options
    )
    return optimizer, objective


@pytest.mark.slow
@pytest.mark.parametrize(
    "problem, target, more",
    [
        ("logistic", "died", {}),
        ("linear", "score", {}),
        ("logistic", "died", {"standard_errors": "robust"}),
        ("linear", "score", {"standard_errors": "robust"}),
        ("linear", "score", {"weights": "years", "standard_errors": "robust"}),
    ],
)
def test_with_an_ample_budget_they_are_those_of_statsmodels(problem, target, more):
    bound = {"max_weight": 8} if "weights" in more else {}
    coefficients = fit(problem, target, epsilon=3000.0, rounds=100, **more, **bound).coefficients
    expected = by_statsmodels(cohort(4000), problem, f"{target} ~ {TERMS}", **more)
    for name, error in expected.bse.items():
        assert coefficients[our_name(name)] == pytest.approx(expected.params[name], abs=0.3 * error)
        assert coefficients.statistics[our_name(name)]["std_error"] == pytest.approx(error, rel=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("covariance, noise", list(zip(SHARES, ["independent", "cancelling"] * 2, strict=True)))
def test_they_cover_the_truth_where_the_noise_matters(covariance, noise):
    samples, truth = 120, np.array([0.8, -0.5, -1.0])
    generator = np.random.default_rng(0)
    features = np.stack([generator.normal(size=(samples, 1500)), generator.random((samples, 1500)) < 0.4], axis=2)
    margins = features @ truth[:2] + truth[2]
    is_linear = "squares" in covariance
    targets = generator.normal(margins) if is_linear else generator.binomial(1, expit(margins))
    budget = dp.Budget(1.5, noise=noise)
    optimizer, objective = loop(features, targets, "squared" if is_linear else "logistic", covariance, budget, samples)
    estimates = train(optimizer, objective, 30)[:samples]
    intervals = optimizer.intervals()
    is_given = (intervals.shortfalls[:samples] <= 1).numpy()
    errors = torch.diagonal(intervals.covariances[:samples], dim1=1, dim2=2).sqrt().numpy()
    assert is_given.mean() > 0.9
    assert 0.92 <= (np.abs(estimates - truth) <= 1.96 * errors)[is_given].mean() <= 0.985
    assert optimizer.mechanism.ledger.epsilon(1e-5) == pytest.approx(1.5, rel=1e-3)


@pytest.mark.parametrize("covariance", SHARES)
@pytest.mark.parametrize("wild", [[1e6, -1e6, 1e9], [np.nan, 1.0, 1.0], [1e300, 1e300, 0.0], [-3.0, 0.0, 1.0]])
def test_no_record_moves_a_release_by_more_than_its_sensitivity(covariance, wild):
    """Both data sets answer the same queries, which is what composition needs."""
    generator = np.random.default_rng(0)
    features = generator.normal(size=(60, 2))
    is_linear = "squares" in covariance
    targets = features[:, 0] + generator.normal(size=60) if is_linear else (features[:, 0] > generator.normal(size=60))
    loss, targets = "squared" if is_linear else "logistic", targets.astype(float)

    def messages(features, targets, replayed=None):
        optimizer, objective = loop(features, targets, loss, covariance, dp.Budget(50.0), seed=0)
        sent = []

        def answer(messages):
            if not messages.name.startswith("sum_"):
                sent.append((messages.name, messages.payload.clone()))
                return None if replayed is None else replayed[len(sent) - 1][1]

        objective.network.register_hook(answer)
        train(optimizer, objective, 30)
        return sent, optimizer

    usual, optimizer = messages(features, targets)
    features[0] = wild[:2]
    targets[0] = wild[2] if is_linear else 1 - targets[0]
    other, _ = messages(features, targets, replayed=usual)
    assert {name for name, _ in other} == {"g", "gram", *SHARES[covariance]}
    gram_bound = optimizer.squared_norm * optimizer.gram_clip
    for (name, before), (_, after) in zip(usual, other, strict=True):
        most = {"g": optimizer.mechanism.sensitivity, "gram": 2**0.5 * gram_bound}.get(name, 2**0.5)
        assert (before - after).norm() <= most * (1 + 1e-9), name


@pytest.mark.slow
def test_the_release_holds_the_odds_ratios_and_a_resumed_run_repeats_them(work):
    keys = {"epsilon": 3.0, "noise": "cancelling", "out": "run", "rounds": 30, "checkpoint_every": 10}
    result = fit("logistic", "died", **keys)
    assert result.guarantee.kind == "certified" and 2.99 < result.guarantee.epsilon <= 3
    rows = read_rows(work / "run/release/coefficients.csv")
    assert {"std_error", "p_value", "odds_ratio"} <= set(rows[0])
    assert dp.load("run/release").coefficients.statistics == result.coefficients.statistics
    assert (work / "run/release/forest.png").exists()
    for round_ in (30, 20):
        go_back_to("run", round_)
        fit("logistic", "died", resume=True, **keys)
        assert read_rows(work / "run/release/coefficients.csv") == rows


def test_they_are_withheld_where_the_noise_hides_the_hessian(work):
    result = fit("logistic", "died", rows=500, epsilon=0.5, out="run")
    assert not result.coefficients.statistics
    assert any("no intervals" in line and "times the records" in line for line in result.statement)
    assert "no intervals" in (work / "run/release/README.md").read_text()
    assert read_rows(work / "run/release/coefficients.csv")[0] == ["name", "value"]


@pytest.mark.parametrize(
    "problem, target, more, cause",
    [
        ("poisson", "visits", {}, "linear and logistic"),
        ("logistic", "died", {"algorithm": "dgd"}, "needs algorithm=dp_newton"),
        ("logistic", "died", {"unit": "person", "id": "n", "schema": None}, "one row"),
        ("logistic", "died", {"rounds": 5}, "10 rounds at least"),
        ("logistic", "died", {"adaptive": False}, "Leave those keys out"),
    ],
)
def test_they_are_refused_where_they_would_not_hold(problem, target, more, cause):
    with pytest.raises(dp.InputError, match=cause):
        fit(problem, target, rows=200, epsilon=1.0, **more)


@pytest.mark.slow
def test_the_audit_finds_no_fault(run):
    cohort(60)[["age", "dose", "score"]].to_csv("t.csv", index=False)
    line = "problem=linear data.path=t.csv inference=true agents=2 rounds=10 privacy.epsilon=40 audit.runs=600 seed=0"
    found = json.loads((run(line, command="audit")["out"] / "audit.json").read_text())
    assert found["verdict"] != "refuted" and found["stated_epsilon"] == pytest.approx(40, rel=1e-3)
    assert found["lower_bound"] > 0


def test_a_saved_state_is_refused_under_another_average():
    features, targets = np.random.default_rng(0).normal(size=(30, 2)), np.arange(30) % 2
    saved, _ = loop(features, targets, "logistic", "likelihood", dp.Budget(1.0), average=0.5)
    other, _ = loop(features, targets, "logistic", "likelihood", dp.Budget(1.0), average=0.1)
    with pytest.raises(dp.InputError, match="average_after"):
        other.load_state_dict(saved.state_dict())
