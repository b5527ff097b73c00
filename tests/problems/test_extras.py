"""Records carry weights and offsets to the objective, or to a loss that declares them."""

import pickle

import networkx as nx
import numpy as np
import pytest
import scipy.sparse as sp
import statsmodels.api as sm
import torch
from helpers import train
from sklearn.linear_model import Ridge

import dptorch as dp
from dptorch.data.dataset import Dataset
from dptorch.problems.losses.shipped import SquaredLoss

COUNT = 1001
GENERATOR = np.random.default_rng(0)
FEATURES = GENERATOR.normal(size=(COUNT, 3))
WEIGHTS = GENERATOR.uniform(0.2, 6, COUNT)
OFFSETS = GENERATOR.uniform(-1, 1, COUNT)
TARGETS = FEATURES @ [1, -1, 0] + (WEIGHTS > 3) * FEATURES[:, 2] + GENERATOR.normal(size=COUNT)
EVENTS = GENERATOR.poisson(np.exp(FEATURES @ [0.3, -0.2, 0] + OFFSETS))
DESIGN = sm.add_constant(FEATURES, prepend=False)
OWNERS = {
    "even": GENERATOR.permutation(np.arange(COUNT) % 4),
    "unequal": GENERATOR.permutation(np.repeat(range(4), [900, 1, 30, 70])),
}
on_all_layouts = pytest.mark.parametrize("layout", OWNERS)
on_all_forms = pytest.mark.parametrize("form", [np.asarray, sp.csr_array])


class Weighted(SquaredLoss):
    extras = ("weight",)
    is_quadratic = True

    def value(self, margins, targets, weight):
        assert weight.shape == targets.shape
        return weight * super().value(margins, targets)


class Poisson(dp.Loss):
    extras = ("offset",)

    def value(self, margins, targets, offset):
        return (margins + offset).exp() - targets * (margins + offset)


def records_of(layout, form=np.asarray, targets=TARGETS, trials=1, weights=WEIGHTS, offsets=0 * OFFSETS):
    network = dp.Network(nx.cycle_graph(4), trials)
    extras = {"weight": weights, "offset": offsets}
    records = dp.Records.split(network, form(FEATURES), targets, OWNERS[layout], extras=extras)
    assert (records.tiles is not None) == (layout == "unequal")
    return records


def gradients_at_zero():
    return -(WEIGHTS * TARGETS)[:, None] * DESIGN


@pytest.mark.slow
@on_all_layouts
@pytest.mark.parametrize("algorithm, rounds", [(dp.Newton, 3), (dp.ADMM, 150), (dp.EXTRA, 400)])
def test_weighted_least_squares_is_scikit_learns(layout, algorithm, rounds):
    objective = dp.LinearObjective(records_of(layout), Weighted, l2=0.5)
    found = train(dp.make_optimizer(algorithm, objective, rounds=rounds), objective, rounds)
    model = Ridge(alpha=0.5 * COUNT).fit(FEATURES, TARGETS, sample_weight=WEIGHTS)
    np.testing.assert_allclose(found.mean(0), [*model.coef_, model.intercept_], atol=1e-5)


@on_all_layouts
@on_all_forms
@pytest.mark.parametrize("loss", [Poisson, "poisson"])
def test_a_poisson_model_with_an_offset_is_that_of_statsmodels(layout, form, loss):
    expected = sm.GLM(EVENTS, DESIGN, sm.families.Poisson(), offset=OFFSETS, var_weights=WEIGHTS).fit(tol=1e-12).params
    objective = dp.LinearObjective(records_of(layout, form, EVENTS, trials=2, offsets=OFFSETS), loss)
    found = train(dp.make_optimizer(dp.Newton, objective, rounds=10), objective, 10)
    np.testing.assert_allclose(found, np.tile(expected, (8, 1)), atol=1e-7)


@on_all_forms
def test_the_pooled_optimum_takes_extras(form):
    found = dp.pooled_optimum(form(FEATURES), TARGETS, Weighted, extras={"weight": WEIGHTS})
    np.testing.assert_allclose(found, sm.WLS(TARGETS, DESIGN, WEIGHTS).fit().params, atol=1e-9)


@on_all_layouts
def test_batches_keep_each_weight_with_its_record(layout):
    objective = dp.LinearObjective(records_of(layout, trials=200), Weighted, batch_size=500, seed=0)
    np.testing.assert_allclose(objective.gradient(objective.point()).mean(0), gradients_at_zero().mean(0), atol=0.1)


@on_all_layouts
@on_all_forms
@pytest.mark.parametrize("way", ["gradient", "differences", "sampled"])
@pytest.mark.parametrize("loss", [Weighted, "squared"])
def test_a_budget_clips_the_weighted_gradients(layout, form, way, loss):
    sampling = {"batch_size": 200} if way == "sampled" else {}
    objective = dp.LinearObjective(records_of(layout, form, trials=30 if sampling else 1), loss, **sampling)
    optimizer = dp.DGD(objective.parameters(), objective.network, 0.1)
    dp.make_private(optimizer, objective, noise_multiplier=1e-12, rounds=1, clip=5.0, seed=0)
    x = objective.point()
    found = objective.axis_differences(x, 1e-3) if way == "differences" else objective.gradient(x)
    gradients = gradients_at_zero()
    clipped = gradients * np.minimum(5 / np.linalg.norm(gradients, axis=1, keepdims=True), 1)
    np.testing.assert_allclose(found.mean(0), clipped.mean(0), atol=0.03 if sampling else 1e-8)


@on_all_layouts
def test_a_replay_notices_other_weights(layout):
    objective = dp.LinearObjective(records_of(layout), Weighted)
    other = dp.LinearObjective(records_of(layout, weights=WEIGHTS[::-1]), Weighted)
    assert pickle.loads(pickle.dumps(objective)).replay_conditions() == objective.replay_conditions()
    assert other.replay_conditions()["records"] != objective.replay_conditions()["records"]


@on_all_layouts
def test_local_parts_give_the_same_records_as_a_split(layout):
    records = records_of(layout, offsets=OFFSETS)
    rows = [np.flatnonzero(OWNERS[layout] == agent) for agent in range(4)]
    order = np.concatenate(rows)
    extras = {"offset": OFFSETS[order], "weight": WEIGHTS[order]}
    local = dp.Records.local(records.network, [(FEATURES[own], TARGETS[own]) for own in rows], extras=extras)
    assert local.digest == records.digest
    assert local.with_blocks(*local.blocks).digest == records.digest
    assert local.batches(2, torch.tensor([4, 1]))[0].extras["weight"].tolist() == WEIGHTS[rows[2][[4, 1]]].tolist()


def test_ragged_records_are_batched_with_their_extras():
    rows = [torch.zeros(length) for length in (2, 3, 2)]
    records = dp.Records.split(dp.Network(1), rows, [0, 1, 0], extras={"weight": [5, 6, 7]})
    assert [batch.extras["weight"].tolist() for batch in records.batches(0, torch.arange(3))] == [[5, 7], [6]]


@pytest.mark.parametrize("weights", [[1, 2, 3, 4], [[1, 2, 3, 4]] * 2])
def test_trials_with_their_own_data_take_extras(weights):
    data = np.zeros((2, 4, 1)), np.zeros((2, 4))
    records = dp.Records.split(dp.Network(2, trials=2), *data, per_trial=True, extras={"weight": weights})
    assert records.extras["weight"].tolist() == [[1, 2], [1, 2], [3, 4], [3, 4]]


def test_a_dataset_carries_its_extras():
    plain, weighted = Dataset(FEATURES, TARGETS), Dataset(FEATURES, TARGETS, extras={"weight": WEIGHTS})
    assert weighted.take(np.array([7, 2])).extras["weight"].tolist() == WEIGHTS[[7, 2]].tolist()
    assert weighted.digest() != plain.digest()


@pytest.mark.parametrize(
    "extras, message",
    [
        (None, "needs the extra 'weight', and the records have none"),
        ({"weights": WEIGHTS}, "the records have weights"),
        ({"weight": WEIGHTS[1:]}, "one number for each of 1001 records"),
        ({"weight": ["a"] * COUNT}, "must be numbers"),
        (WEIGHTS, "must map names to arrays"),
    ],
)
def test_a_mistake_in_the_extras_is_named(extras, message):
    with pytest.raises(dp.InputError, match=message):
        dp.LinearObjective(dp.Records.split(dp.Network(2), FEATURES, TARGETS, extras=extras), Weighted)
