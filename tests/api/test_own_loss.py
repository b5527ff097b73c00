"""A loss in one class, from fit and from the command line."""

import numpy as np
import pytest
import statsmodels.api as sm
import torch.nn.functional as F
from helpers import solution
from scipy.optimize import minimize
from scipy.special import huber

import dptorch as dp


class Huber(dp.Loss):
    def __init__(self, delta=1.0):
        self.delta = delta

    def value(self, margins, targets):
        return F.huber_loss(margins, targets, reduction="none", delta=self.delta)

    def metrics(self, margins, targets):
        return {"mae": np.abs(margins[:, 0] - targets).mean()}


class Poisson(dp.Loss):
    curvature = 4.0

    def value(self, margins, targets):
        return margins.exp() - targets * margins

    def predict(self, margins):
        return np.exp(margins)


TRUTH = [1.0, -1.0, 0.0]


@pytest.fixture
def with_outliers():
    generator = np.random.default_rng(0)
    X = generator.normal(size=(4000, 3))
    y = X @ TRUTH + 0.3 * generator.normal(size=4000)
    y[:100] = -40 * X[:100, 0]
    return X, y


def scipys_optimum(X, y, delta):
    return minimize(lambda w: huber(delta, X @ w[:-1] + w[-1] - y).mean(), np.zeros(X.shape[1] + 1), tol=1e-12).x


@pytest.mark.slow
def test_huber_reaches_scipys_optimum_without_a_budget(with_outliers):
    X, y = with_outliers
    result = dp.fit(Huber(0.5), (X, y), test=(X[-50:], y[-50:]))
    assert result.summary["converged"]
    np.testing.assert_allclose(list(result.coefficients.values()), scipys_optimum(X, y, 0.5), atol=1e-5)
    assert result.summary["metrics"]["test_mae"] == pytest.approx(np.abs(result.predict(X[-50:]) - y[-50:]).mean())


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:set target_center")
@pytest.mark.parametrize("algorithm", [None, "dgd", "dp_admm"])
def test_huber_comes_near_it_with_a_budget(work, with_outliers, algorithm):
    X, y = with_outliers
    result = dp.fit(Huber(0.5), (X, y), epsilon=4.0, algorithm=algorithm, test_fraction=0, out="run")
    np.testing.assert_allclose(list(result.coefficients.values()), scipys_optimum(X, y, 0.5), atol=0.1)
    assert 3.99 < result.guarantee.epsilon <= 4
    on_the_loss, on_resuming = result.guarantee.assumptions
    assert "your loss" in on_the_loss
    assert "resumed" in on_resuming
    np.testing.assert_array_equal(dp.load("run/release").predict(X), result.predict(X))


@pytest.mark.slow
def test_the_command_line_takes_a_loss_by_its_path(run, work, with_outliers):
    X, y = (side[:400] for side in with_outliers)
    np.savetxt("table.csv", np.column_stack([X, y]), delimiter=",")
    (work / "own_huber.py").write_text(
        "import torch, dptorch\n"
        "class Huber(dptorch.Loss):\n"
        "    def __init__(self, delta): self.delta = delta\n"
        "    def value(self, m, y): return torch.nn.functional.huber_loss(m, y, reduction='none', delta=self.delta)\n"
    )
    line = "problem=linear problem.loss=own_huber.Huber problem.args.delta=2.0 data.path=table.csv data.scale=none"
    summary = run(f"{line} data.test_fraction=0")
    np.testing.assert_allclose(solution(summary["out"]), scipys_optimum(X, y, 2.0), atol=1e-4)


def test_a_loss_with_a_link_predicts_through_it_and_is_asked_for_on_loading(work):
    generator = np.random.default_rng(0)
    X = generator.normal(size=(300, 2))
    y = generator.poisson(np.exp(0.5 * X[:, 0]))
    result = dp.fit(Poisson, (X, y), algorithm="newton", test_fraction=0, out="run")
    theirs = sm.GLM(y, sm.add_constant(X), family=sm.families.Poisson()).fit()
    np.testing.assert_allclose(result.predict(X), theirs.fittedvalues, rtol=1e-6)
    np.testing.assert_array_equal(dp.load("run", loss=Poisson).predict(X), result.predict(X))
    with pytest.raises(dp.InputError, match="as loss"):
        dp.load("run")
