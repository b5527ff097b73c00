import copy
import pickle
from importlib import import_module

import networkx as nx
import numpy as np
import pytest
import scipy.sparse as sp
import torch
from torch import nn
from torch.nn.functional import cross_entropy

import dptorch as dp
from dptorch.privacy.coordinator_mechanisms import BroadcastMechanism, SignalMechanism, TrajectoryMechanism
from dptorch.privacy.mechanism import GaussianMechanism
from dptorch.problems.constrained.cloud_examples import cloud_7
from dptorch.problems.losses import LOSSES


def pickled(value):
    return pickle.loads(pickle.dumps(value))


@pytest.fixture(params=[copy.deepcopy, pickled])
def duplicate(request):
    return request.param


def make_records(agents=3, sparse=False, classes=2):
    generator = np.random.default_rng(0)
    features, targets = generator.normal(size=(20, 4)), generator.integers(classes, size=20)
    return dp.Records.split(dp.Network(nx.path_graph(agents)), sp.csr_array(features) if sparse else features, targets)


def normal(*shape):
    return torch.randn(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(0))


def squared_errors(points, features, targets):
    return (points @ features.mT - targets[:, None]).square()


def squared_norm(x):
    return x.square().sum()


def assert_same_and_independent(objective, twin):
    x = objective.point() + 0.1
    assert twin.network is twin.records.network is not objective.network
    assert twin.replay_conditions() == objective.replay_conditions()
    assert torch.equal(twin.values(x[:, None]), objective.values(x[:, None]))
    before = objective.point()
    for weight in twin.parameters()[0]["params"]:
        weight.data.add_(1)
    assert torch.equal(objective.point(), before)
    assert torch.equal(twin.point(), before + 1)


def test_a_copy_of_a_network_mixes_alike_and_has_its_own_hooks(duplicate):
    network, x = dp.Network(nx.cycle_graph(4), trials=2), normal(8, 3)
    meter = network.register_hook(dp.TrafficMeter())
    (expected,) = network.mix(x=x)
    twin = duplicate(network)
    assert torch.equal(twin.mix(x=x)[0], expected)
    assert (meter.messages, twin.hooks[0].messages) == (8, 16)


@pytest.mark.parametrize("sparse", [False, True])
def test_a_copy_of_records_has_its_own_data(duplicate, sparse):
    records = make_records(sparse=sparse)
    twin = duplicate(records)
    assert twin.digest == make_records(sparse=sparse).digest
    twin.features *= 2
    twin.targets += 1
    assert records.digest == make_records(sparse=sparse).digest


@pytest.mark.parametrize("batch_size", [None, 3])
@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize("loss", LOSSES)
def test_a_copy_of_a_linear_objective_continues_alike(duplicate, loss, sparse, batch_size):
    classes = 3 if loss == "multinomial" else None
    records = make_records(sparse=sparse, classes=classes or 2)
    objective = dp.LinearObjective(records, loss, l2=0.1, classes=classes, batch_size=batch_size)
    x = normal(3, objective.size)
    objective.gradient(x)
    twin = duplicate(objective)
    assert twin.weight is twin.weights[0]
    for _ in range(2):
        assert torch.equal(twin.gradient(x), objective.gradient(x))
    assert_same_and_independent(objective, twin)


@pytest.mark.parametrize("batch_size", [None, 8])
def test_a_pickle_is_not_swollen_by_views(batch_size):
    features = normal(64 * 500, 40)
    records = dp.Records.split(dp.Network(64), features, features[:, 0] > 0)
    objective = dp.LinearObjective(records, "logistic", batch_size=batch_size)
    objective()
    assert len(pickle.dumps(objective)) < 2.5 * features.nbytes  # the records, and the design with its intercept


@pytest.mark.parametrize("agents", [1, 3])
@pytest.mark.parametrize("loss", [cross_entropy, nn.CrossEntropyLoss(torch.tensor([1.0, 2.0]))])
def test_a_copy_of_a_module_objective_continues_alike(duplicate, agents, loss):
    module = nn.Sequential(nn.Linear(4, 5), nn.BatchNorm1d(5), nn.Tanh(), nn.Linear(5, 2))
    objective = dp.ModuleObjective(make_records(agents), module, loss, batch_size=4)
    objective()
    twin, x = duplicate(objective), objective.point()
    assert torch.equal(twin.gradient(x), objective.gradient(x))
    torch.testing.assert_close(twin.module_state(x[0]), objective.module_state(x[0]), rtol=0, atol=0)
    assert_same_and_independent(objective, twin)


def test_a_copy_with_one_row_trains_its_own_module(duplicate):
    module = nn.Sequential(nn.Linear(4, 2), nn.BatchNorm1d(2))
    twin = duplicate(dp.ModuleObjective(make_records(agents=1), module, cross_entropy))
    twin()
    assert twin.module[0].weight is twin.weights[0]
    assert twin.module[1].running_mean.any()
    assert not module[1].running_mean.any()


def test_a_copy_of_a_black_box_gives_the_same_values(duplicate):
    objective = dp.BlackBoxObjective(make_records(), squared_errors, 4)
    assert_same_and_independent(objective, duplicate(objective))


@pytest.mark.parametrize("region", [dp.Box(0, 1), dp.Ball(0.5), dp.Simplex(), dp.ChargingSet([1, 1, 2], 3)])
def test_a_copy_of_a_set_projects_alike(duplicate, region):
    twin, x = duplicate(region), normal(2, 2, 3)
    expected = region.project(x)
    assert torch.equal(twin.project(x), expected)
    for tensor in vars(twin).values():
        tensor.zero_()
    assert torch.equal(region.project(x), expected)


@pytest.mark.parametrize(
    "constraints",
    [
        dp.QuadraticConstraints([1, 1], -1, 1, [[1, 2]], [-1], torch.eye(2)[None]),
        dp.FunctionConstraints([1, 1], -1, 1, squared_norm, 2, 2),
        cloud_7().constraints,
    ],
)
def test_a_copy_of_constraints_has_the_same_entries_and_slopes(duplicate, constraints):
    twin, x = duplicate(constraints), normal(2, constraints.dimension)
    assert torch.equal(twin.entries(x), constraints.entries(x))
    assert torch.equal(twin.slopes, constraints.slopes)


@pytest.mark.parametrize("cost", [dp.SharedCost(squared_norm, 2), dp.LoadFlattening([1, 2, 3], 5)])
def test_a_copy_of_a_shared_cost_computes_alike(duplicate, cost):
    twin, totals = duplicate(cost), normal(2, 3)
    assert torch.equal(twin.values(totals), cost.values(totals))
    assert torch.equal(twin.gradient(totals), cost.gradient(totals))


def test_a_copy_of_power_costs_computes_alike(duplicate):
    costs, x = cloud_7().costs, normal(7)
    assert torch.equal(duplicate(costs).total(x), costs.total(x))


def test_a_copy_of_load_flattening_reads_its_own_base_load(duplicate):
    cost, totals = dp.LoadFlattening([1, 1], 5), torch.zeros(1, 2)
    twin = duplicate(cost)
    twin.base_load.zero_()
    assert (twin.values(totals).item(), cost.values(totals).item()) == (0, 1)


def private_objective():
    objective = dp.LinearObjective(make_records())
    objective.mechanism = GaussianMechanism(objective.network, objective.records.counts, 1.0, dp.Gaussian(1.0))
    return objective


@pytest.mark.parametrize("attempt", [copy.copy, copy.deepcopy, pickle.dumps])
@pytest.mark.parametrize(
    "make",
    [
        private_objective,
        lambda: private_objective().mechanism,
        lambda: SignalMechanism(2, 1, None),
        lambda: BroadcastMechanism(1.0, [1.0], 1, 2),
        lambda: TrajectoryMechanism("laplace", torch.ones(1), torch.ones(1, 1), [1], 1.0, 1),
    ],
    ids=["objective", "gaussian", "signal", "broadcast", "trajectory"],
)
def test_what_would_replay_its_noise_refuses_to_be_copied(attempt, make):
    private = make()
    with pytest.raises(dp.InputError, match=r"replay the same noise.*state_dict\(\)"):
        attempt(private)


def test_the_names_in_an_earlier_pickle_of_a_module_objective_still_resolve():
    objective = dp.ModuleObjective(make_records(), nn.Linear(4, 2), cross_entropy)
    parts = {
        "apart.Apart": objective.apart,
        "batched.Batched": objective.batched,
        "borrowing.Borrowed": objective.model,
        "losses.RecordLoss": objective.loss,
    }
    for path, part in parts.items():
        module, name = path.split(".")
        assert getattr(import_module(f"dptorch.problems.neural.{module}"), name) is type(part)
