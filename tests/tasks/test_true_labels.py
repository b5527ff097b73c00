"""A label or an ε must stay true across runs, and whatever has happened to the input before dptorch gets it."""

import json
import math

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.optimize import brentq
from scipy.stats import norm
from sklearn.compose import TransformedTargetRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import MinMaxScaler, StandardScaler
from torch import nn

import dptorch as dp

pytestmark = pytest.mark.filterwarnings("ignore")
LEARNING = {"schema": "private", "positive": "yes", "categorical": ["ward", "smoker"]}


def gaussian_epsilon(mu, delta=1e-5):
    """The ε of a Gaussian mechanism whose shift is μ standard deviations, by Balle and Wang's formula."""
    return brentq(lambda e: norm.cdf(mu / 2 - e / mu) - math.exp(e) * norm.cdf(-mu / 2 - e / mu) - delta, 0, 100)


def shift_at(epsilon):
    return brentq(lambda mu: gaussian_epsilon(mu) - epsilon, 0.01, 5)


@pytest.fixture
def learned(work, patients):
    """Records, from which a run at ε = 8 has spent 12% of its 1/z² on a schema."""
    frame = patients(2000)
    dp.fit("logistic", frame, epsilon=8.0, rounds=2, out="first", **LEARNING)
    return frame, "first/release/schema.json"


def test_a_learned_schema_that_is_used_again_is_charged_again(work, learned):
    frame, schema = learned
    of_the_schema, of_a_run = 0.12 * shift_at(8) ** 2, shift_at(0.1) ** 2
    with pytest.warns(UserWarning, match="training alone spends ε = 0.1"):
        again = dp.fit("logistic", frame, schema=schema, epsilon=0.1, rounds=2, trials=3, out="again")
    released = json.loads((work / "again/release/guarantee.json").read_text())["privacy"]
    assert released["epsilon"] == pytest.approx(gaussian_epsilon(math.sqrt(of_the_schema + of_a_run)), rel=1e-4)
    assert released["epsilon_of_all_trials"] == pytest.approx(
        gaussian_epsilon(math.sqrt(of_the_schema + 3 * of_a_run)), rel=1e-4
    )
    assert released["guarantee"] == "certified"
    third = dp.fit("logistic", frame, schema="again/release/schema.json", epsilon=0.1, rounds=2)
    assert third.guarantee.epsilon == again.guarantee.epsilon


def test_a_schema_that_was_learned_for_other_persons_is_an_assumption(work, patients):
    frame = patients(4000).assign(patient=np.arange(4000), household=np.arange(4000) // 4)
    keywords = {"target": "readmitted", "epsilon": 8.0, "rounds": 2, "unit": "person"}
    dp.fit("logistic", frame, id="patient", drop=["household"], out="first", **keywords, **LEARNING)
    schema = "first/release/schema.json"
    assert dp.fit("logistic", frame, id="patient", schema=schema, **keywords).guarantee.kind == "certified"
    by_household = dp.fit("logistic", frame, id="household", schema=schema, **keywords)
    assert "other records" in by_household.guarantee.assumptions[0]


def test_a_learned_schema_of_unknown_cost_or_for_another_unit_is_an_assumption(work, learned):
    frame, schema = learned
    by_agent = dp.fit("logistic", frame, schema=schema, epsilon=1.0, unit="agent", algorithm="dgd", rounds=2)
    assert "other records" in by_agent.guarantee.assumptions[0]
    fields = json.loads((work / schema).read_text())
    del fields["cost"]
    (work / "old.json").write_text(json.dumps(fields))
    assert (
        "other records" in dp.fit("logistic", frame, schema="old.json", epsilon=1.0, rounds=2).guarantee.assumptions[0]
    )


@pytest.mark.parametrize("case", ["whole", "shuffled file", "only categories", "one site", "an older schema"])
def test_a_schema_from_the_private_rows_gives_no_certificate_and_no_release(work, patients, case):
    frame = patients(300)
    if case == "only categories":
        frame = frame.drop(columns="age")
    schema = dp.make_schema(frame)
    data = [frame, patients(200, seed=1)] if case == "one site" else frame
    if case == "shuffled file":
        frame.sample(frac=1, random_state=0).to_csv(data := "rows.csv", index=False)
    if case == "an older schema":
        schema.made_from = None
    result = dp.fit("logistic", data, schema=schema, epsilon=1.0, rounds=2, out="run")
    assert result.guarantee.kind == "conditional"
    assert not (work / "run/release").exists()


def test_a_schema_from_as_many_other_rows_is_public(patients):
    schema = dp.make_schema(patients(300, seed=1))
    assert dp.fit("logistic", patients(300), schema=schema, epsilon=1.0, rounds=2).guarantee.kind == "certified"


def test_a_users_starting_weights_and_class_weights_are_assumptions(patients):
    schema, frame = dp.make_schema(patients(50, seed=1)), patients(100)
    settings = {"schema": schema, "epsilon": 1.0, "rounds": 1}
    assert dp.fit("mlp", frame, **settings).guarantee.kind == "certified"
    (assumption,) = dp.fit(nn.Linear(6, 2), frame, **settings).guarantee.assumptions
    assert "starting and frozen weights" in assumption
    (assumption,) = dp.fit(
        "mlp", frame, loss=nn.CrossEntropyLoss(torch.tensor([1.0, 3.0])), **settings
    ).guarantee.assumptions
    assert "class weights" in assumption


@pytest.mark.slow
@pytest.mark.parametrize("first, keywords, kind", [
    ("refused,unknown,yes", {}, "conditional"),
    ("1,2,yes", {}, "conditional"),
    ("1,2,yes", {"header": False}, "certified"),
    ("a,b,ill", {"header": True}, "certified"),
    ("a,b,ill", {"target": "ill"}, "certified"),
])  # fmt: skip
def test_a_learned_schema_is_certified_only_if_the_keys_settle_the_header(work, first, keywords, kind):
    rows = [f"{k % 17},{k % 5},{('no', 'yes')[k % 2]}" for k in range(1500)]
    (work / "t.csv").write_text("\n".join([first, *rows]))
    guarantee = dp.fit(
        "logistic", "t.csv", schema="private", positive="yes", epsilon=8.0, rounds=1, **keywords
    ).guarantee
    assert guarantee.kind == kind
    assert all("data.header" in assumption for assumption in guarantee.assumptions)


@pytest.fixture
def arrays():
    X = np.random.default_rng(0).normal(size=(200, 3))
    return X, (X[:, 0] > 0) * 1


def test_logistic_regression_certifies_only_declared_classes(arrays):
    X, y = arrays
    assert dp.LogisticRegression(epsilon=1.0).fit(X, y).guarantee_["guarantee"] == "conditional"
    declared = dp.LogisticRegression(epsilon=1.0, classes=[2, 1, 0]).fit(X, 0 * y)
    assert declared.guarantee_["guarantee"] == "certified"
    assert declared.classes_.tolist() == [0, 1, 2]
    assert declared.coef_.shape == (3, 3)
    with pytest.raises(dp.InputError, match="but the classes are"):
        dp.LogisticRegression(epsilon=1.0, classes=[1, 2]).fit(X, y)


@pytest.mark.parametrize("estimator", [dp.LogisticRegression(epsilon=1.0, classes=[0, 1]), dp.Lasso(0.01, epsilon=1.0)])
def test_a_fitted_scaler_is_an_assumption(arrays, estimator):
    X, y = arrays
    assert make_pipeline(estimator).fit(X, y)[-1].guarantee_["guarantee"] == "certified"
    assert "scaler" in make_pipeline(MinMaxScaler(), estimator).fit(X, y)[-1].guarantee_["assumptions"][0]
    assert "scaler" in estimator.fit(StandardScaler().fit_transform(X + 50), y).guarantee_["assumptions"][0]


def test_scaled_targets_are_an_assumption(arrays):
    X, _ = arrays
    y = X.sum(1) + 5
    wrapped = TransformedTargetRegressor(dp.Lasso(epsilon=1.0), transformer=MinMaxScaler()).fit(X, y)
    assert "scaler" in wrapped.regressor_.guarantee_["assumptions"][0]
    assert "scaler" in dp.Lasso(epsilon=1.0).fit(X, y - y.mean()).guarantee_["assumptions"][0]


def test_arrays_are_certified_as_given_even_if_whole_numbers_add_up_to_zero(arrays):
    X, _ = arrays
    guarantee = dp.Lasso(epsilon=1.0).fit(np.c_[X, np.r_[-100:0, 1:101]], X[:, 0]).guarantee_
    assert guarantee["guarantee"] == "certified"
    assert "such as a scaler" in guarantee["scope"]


def test_the_shape_of_the_first_of_several_sizes_of_image_is_an_assumption():
    images = [torch.rand(1, 16 + number % 3, 16) for number in range(20)]
    result = dp.fit("cnn", (images, np.arange(20) % 2), classes=[0, 1], epsilon=1.0, rounds=1)
    assert "first record" in result.guarantee.assumptions[0]


@pytest.mark.parametrize("form", ["closure", "default", "buffer"])
def test_a_private_run_does_not_resume_with_other_class_weights(work, arrays, form):
    def fit(last, **keywords):
        weight = torch.tensor([1.0, 1.0, last])  # of a class that no record has, so that no probe can tell
        losses = {
            "closure": lambda outputs, targets: nn.functional.cross_entropy(outputs, targets, weight),
            "default": lambda outputs, targets, own=weight: nn.functional.cross_entropy(outputs, targets, own),
            "buffer": nn.CrossEntropyLoss(weight),
        }
        torch.manual_seed(0)
        keywords |= {"task": "multiclass", "epsilon": 1.0, "rounds": 2, "checkpoint_every": 1, "out": "run"}
        return dp.fit(nn.Linear(3, 3), arrays, loss=losses[form], **keywords)

    assert any("resumed" in assumption for assumption in fit(1.0).guarantee.assumptions)
    max(work.glob("run/checkpoints/rank*")).unlink()
    with pytest.raises(dp.InputError, match="your own code"):
        fit(0.5, resume=True)
    assert fit(1.0, resume=True).summary["rounds"] == 2


@pytest.mark.parametrize("change", [{"data_seed": 2}, {"test_fraction": 0.3}, {"owners": np.arange(200) % 5}])
def test_a_ledger_of_agents_refuses_another_assignment(work, arrays, change):
    ledger = dp.BudgetLedger.create("agents.ledger", epsilon=9.0, unit="agent")
    keywords = {"epsilon": 1.0, "unit": "agent", "algorithm": "dgd", "rounds": 1, "ledger": ledger}
    dp.fit("logistic", arrays, **keywords)
    with pytest.raises(dp.InputError, match="other sets of records"):
        dp.fit("logistic", arrays, **keywords, **change)


def test_a_ledger_of_agents_refuses_the_same_records_at_fewer_sites(work, arrays):
    ledger = dp.BudgetLedger.create("agents.ledger", epsilon=9.0, unit="agent")
    keywords = {"epsilon": 1.0, "unit": "agent", "algorithm": "dgd", "rounds": 1, "ledger": ledger}
    four, two = (list(zip(*(np.split(side, sites) for side in arrays), strict=True)) for sites in (4, 2))
    dp.fit("logistic", four, **keywords)
    with pytest.raises(dp.InputError, match="other sets of records"):
        dp.fit("logistic", two, **keywords)


def test_resuming_assumes_that_a_users_algorithm_is_unchanged(run, work):
    (work / "own_descent.py").write_text("import dptorch\nclass Descent(dptorch.DGD):\n    pass\n")
    run("algorithm._target_=own_descent.Descent privacy.epsilon=1 rounds=2 checkpoint_every=1 out=run")
    max(work.glob("run/checkpoints/rank*")).unlink()
    assert "all that it imports" in run("resume=true out=run")["privacy"]["assumptions"][-1]


@pytest.mark.parametrize("delta, warns", [(0.5, True), (0.01, True), (1e-3, False)])
def test_a_delta_above_one_over_the_records_gets_a_warning(arrays, delta, warns):
    notes = dp.fit("logistic", arrays, epsilon=1.0, delta=delta, rounds=1).notes
    assert any(note.startswith("Warning: δ") for note in notes) == warns


def test_a_release_states_its_trials_and_that_it_protects_rows(work, patients):
    schema = dp.make_schema(patients(50, seed=1))
    dp.fit("logistic", patients(100), schema=schema, epsilon=1.0, trials=10, rounds=1, out="run")
    released = json.loads((work / "run/release/guarantee.json").read_text())
    text = " ".join((work / "run/release/README.md").read_text("utf-8").split())
    assert released["trials"] == 10
    assert released["privacy"]["epsilon_of_all_trials"] == pytest.approx(
        gaussian_epsilon(10**0.5 * shift_at(1)), rel=1e-4
    )
    assert "ε = 3.619" in text
    assert "protects one row" in text


@pytest.mark.parametrize("column", ["ward", "comment"])
@pytest.mark.parametrize("count", [1, 4, 5, 60])
def test_how_many_rows_say_average_does_not_decide_whether_a_private_run_goes_on(patients, column, count):
    schema, frame = dp.make_schema(patients(50, seed=1)), patients(100).assign(comment="good")
    frame.loc[frame.index[-count:], column] = "average"
    assert dp.fit("logistic", frame, schema=schema, epsilon=1.0, rounds=1).guarantee.kind == "certified"


@pytest.mark.parametrize("count", [0, 60])
def test_a_row_that_holds_the_average_is_refused_however_many_others_say_so(count):
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(150, 3)), columns=list("abc"))
    schema, frame = (
        dp.make_schema(frame[:50]),
        frame[50:].assign(comment=["average"] * count + ["good"] * (100 - count)),
    )
    frame.loc[999] = [*frame[list("abc")].mean(), "average"]
    with pytest.raises(dp.InputError, match="seems to sum up"):
        dp.fit("ridge", frame, schema=schema, epsilon=1.0, rounds=1)


@pytest.mark.slow
def test_the_adversary_is_stated_for_the_launch(scripts_on_two_ranks):
    found = json.loads((scripts_on_two_ranks / "guarantees.json").read_text())
    assert found["three to a rank"]["guarantee"] == "conditional"
    assert "privacy.coalition=3" in found["three to a rank"]["assumptions"][0]
    assert found["covered"]["guarantee"] == "certified"
    assert found["one to a rank"]["guarantee"] == "certified"
    assert "a coordinator runs in rank 0" in found["one to a rank"]["adversary"]
    assert "has read all the records" in found["all records everywhere"]["adversary"]
