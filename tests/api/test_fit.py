"""dp.fit on tables and arrays, beside scikit-learn and statsmodels."""

import json
import subprocess
import sys

import networkx as nx
import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.sparse as sp
import statsmodels.formula.api as smf
import torch
from helpers import curve
from sklearn import linear_model
from sklearn.exceptions import ConvergenceWarning

import dptorch as dp


def test_a_frame_with_text_gives_a_certified_model_with_curves_and_a_release(work, patients):
    schema = dp.make_schema(patients(200, seed=1), target="readmitted")
    frame = patients(3000)
    result = dp.fit(
        "logistic", frame, target="readmitted", schema=schema, agents=8, epsilon=1.0, noise="cancelling", out="run"
    )
    assert result.guarantee.kind == "certified"
    assert 0.99 < result.guarantee.epsilon <= 1
    assert curve(result.folder, "privacy/epsilon")[-1] == (40, pytest.approx(1))
    predictions = dp.load(result.folder / "release").predict(frame.drop(columns="readmitted"))
    assert predictions.tolist() == result.predict(frame).tolist()
    assert (predictions == frame.readmitted).mean() > 0.75


def test_a_frame_gives_the_coefficients_and_standard_errors_of_statsmodels(patients):
    frame = patients(500)
    result = dp.fit("logistic", frame, l2=0, algorithm="newton", test_fraction=0)
    theirs = smf.logit("y ~ age + ward + smoker", frame.assign(y=frame.readmitted.eq("yes") * 1)).fit(disp=0)
    ours = result.coefficients.to_frame().loc[["intercept", "ward=north", "ward=west", "smoker=true", "age"]]
    np.testing.assert_allclose(ours.value, theirs.params, rtol=1e-6)
    np.testing.assert_allclose(ours.std_error, theirs.bse, rtol=1e-6)
    np.testing.assert_allclose(result.predict_proba(frame)[:, 1], theirs.predict(frame), atol=1e-7)


def shuffled_index(frame):
    return frame.set_axis(np.random.default_rng(0).permutation(len(frame)))


FORMS = {
    "polars": lambda frame: pl.DataFrame(frame.to_dict("list")),
    "shuffled index": shuffled_index,
    "pandas pair": lambda frame: (shuffled_index(frame.drop(columns="readmitted")), frame.readmitted),
    "polars pair": lambda frame: (pl.DataFrame(frame.iloc[:, :3].to_dict("list")), frame.readmitted.to_list()),
    "path": lambda frame: frame.to_csv("t.csv", index=False) or "t.csv",
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_a_table_gives_the_same_model(work, patients, form):
    frame = patients(120)
    expected, found = (dp.fit("logistic", data, algorithm="newton") for data in (frame, FORMS[form](frame)))
    np.testing.assert_allclose(list(found.coefficients.values()), list(expected.coefficients.values()), atol=1e-9)
    assert found.summary["metrics"]["test_auc"] == expected.summary["metrics"]["test_auc"]


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array, torch.tensor, np.ndarray.tolist])
def test_arrays_give_scikit_learns_lasso_and_write_nothing(work, regression, form):
    X, y = regression
    result = dp.fit("lasso", (form(X), y), l1=0.05, algorithm=dp.EXTRA, topology=nx.cycle_graph(4), test_fraction=0)
    theirs = linear_model.Lasso(0.05, tol=1e-14).fit(X, y)
    np.testing.assert_allclose(list(result.coefficients.values()), [*theirs.coef_, theirs.intercept_], atol=1e-6)
    np.testing.assert_allclose(result.predict(form(X)), theirs.predict(X), atol=1e-6)
    np.testing.assert_allclose(result.model(torch.tensor(X)).detach()[:, 0], theirs.predict(X), atol=1e-6)
    assert result.folder is None
    assert not list(work.iterdir())


def test_preconditioning_leaves_the_optimum_of_the_columns_as_they_are(regression):
    X, y = regression[0] * [1e3, 1, 1e-2, 1, 5, 1] + 50, regression[1]
    result = dp.fit("elastic_net", (X, y), l1=0.02, l2=0.01, precondition=True, test_fraction=0)
    theirs = linear_model.ElasticNet(0.03, l1_ratio=2 / 3, tol=1e-14, max_iter=10**5).fit(X, y)
    np.testing.assert_allclose(result.predict(X), theirs.predict(X), atol=1e-5)
    assert result.summary["metrics"]["normalized_error"] < 1e-9


@pytest.mark.parametrize("labels", [(0, 1), (-1, 1), (False, True), ("ill", "well"), (2.5, 7.0), (3, 1_000_000_007)])
def test_predictions_are_the_users_own_labels(regression, labels):
    X = regression[0][abs(regression[0][:, 0]) > 0.3]
    y = np.array(labels)[(X[:, 0] > 0) * 1]
    result = dp.fit("logistic", (X, y), algorithm="newton", test_fraction=0)
    assert result.predict(X).tolist() == y.tolist()
    assert result.classes.tolist() == list(labels)


def test_a_list_has_one_entry_for_each_agent(work, patients, regression):
    frames = [patients(60 + 20 * agent, seed=agent) for agent in range(3)]
    frames[0].to_csv("first.csv", index=False)
    apart = dp.fit("logistic", ["first.csv", *frames[1:]], algorithm="newton", test_fraction=0)
    pooled = dp.fit("logistic", pd.concat(frames), algorithm="newton", test_fraction=0)
    assert apart.summary["agents"] == 3
    np.testing.assert_allclose(list(apart.coefficients.values()), list(pooled.coefficients.values()), atol=1e-8)

    X, y = regression
    pairs = dp.fit("linear", [(X[:20], y[:20]), (X[20:], y[20:])], algorithm="newton", test_fraction=0)
    assert pairs.summary["agents"] == 2
    np.testing.assert_allclose(pairs.predict(X), linear_model.LinearRegression().fit(X, y).predict(X), atol=1e-8)


def test_test_records_are_scored_and_not_trained_on(patients, regression):
    X, y = regression
    result = dp.fit("linear", (X[:60], y[:60]), test=(X[60:], y[60:]), algorithm="newton")
    theirs = linear_model.LinearRegression().fit(X[:60], y[:60])
    assert result.summary["metrics"]["test_r2"] == pytest.approx(theirs.score(X[60:], y[60:]))

    test = patients(50, seed=1)
    result = dp.fit("logistic", patients(100), test=test, algorithm="newton")
    assert result.summary["metrics"]["test_accuracy"] == (result.predict(test) == test.readmitted).mean()


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "keywords, assumption",
    [
        ({}, "classes"),
        ({"classes": ["no", "yes"]}, None),
        ({"classes": ["no", "yes"], "owners": np.arange(83) % 3}, "owners"),
        ({"classes": ["no", "yes"], "seed": 1}, "seed"),
    ],
)
def test_what_arrays_must_assume(regression, keywords, assumption):
    X, y = regression
    guarantee = dp.fit("logistic", (X, np.where(y > 3, "yes", "no")), epsilon=1.0, **keywords).guarantee
    assert guarantee.kind == ("conditional" if assumption else "certified")
    assert all(assumption in line for line in guarantee.assumptions)


def test_a_frame_learns_its_schema_within_the_budget_with_no_folder(work, patients):
    result = dp.fit(
        "logistic", patients(3000), schema="private", positive="yes", categorical=["ward", "smoker"], epsilon=4
    )
    assert result.guarantee.kind == "certified"
    assert 3.99 < result.guarantee.epsilon <= 4
    assert not list(work.iterdir())


@pytest.mark.filterwarnings("ignore")
def test_a_private_run_resumes_with_its_own_noise_and_refuses_other_data(work, regression):
    X, y = regression
    settings = {"epsilon": 2.0, "rounds": 8, "checkpoint_every": 4, "algorithm": "dgd", "out": "run"}
    whole = dp.fit("ridge", (X, y), **settings)
    (work / "run/checkpoints/rank0-round000000008.pt").unlink()
    with pytest.raises(dp.InputError, match="the data is not the same"):
        dp.fit("ridge", (X, y + 1), resume=True, **settings)
    assert dp.fit("ridge", (X, y), resume=True, **settings).coefficients == whole.coefficients


def test_the_command_line_says_that_it_cannot_resume_a_run_on_objects(refused, regression):
    dp.fit("ridge", regression, algorithm="newton", out="run")
    assert "call fit again" in refused("run resume=true out=run")


def test_a_short_run_warns_at_the_users_own_line(regression):
    with pytest.warns(ConvergenceWarning) as caught:
        dp.fit("lasso", regression, algorithm="dgd", rounds=20)
    assert caught[0].filename == __file__


def test_a_keyword_without_effect_warns(regression):
    with pytest.warns(UserWarning, match="privacy.clip has no effect"):
        dp.fit("ridge", regression, clip=2.0)


def test_fit_is_quiet_unless_it_is_verbose(regression, capsys):
    dp.fit("ridge", regression, algorithm="newton")
    assert capsys.readouterr().out == ""
    dp.fit("ridge", regression, algorithm="newton", verbose=True)
    assert "Guarantee: none" in capsys.readouterr().out


def test_long_work_reports_its_progress_to_a_log(regression, capsys, monkeypatch):
    monkeypatch.setattr("dptorch.training.reports.progress._SECONDS_BETWEEN_LOG_LINES", 0.0)
    monkeypatch.setattr("os.isatty", lambda _: False)
    dp.fit("ridge", regression, algorithm="newton", rounds=3)
    assert "newton: 3 of 3" in capsys.readouterr().err


@pytest.mark.parametrize(
    "problem, keywords, words",
    [
        ("lasso", {"epsilom": 1.0}, "Did you mean epsilon"),
        ("laso", {}, "Did you mean lasso"),
        (torch.nn.Linear, {}, "instance of nn.Module"),
        ("lasso", {"epsilon": 1.0, "budget": dp.Budget(2.0)}, "both set privacy.epsilon"),
        ("lasso", {"epsilon": 0}, "above 0"),
        ("lasso", {"algorithm": "extra", "rho": 1.0}, "no key algorithm.rho"),
        ("lasso", {"target": "price"}, "is for tables"),
        ("lasso", {"epsilon": 1.0, "tol": 0.1}, "never stops on its data"),
        ("lasso", {"epsilon": 1.0, "precondition": True}, "a budget"),
        ("lasso", {"rounds": 3, "epochs": 2}, "only one of"),
        ("lasso", {"resume": True}, "Add out"),
        ("lasso", {"agents": 3, "topology": nx.path_graph(4)}, "number of agents is unclear"),
        ("lasso", {"owners": [0, 1]}, "83 records and 2 owners"),
        ("lasso", {"loss": torch.nn.functional.mse_loss}, "takes a dptorch.Loss"),
        ("logistic", {}, "takes two at most"),
    ],
)
def test_a_mistake_is_named(regression, problem, keywords, words):
    with pytest.raises(dp.InputError, match=words):
        dp.fit(problem, regression, **keywords)


@pytest.mark.parametrize(
    "data, words",
    [
        (([[1.0], [np.nan], [2.0]], [1, 2, 3]), "Record 1"),
        (([[1.0], [2.0]], [1, 2, 3]), "2 records and 3 targets"),
        (([["a"], ["b"]], [1, 2]), "data frame"),
        (([[1.0], [2.0]], ["a", "b"]), "targets are classes"),
        ((pd.DataFrame({"a": [1, 2]}), pd.Series([1, 2], name="a")), "the name of y"),
        ([pd.DataFrame({"a": [1, 2]}), ([[1.0]], [1.0])], "all be tables"),
        ({"a": [1, 2]}, "cannot be a dict"),
    ],
)
def test_bad_data_is_named(data, words):
    with pytest.raises(dp.InputError, match=words):
        dp.fit("lasso", data, agents=None)


@pytest.mark.slow
def test_fit_imports_no_hydra_and_leaves_the_global_generators_alone(work):
    script = (
        "import json, sys, torch, dptorch as dp; before = torch.get_rng_state();"
        "dp.fit('mlp', 'digits', rounds=1, out='run'); dp.load('run');"
        "hydras = sorted({'hydra', 'omegaconf'} & set(sys.modules));"
        "print(json.dumps([hydras, torch.equal(before, torch.get_rng_state())]))"
    )
    hydras, is_unchanged = json.loads(subprocess.run([sys.executable, "-c", script], capture_output=True).stdout)
    assert hydras == []
    assert is_unchanged
