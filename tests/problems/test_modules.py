"""Any module trains with torch's gradient: on an agent's batch, or with a budget from a loop over its records."""

import copy
import random

import networkx as nx
import numpy as np
import pytest
import torch
from helpers import train
from problems.zoo import COUNT, FAST, ONLY_WITHOUT_A_BUDGET, OTHERS, WEIGHTS, Own
from torch import nn
from torch.nn import functional as F

import dptorch as dp
from dptorch._compat.neural.layerwise import supports_layerwise
from dptorch.problems.neural.functional_module import copy_of

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")
OWNERS = {
    1: [0] * COUNT,
    3: [0, 2, 0, 0, 2, 0, 0, 2, 0, 0, 2],
    2: [0, 1, 0, 0, 1, 0, 0, 1, 0, 0, 1],
}  # of 3, one has none


def call(module, features, number):
    return call_on(module, features, [number])


def call_on(module, features, numbers):
    if isinstance(features, dict):
        return module(**{name: part[numbers] for name, part in features.items()})
    if isinstance(features, tuple):
        return module(*(part[numbers] for part in features))
    if isinstance(features, list):  # of unequal shapes
        return torch.cat([module(features[number][None]) for number in numbers])
    return module(features[numbers])


def federated_step(module, loss, features, targets, owners):
    """The weights after one step of torch's SGD on each agent's batch, averaged by the agents' records."""
    total = 0
    for agent in set(owners):
        own = [number for number in range(COUNT) if owners[number] == agent]
        client = copy_of(module)
        trained = [weight.detach_().requires_grad_() for weight in client.parameters() if weight.requires_grad]
        loss(call_on(client, features, own), targets[own]).backward()
        stepped = [weight if weight.grad is None else weight - weight.grad.to_dense() for weight in trained]
        total = total + torch.cat([weight.detach().flatten() for weight in stepped]) * len(own) / COUNT
    return total


def plain_step(name, module, loss, features, targets, clip):
    """The weights after one step of SGD on the mean of the records' clipped gradients."""
    trained, total = [weight.detach_().requires_grad_() for weight in module.parameters() if weight.requires_grad], 0
    start = copy.deepcopy(module.state_dict())
    for number in range(COUNT):
        module.zero_grad()
        if (targets[number] == -100).all():
            continue
        module.load_state_dict(start)  # no record leaves a trace in the buffers
        output = call(module, features, number)
        value = loss(output[None] if name == "squeezed" else output, targets[[number]])
        (value * (WEIGHTS[targets[number]] if "class weights" in name else 1)).backward()
        gradient = torch.cat([(0 * w if w.grad is None else w.grad.to_dense()).flatten() for w in trained]).detach()
        total = total + gradient * (min(1, clip / gradient.norm()) if clip else 1)
    return nn.utils.parameters_to_vector(trained).detach() - total / COUNT


@pytest.mark.slow
@pytest.mark.parametrize("name", FAST | OTHERS | ONLY_WITHOUT_A_BUDGET)
@pytest.mark.parametrize("agents, clip", [(1, None), (2, None), (3, None), (1, 0.4), (3, 0.4)])
def test_a_round_is_a_plain_loops_step_through_export_and_reloading(name, agents, clip):
    module, loss, features, targets = (FAST | OTHERS | ONLY_WITHOUT_A_BUDGET)[name]()
    call_on(module, features, [0, 1])  # for lazy layers
    twin, start = copy_of(module), copy.deepcopy(module.state_dict())
    if clip and name in ONLY_WITHOUT_A_BUDGET:
        expected = None
    elif clip:
        expected = plain_step(name, twin, loss, features, targets, clip)
    else:
        expected = federated_step(twin, loss, features, targets, OWNERS[agents])
    state = torch.get_rng_state()
    objective = dp.ModuleObjective(
        dp.Records.split(dp.Network(agents), features, targets, OWNERS[agents]), module, loss
    )
    optimizer = dp.FedAvg(objective.parameters(), objective.network, lr=1.0)
    if clip:
        dp.make_private(optimizer, objective, rounds=1, noise_multiplier=1e-9, clip=clip)
    if expected is None:
        with pytest.raises(dp.InputError, match="would train on something else"):
            optimizer.step(objective)
        assert not optimizer.mechanism.ledger.most_releases()
        return
    optimizer.step(objective)
    twin.load_state_dict(objective.module_state(optimizer.solution[0]))
    found = nn.utils.parameters_to_vector(weight for weight in twin.parameters() if weight.requires_grad)
    torch.testing.assert_close(found, expected, atol=1e-3 if "bfloat16" in name else 2e-5, rtol=1e-4)
    assert torch.equal(state, torch.get_rng_state())
    assert module.training
    if agents > 1:
        assert all(torch.equal(value, start[key]) for key, value in module.state_dict().items())
    if clip and name in FAST:
        assert objective.per_sample.fast_path._costs and not objective.slow_path_reasons  # it was the one tested


@pytest.mark.parametrize(
    "mixing", [lambda x: x - x.mean(0), lambda x: x / x.abs().max().clamp(min=10), lambda x: x.flip(0)]
)
def test_no_record_reaches_another_on_the_fast_path(mixing, monkeypatch):
    monkeypatch.setattr("dptorch.problems.neural.private_passes.require_per_sample", lambda *_: None)  # as if it missed

    def release(value):
        torch.manual_seed(0)
        module, features = Own(lambda m, x: m.line(mixing(x)), line=nn.Linear(2, 1)), torch.ones(40, 2)
        features[0] = value
        objective = dp.ModuleObjective(dp.Records.split(dp.Network(2), features, torch.ones(40)), module, F.l1_loss)
        mechanism = dp.make_private(
            dp.FedAvg(objective.parameters(), objective.network), objective, rounds=1, epsilon=1.0, seed=1
        )
        return objective.gradient(objective.point()) / mechanism.sensitivity

    assert (release(1e4) - release(-1e4)).norm() <= 1 + 1e-5


def fast_and_plain(module, loss, features, targets):
    """The private gradients of three agents with different weights."""
    objective = dp.ModuleObjective(dp.Records.split(dp.Network(3), features, targets, OWNERS[3]), module, loss)
    optimizer = dp.FedAvg(objective.parameters(), objective.network)
    dp.make_private(optimizer, objective, rounds=2, noise_multiplier=1e-9, clip=0.5)
    x = torch.randn_like(objective.point())
    fast = objective.gradient(x)
    objective.per_sample.uses_the_fast_path = False
    return fast, objective.gradient(x)


@pytest.mark.parametrize("name", ["mlp", "class weights"])
def test_each_agent_has_its_own_weights_on_the_fast_path(name):
    torch.testing.assert_close(*fast_and_plain(*FAST[name]()))


def test_a_global_hook_reads_each_agents_own_weights():
    def scaled(layer, inputs, result):
        return result / layer.weight.detach().norm() if isinstance(layer, nn.Linear) else None

    with nn.modules.module.register_module_forward_hook(scaled):
        torch.testing.assert_close(*fast_and_plain(*FAST["mlp"]()))


def test_a_global_hook_does_not_change_the_path_of_a_stored_run():
    module = nn.Sequential(nn.Linear(2, 1))
    with nn.modules.module.register_module_forward_hook(lambda *_: None):
        assert supports_layerwise(module)


def test_a_function_held_by_a_stock_layer_reads_each_agents_own_weights():
    layer = nn.TransformerEncoderLayer(4, 2, 6, dropout=0.0, batch_first=True)
    layer.activation = lambda x: x.relu() / layer.linear1.weight.detach().norm()
    torch.testing.assert_close(*fast_and_plain(layer, F.mse_loss, *torch.randn(2, 11, 3, 4)))


@pytest.mark.parametrize("middle", [nn.GroupNorm(8, 8), nn.MaxPool2d(1)], ids=["group norm", "pooling"])
def test_images_far_from_zero_keep_their_precision(middle):
    module = nn.Sequential(nn.Conv2d(1, 8, 3), middle, nn.ReLU(), nn.AvgPool2d(31), nn.Flatten(), nn.Linear(32, 3))
    fast, plain = fast_and_plain(module, F.cross_entropy, 290 + torch.randn(11, 1, 64, 64), torch.arange(11) % 3)
    assert (fast - plain).norm() < 3e-3 * plain.norm()


def test_a_norm_is_not_understated_where_a_records_terms_cancel():
    features = torch.full((4, 2, 50), 1e4)
    features[:, 1] += torch.randn(4, 50)
    module = Own(lambda m, x: m.line(x).diff(dim=1), line=nn.Linear(50, 50, bias=False))
    objective = dp.ModuleObjective(
        dp.Records.split(dp.Network(1), features, torch.zeros(4)), module, lambda o, t: o.sum()
    )
    dp.make_private(dp.FedAvg(objective.parameters(), objective.network), objective, rounds=1, noise_multiplier=1e-9)
    assert 0 < objective.gradient(objective.point()).norm() <= 1


def test_a_wide_gradient_has_noise_of_the_stated_size_everywhere():
    objective = dp.ModuleObjective(
        dp.Records.split(dp.Network(2), torch.zeros(4, 600), torch.zeros(4, 500)),
        nn.Linear(600, 500, False),
        F.mse_loss,
    )
    mechanism = dp.make_private(dp.FedAvg(objective.parameters(), objective.network), objective, rounds=1, epsilon=1.0)
    noise = objective.gradient(objective.point()) / mechanism.deviation
    assert (noise.view(60, -1).std(1) - 1).abs().max() < 0.04
    assert noise.unique().numel() > 0.98 * noise.numel()


def test_a_forward_pass_sees_each_agents_real_records_as_one_batch():
    seen, features = [], torch.arange(1.0, 12)[:, None]
    module = Own(lambda m, x: seen.append(x[:, 0].tolist()) or m.line(x), line=nn.Linear(1, 1))
    objective = dp.ModuleObjective(dp.Records.split(dp.Network(3), features, features, OWNERS[3]), module, F.mse_loss)
    objective.gradient(objective.point())
    assert seen == [[1, 3, 4, 6, 7, 9, 10], [2, 5, 8, 11]]


class Jittered(torch.utils.data.Dataset):
    def __len__(self):
        return 8

    def __getitem__(self, number):
        return torch.ones(2 + number % 3, 1) + torch.rand(1) + np.random.rand() + random.random(), number % 2


def padded(items):
    return nn.utils.rnn.pad_sequence([x for x, _ in items], batch_first=True), torch.tensor([y for _, y in items])


@pytest.mark.parametrize("private", [False, True])
def test_a_data_sets_transforms_are_fresh_seeded_and_resumable(private):
    def fresh(seed):
        torch.manual_seed(0)
        records = dp.Records.from_dataset(dp.Network(2), Jittered(), collate=padded)
        objective = dp.ModuleObjective(
            records, Own(lambda m, x: m.line(x).sum(1), line=nn.Linear(1, 2)), F.cross_entropy, seed=seed
        )
        optimizer = dp.FedAvg(objective.parameters(), records.network)
        if private:
            dp.make_private(optimizer, objective, rounds=9, noise_multiplier=1e-9, clip=9, seed=seed)
        return optimizer, objective

    first, second, third = fresh(1), fresh(1), fresh(2)
    x = first[1].point()
    draws = [pair[1].gradient(x) for pair in (first, second, first)]
    assert torch.equal(draws[0], draws[1])
    assert (draws[0] - draws[2]).norm() > 1e-3
    for part, saved in zip(third[::-1], first[::-1], strict=True):
        part.load_state_dict(saved.state_dict())
    assert np.array_equal(train(*first, 2), train(*third, 2))


@pytest.mark.parametrize("kind", [dp.FedAvg, dp.Curator])
@pytest.mark.parametrize("adam", [False, True])
def test_groups_momentum_and_adam_are_torchs(kind, adam):
    module, loss, features, targets = FAST["mlp"]()
    twin = copy.deepcopy(module)
    objective = dp.ModuleObjective(dp.Records.split(dp.Network(2), features, targets, OWNERS[2]), module, loss)

    def groups(weights):
        return [{"params": weights[1::2], "lr": 0.01}, {"params": weights[::2], "weight_decay": 0.1}]

    theirs = (torch.optim.Adam if adam else torch.optim.SGD)(
        groups(list(twin.parameters())), 0.05, **{} if adam else {"momentum": 0.9}
    )
    for _ in range(6):
        theirs.zero_grad()
        loss(twin(features), targets).backward()
        theirs.step()
    ours = kind(groups(objective.weights), objective.network, 0.05, momentum=0.9, adam=adam)
    torch.testing.assert_close(
        objective.module_state(torch.tensor(train(ours, objective, 6)[0])),
        twin.state_dict(),
        atol=1e-3 if adam else 1e-5,
        rtol=0,
    )


def test_a_group_setting_is_honoured_or_refused():
    with pytest.raises(dp.InputError, match="momentum"):
        dp.EXTRA([{"params": [torch.zeros(2, 3)], "momentum": 0.9}], dp.Network(nx.path_graph(2)))


@pytest.mark.parametrize("agents", [1, 2])
def test_a_layer_that_is_frozen_later_stays_still_under_noise(agents):
    module, loss, features, targets = FAST["mlp"]()
    objective = dp.ModuleObjective(dp.Records.split(dp.Network(agents), features, targets), module, loss, l2=0.1)
    optimizer = dp.FedAvg(objective.parameters(), objective.network)
    dp.make_private(optimizer, objective, rounds=3, epsilon=1.0)
    before = train(optimizer, objective, 1).copy()
    module[1].requires_grad_(False)
    assert (train(optimizer, objective, 2) != before)[0].tolist() == [False] * 56 + [True] * 27


def test_fedavg_is_mcmahans_rule_with_its_buffers():
    module, (features, targets) = nn.Sequential(nn.Linear(4, 3), nn.BatchNorm1d(3)), FAST["class weights"]()[2:]
    expected = {}
    for agent in (0, 1):
        client, own = copy.deepcopy(module), torch.tensor(OWNERS[2]) == agent
        sgd = torch.optim.SGD(client.parameters(), 0.1)
        for _ in range(3):
            sgd.zero_grad()
            F.cross_entropy(client(features[own]), targets[own]).backward()
            sgd.step()
        expected = {
            name: expected.get(name, 0) + value * own.float().mean() for name, value in client.state_dict().items()
        }
    objective = dp.ModuleObjective(
        dp.Records.split(dp.Network(2), features, targets, OWNERS[2]), module, F.cross_entropy
    )
    optimizer = dp.FedAvg(objective.parameters(), objective.network, 0.1, local_steps=3)
    optimizer.step(objective)
    torch.testing.assert_close(objective.module_state(optimizer.solution[0]), expected, check_dtype=False)
