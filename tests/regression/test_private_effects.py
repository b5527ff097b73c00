"""The private defaults at both ends: they tend to the pooled fit as ε grows, and to a constant as the signal fades."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import torch
from helpers import go_back_to, train

import dptorch as dp

pytestmark = pytest.mark.filterwarnings("ignore")
QUIET = {"agents": 3, "reference": False, "log_every": 10**6}


def rare_events(rows, intercept=-4.0, seed=0):
    generator = np.random.default_rng(seed)
    features = np.column_stack([generator.random(rows) < 0.3, generator.normal(size=rows)])
    return features, (features @ [np.log(3), 0.5] + intercept + generator.logistic(size=rows) > 0).astype(int)


def warns_of_its_budget(result):
    return any("budget is small" in line for line in result.notes + result.statement)


def test_a_rare_outcome_gets_its_odds_ratio():
    features, events = rare_events(20_000)
    pooled = sm.Logit(events, sm.add_constant(features, prepend=False)).fit(disp=False)
    result = dp.fit("logistic", (features, events), epsilon=8.0, l2=0, test_fraction=0, **QUIET)
    np.testing.assert_allclose(list(result.coefficients.values()), pooled.params, atol=0.1)
    assert not warns_of_its_budget(result)


@pytest.mark.slow
@pytest.mark.parametrize("algorithm", ["dp_newton", "dgd", "dp_admm", "dp_dzoa"])
@pytest.mark.parametrize("problem", ["logistic", "linear", "poisson"])
def test_an_ample_budget_gives_the_pooled_fit(problem, algorithm):
    features, targets = rare_events(1500, intercept=-3.5)
    generator = np.random.default_rng(1)
    mean = np.exp(features @ [0.5, 0.4])
    scaling = {}
    if problem != "logistic":  # both are skewed, so clipping pulls their means down
        targets = mean * generator.lognormal(size=1500) if problem == "linear" else generator.poisson(mean * 3)
        scaling = {"target_center": round(targets.mean()), "target_scale": round(targets.std())}
    family = {"logistic": sm.families.Binomial, "linear": sm.families.Gaussian, "poisson": sm.families.Poisson}[problem]
    pooled = sm.GLM(targets, sm.add_constant(features, prepend=False), family()).fit()
    keys = QUIET | scaling | {"algorithm": algorithm, "l2": 0, "test_fraction": 0}
    result = dp.fit(problem, (features, targets), epsilon=2e4, **keys)
    errors = np.abs(list(result.coefficients.values()) - pooled.params) / pooled.bse
    assert errors.max() < (0.6 if algorithm == "dp_dzoa" else 0.2)  # its random directions are noise of their own


@pytest.mark.parametrize("share", [0.03, 0.4])
def test_without_a_signal_the_model_is_nearly_a_constant_and_says_so(share):
    generator = np.random.default_rng(0)
    records = generator.normal(size=(4000, 30)), (generator.random(4000) < share).astype(int)
    keys = QUIET | {"epsilon": 0.5, "trials": 10}
    result = dp.fit("logistic", records, **keys)
    constant = result.summary["metrics_constant"]["test_log_loss"]
    assert result.summary["metrics"]["test_log_loss"] < 1.1 * constant
    assert warns_of_its_budget(result)
    unshrunk = dp.fit("logistic", records, adaptive=False, **keys)
    assert unshrunk.summary["metrics"]["test_log_loss"] > result.summary["metrics"]["test_log_loss"]


def test_a_good_model_on_few_rows_gets_no_warning():
    result = dp.fit("logistic", "breast_cancer", epsilon=3.0, noise="cancelling", **QUIET)
    assert result.summary["metrics"]["test_accuracy"] > 0.9 and not warns_of_its_budget(result)


@pytest.mark.parametrize("weighted", [False, True])
def test_a_round_on_the_base_rate_is_an_ordinary_release(weighted):
    features, events = rare_events(900, intercept=-1.0)
    weights = np.where(events, 1.0, 0.25) if weighted else np.ones(900)

    def first_message(events):
        network = dp.Network(3)
        records = dp.Records.split(network, features, events, extras={"weight": weights} if weighted else None)
        objective = dp.LinearObjective(records, "logistic")
        optimizer = dp.make_optimizer(dp.DPNewton, objective, rounds=10, budget=dp.Budget(300.0), seed=0)
        sent = []
        network.register_hook(lambda messages: sent.append(messages.payload.clone()) if messages.name == "g" else None)
        optimizer.step(objective)
        return optimizer, sent[0]

    optimizer, message = first_message(events)
    assert float(optimizer.memory["base_rate"][0]) == pytest.approx(np.average(events, weights=weights), abs=0.01)
    _, other = first_message(np.r_[1 - events[:1], events[1:]])
    assert 0 < (message - other).norm() <= optimizer.mechanism.sensitivity + 1e-12


def test_the_rounds_on_the_base_rate_are_within_the_budget():
    network = dp.Network(3)
    objective = dp.LinearObjective(dp.Records.split(network, *rare_events(600)), "logistic")
    optimizer = dp.make_optimizer(dp.DPNewton, objective, rounds=20, budget=dp.Budget(0.3))
    train(optimizer, objective, 20)
    assert 0 < optimizer.memory["steps"][0] < 19
    assert optimizer.mechanism.ledger.epsilon(1e-5) == pytest.approx(0.3, rel=1e-3)
    with pytest.raises(dp.BudgetExceeded):
        optimizer.step(objective)


@pytest.mark.slow
def test_an_adaptive_run_resumes_exactly(work):
    keys = {"epsilon": 0.3, "rounds": 6, "checkpoint_every": 2, "out": "run", "agents": 3}
    first = dp.fit("logistic", rare_events(600), **keys)
    go_back_to("run", 2)
    assert torch.equal(dp.fit("logistic", rare_events(600), resume=True, **keys).model.weight, first.model.weight)


@pytest.mark.slow
@pytest.mark.parametrize("problem", ["logistic", "linear"])
def test_no_column_can_ruin_a_private_schema(work, problem):
    generator = np.random.default_rng(0)
    age = generator.normal(40, 10, 4500).round()
    days = np.where(generator.random(4500) < 0.85, -1, generator.integers(1, 400, 4500))
    risk = (age - 40) / 7 - 2 + generator.logistic(size=4500)
    frame = pd.DataFrame({"age": age, "days": days, "y": np.where(risk > 0, "yes", "no")})
    keys = {"positive": ["yes"]}
    if problem == "linear":
        frame, keys = frame.assign(y=risk), {}
    result = dp.fit(problem, frame, schema="private", epsilon=1.0, out="run", **keys)
    metric = "test_log_loss" if problem == "logistic" else "test_mse"
    assert result.summary["metrics"][metric] < 0.9 * result.summary["metrics_constant"][metric]

    released = dp.load("run/release")
    predict = released.predict_proba if problem == "logistic" else released.predict
    far, farther = predict(pd.DataFrame({"age": [40, 40], "days": [1e5, 1e9]}))
    np.testing.assert_array_equal(far, farther)


def test_a_bad_count_is_refused_before_a_private_schema_spends_anything(work):
    frame = pd.DataFrame({"age": np.arange(3000) % 50, "ward": ["a", "b"] * 1500, "visits": [-1] + [2] * 2999})
    ledger = dp.BudgetLedger.create("study.ledger", epsilon=9.0)
    keys = {"schema": "private", "formula": "visits ~ age + ward", "categorical": ["ward"], "ledger": ledger}
    with pytest.raises(dp.InputError, match="needs targets from 0"):
        dp.fit("poisson", frame, epsilon=8.0, test_fraction=0, **keys)
    assert ledger.spent == 0


def test_a_logistic_fit_starts_at_the_base_rate_under_an_offset():
    features, events = rare_events(4000, intercept=-2.0)
    frame = pd.DataFrame({"x": features[:, 1], "shift": 6.0 + features[:, 0], "y": events})
    result = dp.fit("logistic", frame, offset="shift", epsilon=0.3, **QUIET)
    assert result.predict_proba(frame)[:, 1].mean() == pytest.approx(events.mean(), abs=0.06)
