"""A user's loss is one class, and trains as the shipped ones do."""

import networkx as nx
import numpy as np
import pytest
import scipy.sparse as sp
import statsmodels.api as sm
import torch
import torch.nn.functional as F
from helpers import train
from scipy.optimize import least_squares
from sklearn.linear_model import ElasticNet, LogisticRegression, QuantileRegressor

import dptorch as dp
from dptorch.problems.losses import LOSSES, is_shipped_loss, resolve_loss
from dptorch.problems.losses.shipped import LogisticLoss, SquaredLoss
from dptorch.tasks.learning.stopping import Stopping


class Huber(dp.Loss):
    def __init__(self, delta=1.0):
        self.delta = delta

    def value(self, margins, targets):
        return F.huber_loss(margins, targets, reduction="none", delta=self.delta)


class Pinball(dp.Loss):
    smooth = False

    def value(self, margins, targets):
        return torch.maximum(0.8 * (targets - margins), 0.2 * (margins - targets))


def loss_with(value, base=dp.Loss, **attributes):
    return type("Own", (base,), {"value": lambda self, margins, targets: value(margins, targets), **attributes})


@pytest.fixture
def outliers():
    generator = np.random.default_rng(0)
    features = generator.normal(size=(83, 3))
    return features, features @ [2, -1, 0] + 8 + generator.standard_t(2, size=83)


def objective_of(data, loss, **settings):
    return dp.LinearObjective(dp.Records.split(dp.Network(nx.cycle_graph(4)), *data), loss, **settings)


def scipy_huber(features, targets, delta):
    design = sm.add_constant(features, prepend=False)
    tolerances = {"xtol": 1e-15, "ftol": 1e-15, "gtol": 1e-15}
    return least_squares(lambda w: design @ w - targets, np.zeros(4), loss="huber", f_scale=delta, **tolerances).x


@pytest.mark.parametrize("algorithm, rounds", [(dp.ADMM, 100), (dp.Newton, 30), (dp.EXTRA, 300)])
def test_a_huber_loss_trains_to_scipys_optimum(outliers, algorithm, rounds):
    objective = objective_of(outliers, Huber(0.7))
    found = train(dp.make_optimizer(algorithm, objective, rounds=rounds), objective, rounds)
    np.testing.assert_allclose(found, np.tile(scipy_huber(*outliers, 0.7), (4, 1)), atol=1e-5)


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
def test_the_pooled_optimum_of_a_huber_loss_is_scipys(outliers, form):
    found = dp.pooled_optimum(form(outliers[0]), outliers[1], Huber)
    np.testing.assert_allclose(found, scipy_huber(*outliers, 1.0), atol=1e-6)


@pytest.mark.parametrize(
    "loss, penalties, model, tolerance",
    [
        (Huber(1e3), {"l1": 0.2, "l2": 0.2}, ElasticNet(0.4, tol=1e-14), 1e-8),
        (Pinball, {"l1": 0.05}, QuantileRegressor(quantile=0.8, alpha=0.05), 1e-3),
    ],
)
def test_the_pooled_optimum_takes_penalties_and_kinks(outliers, loss, penalties, model, tolerance):
    model.fit(*outliers)
    found = dp.pooled_optimum(*outliers, loss, **penalties)
    np.testing.assert_allclose(found, [*model.coef_, model.intercept_], atol=tolerance)


def test_a_multiclass_loss_finds_scikit_learns_optimum(outliers):
    def cross_entropy(margins, targets):
        return -margins.log_softmax(-2).gather(-2, targets.long())

    data = outliers[0], np.digitize(outliers[1], [7, 9])
    model = LogisticRegression(C=1 / 8.3, tol=1e-12).fit(*data)
    found = dp.pooled_optimum(*data, loss_with(cross_entropy, task="multiclass"), l2=0.1, classes=3).reshape(3, 4)
    np.testing.assert_allclose(found[:, :3], model.coef_, atol=1e-5)


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
@pytest.mark.parametrize("name", LOSSES)
def test_autograd_agrees_with_the_closed_forms(name, mode):
    shipped = LOSSES[name]
    own = loss_with(shipped.value, task=shipped.task)()
    with mode():
        margins = torch.randn(2, 3 if shipped.task == "multiclass" else 1, 9).double()
        targets = (torch.arange(9.0) % 2).double().expand(2, 1, 9)
        torch.testing.assert_close(own.derivative(margins, targets), shipped.derivative(margins, targets))
        expected = shipped.second_derivative(margins, targets) if shipped.smooth else torch.zeros_like(margins)
        torch.testing.assert_close(own.second_derivative(margins, targets), expected)


def test_a_nan_stays_with_its_record():
    margins, targets = torch.tensor([0.5, torch.nan, 3.0]), torch.zeros(3)
    assert Huber().derivative(margins, targets)[::2].tolist() == [0.5, 1.0]
    assert Huber().second_derivative(margins, targets)[::2].tolist() == [1.0, 0.0]


def test_a_loss_that_works_in_place_spoils_no_data(outliers):
    in_place = loss_with(lambda margins, targets: margins.add_(targets.neg_()).square() / 2)
    own, shipped = objective_of(outliers, in_place), objective_of(outliers, "squared")
    x = torch.randn(4, 4).double()
    for _ in range(2):
        torch.testing.assert_close(own.values(x[:, None]), shipped.values(x[:, None]))
        torch.testing.assert_close(own.gradient(x), shipped.gradient(x))
        torch.testing.assert_close(own.hessian(x), shipped.hessian(x))


def test_a_loss_that_is_undefined_on_the_padding_trains(outliers):
    features, targets = outliers[0], np.exp(outliers[1] / 10)
    objective = objective_of((features, targets), loss_with(lambda m, y: (m - y.log()).square().square()))
    x = objective.point()
    assert objective.gradient(x).isfinite().all()
    assert objective.hessian(x).isfinite().all()
    assert np.isfinite(objective.curvature())


def test_a_loss_with_negative_values_is_seen_to_converge(outliers):
    data = outliers[0], np.round(outliers[1].clip(0))
    objective = objective_of(data, loss_with(lambda m, y: m.exp() - y * m))
    expected = sm.Poisson(data[1], sm.add_constant(data[0], prepend=False)).fit(disp=0, tol=1e-12).params
    assert Stopping(objective).verdict(torch.tensor(expected).repeat(4, 1)).converged
    assert not Stopping(objective).verdict(torch.tensor(expected + 0.01).repeat(4, 1)).converged


def test_a_subclass_with_another_value_inherits_no_shortcut(outliers):
    class Squared(SquaredLoss):
        def value(self, margins, targets):
            return 3 * super().value(margins, targets)

    own, shipped = objective_of(outliers, Squared), objective_of(outliers, "squared")
    x = torch.randn(4, 4).double()
    assert own.loss_name == "custom_squared"
    assert not own.loss.is_quadratic
    torch.testing.assert_close(own.gradient(x), 3 * shipped.gradient(x))
    torch.testing.assert_close(own.hessian(x), 3 * shipped.hessian(x))
    assert own.curvature() == pytest.approx(3 * shipped.curvature())


def test_a_quadratic_at_another_scale_does_not_take_the_closed_forms(outliers):
    doubled = loss_with(lambda m, y: (m - y).square(), is_quadratic=True)
    np.testing.assert_allclose(dp.pooled_optimum(*outliers, doubled, l2=0.2), dp.pooled_optimum(*outliers, l2=0.1))


def test_only_dptorchs_own_losses_count_as_shipped():
    class Same(LogisticLoss):
        pass

    assert all(map(is_shipped_loss, ["hinge", LogisticLoss, LogisticLoss(), *LOSSES.values()]))
    assert not any(map(is_shipped_loss, ["huber", Same, Same(), Huber()]))


def test_the_links_give_probabilities_where_there_are_any():
    margins = np.log([[3.0]])
    np.testing.assert_allclose(LOSSES["logistic"].probabilities(margins), [[0.25, 0.75]])
    np.testing.assert_allclose(LOSSES["multinomial"].probabilities(np.log([[1.0, 1, 2]])), [[0.25, 0.25, 0.5]])
    assert LOSSES["hinge"].probabilities(margins) is None


def test_the_old_names_of_the_derivatives_still_work():
    from dptorch.problems.linear.losses import LOSSES as by_the_old_path

    margins, targets = torch.zeros(1, 2), torch.ones(1, 2)
    assert by_the_old_path["logistic"].slope(margins, targets).tolist() == [[-0.5, -0.5]]
    assert by_the_old_path["logistic"].bend(margins).tolist() == [[[0.25, 0.25]]]
    assert by_the_old_path["hinge"].bend is None


@pytest.mark.parametrize(
    "loss, message",
    [
        (loss_with(F.mse_loss), 'reduction="none"'),
        (loss_with(lambda m, y: (m - y).square().sum(-1)), "keep the records apart"),
        (loss_with(lambda m, y: (m - y).detach().numpy()), "torch tensor, not ndarray"),
        (loss_with(lambda m, y: (m - y).detach()), "Autograd cannot differentiate"),
        (loss_with(torch.sub, task="ranking"), "regression, binary, multiclass"),
        (loss_with(torch.sub, name="squared"), "Rename it"),
        (loss_with(torch.sub, curvature=0), "above 0"),
        (loss_with(torch.sub, extras="weight"), "tuple of names"),
        (loss_with(torch.sub, extras=("weight",)), "a keyword for each name"),
        (loss_with(torch.sub, __init__=lambda self, delta: None), "Pass an instance"),
        (dp.Loss, "must define value"),
        (F.mse_loss, "Subclass dptorch.Loss"),
        ("huber", "Choose from: squared"),
    ],
)
def test_a_mistake_in_a_loss_is_named(outliers, loss, message):
    with pytest.raises(dp.InputError, match=message):
        objective_of(outliers, loss)()


def private(data, loss):
    objective = objective_of(data, loss)
    optimizer = dp.DGD(objective.parameters(), objective.network, 0.1)
    dp.make_private(optimizer, objective, noise_multiplier=1e-12, rounds=5, clip=0.5, seed=0)
    return optimizer, objective


def test_a_budget_clips_each_records_gradient(outliers):
    features, targets = outliers[0].copy(), outliers[1].copy()
    features[0] *= 1e6
    features[1] = np.nan
    _, objective = private((features, targets), Huber(50.0))
    gradients = -targets.clip(-50, 50)[:, None] * np.column_stack([features, np.ones(83)])
    clipped = gradients * np.minimum(0.5 / np.linalg.norm(gradients, axis=1, keepdims=True), 1)
    np.testing.assert_allclose(objective.gradient(objective.point()).mean(0), np.nansum(clipped, 0) / 83, atol=1e-9)


@pytest.mark.parametrize("algorithm", [dp.DPNewton])
def test_a_huber_loss_trains_with_a_budget_and_the_defaults(algorithm):
    generator = np.random.default_rng(0)
    features = generator.normal(size=(4000, 3))
    objective = objective_of((features, features @ [0.8, -0.5, 0] + 0.3 * generator.standard_t(2, size=4000)), Huber)
    optimizer = dp.make_optimizer(algorithm, objective, rounds=40, budget=dp.Budget(3.0), seed=0)
    np.testing.assert_allclose(train(optimizer, objective, 40).mean(0), [0.8, -0.5, 0, 0], atol=0.1)


@pytest.mark.parametrize(
    "value", [lambda m, y: ((m - y) / y.std()).square(), lambda m, y: F.dropout(m - y).square()], ids=["mixes", "draws"]
)
def test_a_budget_refuses_a_loss_that_is_not_a_function_of_one_record(outliers, value):
    with pytest.raises(dp.InputError, match="depends on other records or on chance"):
        private(outliers, loss_with(value))


def saved_state(data, loss):
    optimizer, objective = private(data, loss)
    optimizer.step(objective)
    return optimizer.state_dict(), objective.state_dict()


def resumed(data, loss, state):
    parts = private(data, loss)
    for part, saved in zip(parts, state, strict=True):
        part.load_state_dict(saved)
    return parts


def test_a_private_state_refuses_other_parameters_of_the_loss(outliers):
    state = saved_state(outliers, Huber(100.0))
    with pytest.raises(dp.InputError, match="the loss's parameters"):
        resumed(outliers, Huber(200.0), state)
    optimizer, objective = resumed(outliers, Huber(100.0), state)
    optimizer.step(objective)
    objective.loss.delta = 200.0
    with pytest.raises(dp.InputError, match="the loss's parameters"):
        optimizer.step(objective)


def test_a_private_state_refuses_another_derivative(outliers):
    state = saved_state(outliers, loss_with(SquaredLoss().value))
    optimizer, objective = resumed(outliers, loss_with(SquaredLoss().value, derivative=lambda self, m, y: m), state)
    with pytest.raises(dp.InputError, match="values or derivatives"):
        optimizer.step(objective)


def test_a_shipped_loss_adds_no_condition_of_a_replay(outliers):
    assert objective_of(outliers, resolve_loss("absolute")).replay_conditions().keys() == {
        "records",
        "loss",
        "row_norm",
    }
