"""Penalties: their choice by cross-validation, the columns that they leave alone, and weights, against scikit-learn."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import statsmodels.api as sm
from cohorts import cohort
from helpers import read_rows
from sklearn import linear_model
from sklearn.model_selection import PredefinedSplit

import dptorch as dp

pytestmark = pytest.mark.filterwarnings("ignore")

ON_ALL_ROWS = {"test_fraction": 0, "algorithm": "newton", "reference": False}


def sparse_signal(rows, features):
    generator = np.random.default_rng(3)
    X = generator.normal(size=(rows, features)) + generator.normal(size=(rows, 1))
    return X, X[:, :4] @ [2, -1.5, 1, 0.5] + 2 * generator.normal(size=rows)


@pytest.mark.slow
@pytest.mark.parametrize("rows, features, weighted", [(120, 20, False), (120, 20, True), (40, 60, False)])
def test_cv_picks_the_grid_the_errors_and_the_penalty_of_lasso_cv(rows, features, weighted, work):
    X, y = sparse_signal(rows, features)
    weights = 1.0 + np.arange(rows) % 3 if weighted else None
    expected = linear_model.LassoCV(cv=PredefinedSplit(np.arange(rows) % 5), tol=1e-9, max_iter=10**5)
    expected.fit(X, y, sample_weight=weights)
    result = dp.fit("lasso", (X, y), l1="cv", weights=weights, out="run", **ON_ALL_ROWS)
    assert result.summary["penalty"]["l1"] == pytest.approx(expected.alpha_)
    np.testing.assert_allclose(result.predict(X), expected.predict(X), atol=1e-5)
    path = np.array(read_rows("run/cv.csv")[1:], dtype=float)
    np.testing.assert_allclose(path[:, :2].T, [expected.alphas_, expected.mse_path_.mean(1)], rtol=1e-3)
    assert (work / "run/cv.png").exists() and len(result.plot().axes) == 2


@pytest.mark.parametrize("term", ["l1", "l2"])
def test_cv_picks_the_penalty_of_logistic_regression_cv(term):
    X, y = sparse_signal(150, 15)
    grid = np.logspace(-0.5, -3, 11)
    expected = linear_model.LogisticRegressionCV(
        Cs=1 / (120 * grid),
        cv=PredefinedSplit(np.arange(150) % 5),
        scoring="neg_log_loss",
        l1_ratios=[float(term == "l1")],
        solver="saga" if term == "l1" else "newton-cholesky",
        tol=1e-6,
        max_iter=10**4,
    ).fit(X, y > 0)
    result = dp.fit("logistic", (sp.csr_array(X), y > 0), grid=grid, **{"l2": 0, term: "cv"}, **ON_ALL_ROWS)
    assert result.summary["penalty"][term] == pytest.approx(1 / (120 * np.ravel(expected.C_)[0]))
    assert grid[-1] < result.summary["penalty"][term] < grid[0]


def test_unpenalised_columns_are_left_alone():
    frame = cohort()[["age", "dose", "sex", "score"]]
    result = dp.fit("lasso", frame, l1=0.8, unpenalised=["sex", "dose"], test_fraction=0)
    design = np.column_stack([(frame.age - frame.age.mean()) / frame.age.std(ddof=0), frame.dose, frame.sex == "M"])
    expected = sm.OLS(frame.score, sm.add_constant(design)).fit_regularized(
        alpha=[0, 0.8, 0, 0], maxiter=999, cnvrg_tol=1e-12
    )
    np.testing.assert_allclose(result.predict(frame), expected.fittedvalues, atol=1e-5)
    assert result.summary["metrics"]["normalized_error"] < 1e-8


def test_a_default_penalty_says_when_it_misleads():
    exposed = np.arange(20000) < 2000
    events = np.arange(20000) % np.where(exposed, 100, 500) == 0
    frame = pd.DataFrame({"exposed": np.where(exposed, "yes", "no"), "y": events * 1})
    with pytest.warns(UserWarning, match="shrinks clear effects.*exposed=yes.*inference=true"):
        dp.fit("logistic", frame, **ON_ALL_ROWS)
    with pytest.warns(UserWarning, match="problem.l1=cv would serve better"):
        dp.fit("lasso", sparse_signal(60, 40), **ON_ALL_ROWS)
    assert not [
        line for line in dp.fit("lasso", cohort(), target="score", **ON_ALL_ROWS).statement if "Warning" in line
    ]


def test_the_estimators_take_sample_weights():
    X, y = sparse_signal(80, 6)
    weights = np.arange(80.0) % 4
    lasso = dp.Lasso(0.2, algorithm="newton").fit(X, y, sample_weight=weights)
    np.testing.assert_allclose(lasso.coef_, linear_model.Lasso(0.2, tol=1e-12).fit(X, y, weights).coef_, atol=1e-7)
    classes = np.digitize(y, [-1, 1])
    ours = dp.LogisticRegression(algorithm="newton").fit(X, classes, sample_weight=weights)
    expected = linear_model.LogisticRegression(tol=1e-10).fit(X, classes, weights)
    np.testing.assert_allclose(ours.predict_proba(X), expected.predict_proba(X), atol=1e-6)
    with pytest.raises(dp.InputError, match="max_weight"):
        dp.Lasso(epsilon=1.0).fit(X, y, sample_weight=weights)


def test_test_metrics_are_weighted_and_use_the_offset():
    from sklearn.metrics import mean_poisson_deviance

    train, test = cohort(), cohort(200, seed=1)
    result = dp.fit("poisson", train, test=test, formula="visits ~ age + sex", offset="log(years)", weights="n")
    rate = (train.n @ train.visits) / (train.n @ train.years)
    for part, means in (("metrics", result.predict(test)), ("metrics_constant", rate * test.years)):
        expected = mean_poisson_deviance(test.visits, means, sample_weight=test.n)
        assert result.summary[part]["test_deviance"] == pytest.approx(expected)
