import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from sklearn import linear_model
from sklearn.datasets import load_diabetes, load_iris
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.estimator_checks import check_estimator

import dptorch as dp


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("kind", [dp.Lasso, dp.ElasticNet, dp.LogisticRegression])
@pytest.mark.long
def test_scikit_learns_own_checks(kind):
    assert len(check_estimator(kind())) > 40


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array, pd.DataFrame])
@pytest.mark.parametrize("name", ["Lasso", "ElasticNet"])
def test_a_regression_on_unscaled_columns_is_scikit_learns(name, form):
    X, y = load_diabetes(return_X_y=True, scaled=False)
    ours = getattr(dp, name)(8.0).fit(form(X), y, owners=np.where(X[:, 0] > 60, "old", "young"))
    theirs = getattr(linear_model, name)(8.0, tol=1e-13, max_iter=100_000).fit(X, y)
    np.testing.assert_allclose(ours.coef_, theirs.coef_, rtol=1e-3, atol=0)
    np.testing.assert_allclose(ours.predict(form(X)), theirs.predict(X), rtol=1e-4)
    assert ours.converged_
    assert ours.guarantee_["guarantee"] == "none"


@pytest.mark.parametrize("algorithm", [None, "newton"])
@pytest.mark.parametrize("first", [0, 50])
def test_logistic_regression_is_scikit_learns(algorithm, first):
    X, y = (side[first:] for side in load_iris(return_X_y=True))
    ours = dp.LogisticRegression(C=3, algorithm=algorithm, topology="star").fit(X, y)
    theirs = linear_model.LogisticRegression(C=3, solver="newton-cholesky", tol=1e-12).fit(X, y)
    np.testing.assert_allclose(ours.predict_proba(X), theirs.predict_proba(X), atol=1e-4)


def test_a_short_fit_warns(regression):
    with pytest.warns(ConvergenceWarning):
        assert dp.Lasso(0.01, max_iter=2).fit(*regression).converged_ is False


def test_a_private_fit_states_its_guarantee_and_writes_nothing(work):
    X = np.random.default_rng(0).normal(size=(4000, 3))
    model = dp.LogisticRegression(epsilon=2.0, classes=[False, True]).fit(X, X[:, 0] > 0)
    assert model.guarantee_["guarantee"] == "certified"
    assert 1.99 < model.guarantee_["epsilon"] <= 2
    assert model.score(X, X[:, 0] > 0) > 0.9
    assert not list(work.iterdir())
    seeded = dp.LogisticRegression(epsilon=2.0, random_state=0).fit(X, np.where(X[:, 0] > 0, "ill", "well"))
    assert seeded.guarantee_["guarantee"] == "conditional"
    assert len(seeded.guarantee_["assumptions"]) == 2
    with pytest.raises(dp.InputError, match="dp_admm"):
        dp.Lasso(epsilon=1.0, algorithm="admm").fit(X, X[:, 0])
