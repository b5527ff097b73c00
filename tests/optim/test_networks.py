"""The figures of a fixed bench under faults, compression, attacks and client sampling.

Logistic regression on heart_scale, sorted by label over ten agents on a ring. The gap is the worst agent's F − F*.
"""

import networkx as nx
import numpy as np
import pytest
import torch
from sklearn.datasets import load_svmlight_file

import dptorch as dp

FAULTS = {
    "perfect": dp.Faults(),
    "links": dp.Faults(links=lambda k, j, i: (k + i + j) % 5 == 0),
    "sleep": dp.Faults(sleep=lambda k, i: (k + i) % 5 == 0),
    "loss": dp.Faults(loss=lambda k, j, i: (k + 2 * i + j) % 5 == 0),
    "delay": dp.Faults(delay=2),
    "one_peer": dp.Faults(schedule="one_peer"),
}
RING = nx.cycle_graph(10)


@pytest.fixture
def heart(shared):
    features, labels = load_svmlight_file(str(shared / "libsvm/heart_scale"))
    return features.toarray(), labels


class Bench:
    def __init__(self, heart, kind, graph=RING, settings=None, in_order=False, each=27, **conditions):
        order = np.arange(270) if in_order else np.argsort(heart[1], kind="stable")
        self.network = dp.Network(graph, **conditions)
        rows = np.resize(order, self.network.agents * each)
        features, labels, self.counted = heart[0][rows], heart[1][rows], self.network.conditions.counted
        records = dp.Records.split(self.network, features, labels)
        self.objective = dp.LinearObjective(records, "logistic", l2=0.01, intercept=False)
        settings = ({"rho": 0.1} if kind is dp.ADMM else {"lr": 0.5}) | (settings or {})
        self.optimizer = kind(self.objective.parameters(), self.network, **settings)
        kept = self.counted.repeat(each)
        self.signed = features[kept] * labels[kept, None]
        optimum = dp.pooled_optimum(features[kept], labels[kept], loss="logistic", l2=0.01, intercept=False)
        self.least, self.meter = self.values(optimum[None])[0], self.network.register_hook(dp.TrafficMeter())

    def values(self, points):
        return np.logaddexp(0, -points @ self.signed.T).mean(1) + 0.005 * (points**2).sum(1)

    def gap(self, rounds, of_the_mean=False):
        for _ in range(rounds):
            self.optimizer.step(self.objective)
        points = self.optimizer.solution.numpy()[self.counted]
        return self.values(points.mean(0, keepdims=True) if of_the_mean else points).max() - self.least

    def rounds(self):
        return next(k for k in range(1, 5000) if self.gap(1) < 1e-8)


ROUNDS = {
    dp.DIGing: {"perfect": 665, "links": 669, "sleep": 842, "one_peer": 652},
    dp.AugDGM: {"perfect": 665, "links": 665, "sleep": 837, "one_peer": 652},
    dp.PushPull: {"perfect": 666, "links": 931, "sleep": 1075, "loss": 863, "delay": 3582},
    dp.ADMM: {"perfect": 144, "links": 180, "sleep": 215, "loss": 180, "delay": 295},
}


@pytest.mark.slow
@pytest.mark.parametrize("kind, fault", [(kind, fault) for kind in ROUNDS for fault in FAULTS])
def test_rounds_under_each_fault(heart, kind, fault):
    if fault in ROUNDS[kind]:
        assert Bench(heart, kind, faults=FAULTS[fault]).rounds() == pytest.approx(ROUNDS[kind][fault], abs=2)
    else:
        with pytest.raises(dp.InputError, match=r"does not survive.*Use .*dgd.*force=true"):
            Bench(heart, kind, faults=FAULTS[fault])


@pytest.mark.slow
@pytest.mark.parametrize(
    "fault, gap", {"perfect": 2.39e-2, "links": 3.9e-2, "sleep": 3.03e-2, "loss": 2.39e-2, "delay": 2.5e-2}.items()
)
def test_dgd_under_each_fault(heart, fault, gap):
    assert Bench(heart, dp.DGD, faults=FAULTS[fault]).gap(1000) == pytest.approx(gap, rel=0.02)


@pytest.mark.slow
@pytest.mark.parametrize(
    "kind, faults, low, high",
    [
        (dp.DIGing, dp.Faults(links=0.2), 670, 680),
        (dp.DIGing, dp.Faults(schedule="matching"), 680, 710),
        (dp.AugDGM, dp.Faults(sleep=0.2), 840, 860),
        (dp.PushPull, dp.Faults(loss=0.2), 910, 920),
        (dp.ADMM, dp.Faults(sleep=0.2), 225, 240),
    ],
)
def test_rounds_under_random_faults(heart, kind, faults, low, high):
    assert 0.9 * low <= Bench(heart, kind, faults=faults).rounds() <= 1.1 * high


def test_running_sums_on_a_directed_graph(heart):
    graph = nx.DiGraph()
    graph.add_nodes_from(range(10))
    graph.add_edges_from([(0, 5), *((i, (i + hop) % 10) for i in range(10) for hop in (1, 3))])
    found = [Bench(heart, dp.PushPull, graph, faults=FAULTS[fault]).rounds() for fault in ("perfect", "loss")]
    assert found == pytest.approx([654, 982], abs=2)


@pytest.mark.slow
def test_survivors_reach_their_own_optimum(heart):
    assert Bench(heart, dp.DIGing, settings={"lr": 0.2}, faults=dp.Faults(leave={0: 20})).gap(3000) < 1e-11


def test_a_forced_run_shows_the_failure(heart):
    bench = Bench(heart, dp.DIGing, settings={"lr": 0.2}, faults=dp.Faults(loss=0.2), force=True)
    assert bench.gap(1500) > 1e-3
    assert "does not survive" in bench.optimizer.warnings[0]


@pytest.mark.slow
def test_unequal_waking_biases_dgd(heart):
    bench = Bench(heart, dp.DGD, faults=dp.Faults(sleep=[0.1] * 5 + [0.7] * 5))
    assert bench.gap(3000, of_the_mean=True) == pytest.approx(4e-2, rel=0.25)
    assert "wake" in bench.optimizer.warnings[0]


@pytest.mark.slow
@pytest.mark.parametrize(
    "compressor, size, rounds, slack",
    [
        (dp.TopK(3, 0.5), 26, 721, 2),
        (dp.RandomK(3, 0.25), 24, 1650, 165),
        (dp.Sign(1), 10, 665, 2),
        (dp.QSGD(3, 1), 13, 665, 2),
    ],
)
def test_compressed_diging(heart, compressor, size, rounds, slack):
    bench = Bench(heart, dp.DIGing, compression=compressor)
    assert (found := bench.rounds()) == pytest.approx(rounds, abs=slack)
    assert bench.meter.bytes == 40 * size * found


@pytest.mark.slow
@pytest.mark.parametrize("compressor, gap", [(dp.Sign(1), 2.38e-2), (dp.TopK(3, 0.5), 6.66e-2)])
def test_compressed_dgd(heart, compressor, gap):
    assert Bench(heart, dp.DGD, compression=compressor).gap(1000) == pytest.approx(gap, rel=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [dp.EXTRA, dp.PushPull, dp.ADMM])
def test_a_hook_that_rounds_keeps_the_mean(heart, kind):
    bench = Bench(heart, kind)
    bench.network.register_hook(lambda sent: sent.payload.half())
    assert bench.gap(1000) < 1e-4
    assert bench.meter.bytes == 26 * bench.meter.messages


@pytest.mark.parametrize("step, rounds", [(0.5, 656), (1.0, 330), (1.7, 198), (3.0, 128)])
def test_exact_diffusion(heart, step, rounds):
    assert Bench(heart, dp.ExactDiffusion, settings={"lr": step}).rounds() == pytest.approx(rounds, abs=2)


def test_quasi_global_momentum(heart):
    settings = {"lr": 0.05, "decay": 0, "adapt_first": True, "momentum": 0.9}
    assert Bench(heart, dp.DGD, settings=settings).gap(1000) == pytest.approx(4.27e-3, rel=0.02)


GRAPHS = {"complete": nx.complete_graph(20), "circulant": nx.circulant_graph(20, [2, 5, 6, 9]), "coordinator": 20}
ATTACKS = ("none", "flip", "ipm", "alie", "dissensus", "huge")
GAPS = {
    ("complete", True, None): (4.87e-6, 2.38e-1, None, 8.73e-3, 6.53e-1, None),
    ("complete", True, "clip"): (9.40e-5, 1.42e-2, 3.28e-3, 7.88e-3, 1.47e-4, 3.21e-2),
    ("complete", True, "trim"): (1.05e-3, 1.43e-2, None, 9.91e-3, 1.29e-3, 2.34e-2),
    ("complete", False, "clip"): (3.89e-4, 5.12e-2, 6.00e-3, 3.34e-2, 7.53e-4, 1.53e-1),
    ("complete", False, "median"): (4.11e-1, 8.68e-2, 4.43e-1, 1.28e-1, 4.43e-1, 2.52e-1),
    ("circulant", True, "clip"): (3.46e-4, 1.34e-2, 8.08e-4, 8.54e-3, 4.42e-4, 2.89e-2),
    ("coordinator", False, "trim"): (1.29e-3, 2.37e-3, 3.56e-2, 4.29e-2, None, 7.53e-2),
    ("coordinator", False, "nnm"): (1.50e-3, 3.20e-3, 2.52e-2, 2.87e-2, None, 0.0),
}


@pytest.mark.slow
@pytest.mark.parametrize(
    "graph, in_order, rule, attack, gap",
    [
        (*case, attack, gap)
        for case, gaps in GAPS.items()
        for attack, gap in zip(ATTACKS, gaps, strict=True)
        if gap is not None
    ],
)
def test_robust_rules_under_each_attack(heart, graph, in_order, rule, attack, gap):
    kind, settings = (dp.FedAvg, {}) if graph == "coordinator" else (dp.DGD, {"adapt_first": True})
    settings |= {"robust": rule, "tolerates": 2} if rule else {}
    bench = Bench(heart, kind, GRAPHS[graph], settings, in_order, 15, byzantine=dp.Byzantine([18, 19], attack))
    assert bench.gap(1000) == pytest.approx(gap, rel=0.02, abs=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize(
    "clients, fedavg, fedprox, fedadam, scaffold",
    [
        (None, 1.61e-3, 1.22e-3, (2.48e-2, 1.61e-3), 165),
        (lambda k, i: np.isin((i + k) % 10, (1, 4, 7)), 1.81e-3, 1.10e-3, (3.55e-2, 1.65e-3), 171),
    ],
)
def test_federated_baselines(heart, clients, fedavg, fedprox, fedadam, scaffold):
    def bench(kind, **more):
        return Bench(heart, kind, 10, {"lr": 0.2, "local_steps": 10, "clients": clients, **more})

    adam, corrected = bench(dp.FedAdam, server_lr=0.03), bench(dp.Scaffold)
    found = [bench(dp.FedAvg).gap(300), bench(dp.FedProx, mu=1).gap(300), adam.gap(10), adam.gap(290)]
    assert found == pytest.approx([fedavg, fedprox, *fedadam], rel=0.02)
    assert (rounds := corrected.rounds()) == pytest.approx(scaffold, abs=2)
    assert corrected.meter.messages == 4 * rounds * (3 if clients else 10)


def test_trimming_under_ipm_magnifies_rounding(heart):
    """Two exact implementations part after 100 rounds, and end between 1.7e-2 and 2.6e-2."""
    settings, bad = {"adapt_first": True, "robust": "trim"}, dp.Byzantine([18, 19], "ipm")
    bench = Bench(heart, dp.DGD, GRAPHS["complete"], settings, True, 15, byzantine=bad)
    assert bench.gap(50) == pytest.approx(0.019176144)
    assert 1.3e-2 < bench.gap(950) < 3.5e-2


def test_scaffolds_variate_stays_the_mean_under_loss(heart):
    bench = Bench(heart, dp.Scaffold, 10, {"lr": 0.2, "clients": 2}, faults=dp.Faults(loss=0.4))
    bench.gap(40)
    memory = bench.optimizer.memory
    torch.testing.assert_close(memory["variate"][0], memory["own_variate"].mean(0), atol=1e-12, rtol=0)
