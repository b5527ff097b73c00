import networkx as nx
import numpy as np
import pytest
import scipy.sparse as sp
import torch
from helpers import train
from sklearn.linear_model import LogisticRegression, QuantileRegressor, Ridge
from sklearn.svm import SVC

import dptorch as dp
from dptorch.problems.losses import LOSSES


def targets_for(loss, values):
    if np.isfinite(LOSSES[loss].target_range).any():
        return np.abs(values) % 1, None
    cuts = {"regression": None, "binary": [3], "multiclass": [2, 4]}[LOSSES[loss].task]
    return (values, None) if cuts is None else (np.digitize(values, cuts), 3 if len(cuts) == 2 else None)


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
def test_gradients_are_the_derivatives_of_the_values(regression, loss, form):
    features, (targets, classes) = regression[0], targets_for(loss, regression[1])
    records = dp.Records.split(dp.Network(4, trials=2), form(features), targets)
    objective = dp.LinearObjective(records, loss, classes=classes)
    x = torch.randn(8, objective.size, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    x = x / 4 if objective.loss.has_log_link else x
    steps = 1e-6 * torch.eye(objective.size).double()
    differences = (objective.values(x[:, None] + steps) - objective.values(x[:, None] - steps)) / (2 * steps[0, 0])
    np.testing.assert_allclose(objective.gradient(x), differences, atol=1e-6)
    np.testing.assert_allclose(
        objective.aggregate(lambda i: objective.record_gradients(x, i), 7), differences, atol=1e-6
    )


def test_mini_batches_are_unbiased_with_unequal_counts(regression):
    records = dp.Records.split(dp.Network(2, trials=4000), *regression, owners=np.arange(83) > 9)
    full, sampled = (dp.LinearObjective(records, batch_size=size, seed=0) for size in (None, 20))
    estimates = sampled.gradient(full.weight).view(2, 4000, -1).mean(1)
    np.testing.assert_allclose(estimates, full.gradient(full.weight)[::4000], atol=0.1)


@pytest.mark.parametrize(
    "loss, penalties, model, tolerance",
    [
        ("squared", {"l2": 0.1}, Ridge(alpha=8.3), 1e-9),
        ("logistic", {"l2": 0.1}, LogisticRegression(C=1 / 8.3, tol=1e-12), 1e-5),
        ("multinomial", {"l2": 0.1}, LogisticRegression(C=1 / 8.3, tol=1e-12), 1e-5),
        ("hinge", {"l2": 0.1}, SVC(C=1 / 8.3, kernel="linear", tol=1e-8), 1e-3),
        ("absolute", {"l1": 0.1}, QuantileRegressor(alpha=0.05), 1e-3),
    ],
)
def test_the_pooled_optimum_is_scikit_learns(regression, loss, penalties, model, tolerance):
    features, (targets, classes) = regression[0], targets_for(loss, regression[1])
    model.fit(features, targets)
    expected = np.column_stack([np.atleast_2d(model.coef_), np.atleast_1d(model.intercept_)]).ravel()
    found = dp.pooled_optimum(features, targets, loss, classes=classes, **penalties)
    np.testing.assert_allclose(found, expected, atol=tolerance)


def test_labels_outside_the_loss_are_refused(regression):
    with pytest.raises(dp.InputError, match="0 and 1"):
        dp.LinearObjective(dp.Records.split(dp.Network(2), regression[0], np.arange(83) % 3), "logistic")


@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize("owners", [np.arange(2000) % 4, np.minimum(np.arange(2000), 29)], ids=["equal", "tiles"])
@pytest.mark.parametrize("batch_size, private", [(None, False), (None, True), (20, True)])
def test_the_shortcut_for_differences_equals_the_loss_values(monkeypatch, sparse, owners, batch_size, private):
    monkeypatch.setattr("dptorch.problems.linear.blocks._SLAB_VALUES", 4000)  # so that there are several
    generator, found = np.random.default_rng(0), []
    features = generator.normal(size=(2000, 6)) * (generator.random((2000, 6)) < 0.4)
    labels, features = features[:, 0] > generator.normal(size=2000), sp.csr_array(features) if sparse else features
    for _ in range(2):
        records = dp.Records.split(dp.Network(nx.cycle_graph(owners.max() + 1), 2), features, labels, owners)
        objective = dp.LinearObjective(records, "logistic", batch_size=batch_size, seed=1)
        optimizer = dp.make_optimizer(
            dp.DPDZOA, objective, rounds=3, budget=dp.Budget(2.0) if private else None, seed=1
        )
        found.append(train(optimizer, objective, 3))
        monkeypatch.setattr(dp.LinearObjective, "axis_differences", lambda *_: None)
    np.testing.assert_allclose(*found, atol=1e-9)


class Same(dp.LinearObjective):
    pass


class Doubled(dp.LinearObjective):
    def record_losses(self, points, index=None):
        return 2 * super().record_losses(points, index)


@pytest.mark.parametrize("owners", [np.arange(2000) % 4, np.minimum(np.arange(2000), 3)], ids=["equal", "tiles"])
def test_a_subclass_differs_only_in_what_it_overrides(owners):
    features = np.random.default_rng(0).normal(size=(2000, 3))
    records = dp.Records.split(dp.Network(nx.cycle_graph(4)), features, features[:, 0], owners)

    def first_step(kind):
        objective = kind(records)
        return train(dp.DPDZOA(objective.parameters(), objective.network, 0.1, seed=0), objective, 1)

    plain = first_step(dp.LinearObjective)
    np.testing.assert_array_equal(first_step(Same), plain)
    np.testing.assert_allclose(first_step(Doubled), 2 * plain, atol=1e-9)
