"""Faults, schedules, compressors and robust rules, each beside a plain loop."""

import networkx as nx
import numpy as np
import pytest
import scipy.stats
import torch
from helpers import train

import dptorch as dp
from dptorch.comm.robust_aggregation import RobustAggregator
from dptorch.comm.time_varying_graphs import EdgeList


def mixing_matrices(graph, rounds, trials=1, **conditions):
    """Return the matrix that each round really mixes with, as (rounds, trials, recipients, senders)."""
    network = dp.Network(graph, trials, **conditions)
    found = []
    for network.round in range(1, rounds + 1):
        (mixed,) = network.mix(x=torch.eye(network.agents).double().repeat_interleave(trials, 0))
        found.append(network.by_agent(mixed).transpose(0, 1).numpy())
    return np.array(found)


@pytest.mark.parametrize(
    "faults", [dp.Faults(links=0.3), dp.Faults(sleep=0.3), dp.Faults(links=0.1, schedule="matching")]
)
def test_each_round_mixes_symmetrically_and_trials_differ(faults):
    matrices = mixing_matrices(nx.wheel_graph(9), 30, 2, faults=faults)
    np.testing.assert_allclose(matrices, matrices.swapaxes(2, 3), atol=1e-15)
    np.testing.assert_allclose(matrices.sum(3), 1)
    assert matrices.min() > -1e-15
    assert not np.allclose(matrices[:, 0], matrices[:, 1])
    np.testing.assert_array_equal(matrices[:, :1], mixing_matrices(nx.wheel_graph(9), 30, faults=faults))


def test_links_fail_at_their_rate():
    weights = mixing_matrices(nx.cycle_graph(20), 200, faults=dp.Faults(links=0.2))[:, 0]
    assert (weights.diagonal(1, 1, 2) == 0).mean() == pytest.approx(0.2, abs=0.02)


def test_a_matching_is_the_greedy_one():
    recipients, senders = nx.to_scipy_sparse_array(nx.gnp_random_graph(30, 0.2, seed=1)).nonzero()
    edges = EdgeList(senders, recipients, 30)
    order = np.random.default_rng(0).random((len(edges.links[0]), 3))
    for own, found in zip(order.T, edges.matching(order).T, strict=True):
        taken = set()
        kept = np.zeros(len(own), dtype=bool)
        for link in own.argsort():
            ends = {end[link] for end in edges.links}
            if not taken & ends:
                kept[link] = True
                taken |= ends
        assert np.array_equal(found, kept[edges.link_of])


@pytest.mark.parametrize("agents, distance", [(16, 0), (10, 0.1924)])
def test_four_one_peer_rounds(agents, distance):
    product = np.linalg.multi_dot(mixing_matrices(agents, 4, faults=dp.Faults(schedule="one_peer"))[:, 0])
    assert np.linalg.norm(product - 1 / agents, 2) == pytest.approx(distance, abs=1e-4)


def test_a_trace_repeats_with_its_own_metropolis_weights():
    matrices = mixing_matrices(nx.cycle_graph(4), 3, faults=dp.Faults(schedule=[[(0, 1), (2, 1)], [(2, 3), (0, 3)]]))
    np.testing.assert_allclose(
        matrices[[0, 2], 0], [np.array([[2, 1, 0, 0], [1, 1, 1, 0], [0, 1, 2, 0], [0, 0, 0, 3]]) / 3] * 2
    )


@pytest.mark.parametrize(
    "graph, steps, distance",
    [(nx.cycle_graph(10), 5, 0.0818), (nx.cycle_graph(100), 50, 0.0862), (nx.complete_graph(6), 1, 0)],
)
def test_chebyshev_gossip(graph, steps, distance):
    x = torch.eye(len(graph)).double()
    (mixed,) = dp.DGD([x], dp.Network(graph), gossip_steps=steps, chebyshev=True).mix(x=x)
    assert np.linalg.norm(mixed - 1 / len(graph), 2) == pytest.approx(distance, abs=1e-4)


@pytest.mark.parametrize("kind", [dp.DGD, dp.EXTRA, dp.AugDGM, dp.ExactDiffusion])
def test_default_steps_stay_stable_under_chebyshev_gossip(regression, kind):
    objective = dp.LinearObjective(dp.Records.split(dp.Network(nx.cycle_graph(40)), *regression), l1=0.01)
    optimizer = dp.make_optimizer(kind, objective, rounds=300, gossip_steps=3, chebyshev=True)
    assert np.abs(train(optimizer, objective, 300)).max() < 10


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("size", [1, 13, 300])
def test_compressors_follow_their_definitions(dtype, size):
    v = torch.randn(4, size, dtype=dtype)
    u = torch.rand(4, size, dtype=torch.float64)
    kept = min(3, size)
    norm = v.norm(dim=1, keepdim=True)
    v[0] = 0
    rounded = v.sign() * norm / 5 * (5 * v.abs() / norm + u).floor() / (1 + min(size / 25, size**0.5 / 5))
    expected = {
        dp.TopK(3): v * (v.abs() >= v.abs().topk(kept).values[:, -1:]),
        dp.RandomK(3): v * (u >= u.topk(kept).values[:, -1:]),
        dp.Sign(): v.abs().mean(1, keepdim=True) * v.sign(),
        dp.QSGD(5): rounded.to(dtype),
    }
    for compressor, values in expected.items():
        torch.testing.assert_close(compressor.decode(compressor.encode(v, lambda: u), v, lambda: u), values)


def test_robust_rules_on_unequal_neighbourhoods():
    offsets = torch.randn(2, 8, 1, 3).double()
    present = (torch.arange(8) < torch.tensor([[8], [5]]))[..., None, None]
    offsets[0, 1, 0, 0] = torch.inf
    for row, count in enumerate((8, 5)):
        own = offsets[row, :count, 0].numpy().copy()
        own[~np.isfinite(own).all(1)] = 0
        lengths = np.linalg.norm(own, axis=1, keepdims=True)
        near = np.array([own[np.linalg.norm(own - value, axis=1).argsort()[:-1]].mean(0) for value in own])
        expected = {
            "median": np.median(own, 0),
            "trim": scipy.stats.trim_mean(own, 1.01 / count),
            "nnm": scipy.stats.trim_mean(near, 1.01 / count),
            "clip": (own * np.minimum(1, np.sort(lengths, 0)[-3] / lengths.clip(1e-99))).sum(0) / 8,
        }
        for name, mean in expected.items():
            np.testing.assert_allclose(
                RobustAggregator(name, 1).mean(offsets.where(present, 0.0), present)[row, 0], mean, atol=1e-14
            )


@pytest.mark.parametrize("name", ["clip", "trim", "median", "nnm"])
def test_robust_rules_take_trials_with_unequal_numbers_of_replies(name):
    present = (torch.arange(8)[:, None] < torch.tensor([8, 5]))[None, ..., None]
    offsets = torch.randn(1, 8, 2, 3).double().where(present, 0.0)
    rule = RobustAggregator(name, 1)
    one_by_one = [rule.mean(offsets[:, :, [trial]], present[:, :, [trial]]) for trial in (0, 1)]
    torch.testing.assert_close(rule.mean(offsets, present), torch.cat(one_by_one, dim=1))


@pytest.mark.parametrize(
    "kind, settings", [(dp.PushPull, {}), (dp.ADMM, {"rho": 0.3}), (dp.DGD, {}), (dp.FedAvg, {"local_steps": 2})]
)
def test_faults_that_never_strike_change_nothing(regression, kind, settings):
    found = []
    for faults in (None, dp.Faults(loss=lambda *_: False, sleep=lambda *_: False)):
        network = dp.Network(nx.wheel_graph(6), faults=faults)
        objective = dp.LinearObjective(dp.Records.split(network, *regression), l1=0.01)
        meter = network.register_hook(dp.TrafficMeter())
        found.append((train(dp.make_optimizer(kind, objective, rounds=20, **settings), objective, 20), meter.bytes))
    np.testing.assert_allclose(found[0][0], found[1][0], atol=1e-8)
    assert found[0][1] == found[1][1]


def test_traffic_counts_what_is_lost_and_nothing_on_a_dead_link():
    network = dp.Network(nx.cycle_graph(5), faults=dp.Faults(links=lambda k, j, i: j + i == 1, loss=0.5))
    meter = network.register_hook(dp.TrafficMeter())
    recorder = network.register_hook(dp.Recorder())
    network.mix(x=torch.ones(5, 3))
    assert meter.messages == 8
    assert meter.bytes == 96
    assert len(recorder.view[0].senders) == 8


def test_a_robust_rule_is_stored_as_earlier_private_runs_stored_it():
    network = dp.Network(nx.complete_graph(4))
    objective = dp.LinearObjective(dp.Records.split(network, torch.ones(8, 1), torch.ones(8)))
    optimizer = dp.DGD(objective.parameters(), network, adapt_first=True, robust="trim", tolerates=1)
    dp.make_private(optimizer, objective, epsilon=1.0, rounds=2)
    assert optimizer.state_dict()["replay"]["robust rule"] == "Rule(name='trim', tolerates=1)"
