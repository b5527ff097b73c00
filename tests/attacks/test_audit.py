"""The audit finds planted faults and the published D-ZOA's, and refutes no certified algorithm."""

import itertools
import json

import networkx as nx
import numpy as np
import pytest
import torch

import dptorch as dp
from dptorch.cli.main import main
from dptorch.optim.registry import shipped_algorithms


def test_the_audit_has_power_on_a_gaussian_mechanism():
    generator = torch.Generator().manual_seed(0)
    deviation = dp.calibrate(1.0, 1e-5)
    result = dp.audit(
        lambda side, n: side + deviation * torch.randn(n, 1, generator=generator), 1.0, 1e-5, runs=100_000
    )
    assert 0.3 <= result.lower_bound <= 1
    assert result.verdict == "consistent"


def test_identical_inputs_are_rarely_told_apart():
    generator = torch.Generator().manual_seed(0)
    bounds = [dp.audit(lambda _, n: torch.randn(n, 30, generator=generator), 0.0, 0.0, runs=400) for _ in range(60)]
    assert sum(result.verdict == "refuted" for result in bounds) <= 3


def quarter_noise(mechanism):
    mechanism.deviation /= 4


def no_clipping(mechanism):
    mechanism.clip = 1e9


def one_stream_for_all(mechanism):
    draw = mechanism.noise.draw
    mechanism.noise.draw = lambda size: draw(size).view(3, -1, size)[0].repeat(3, 1)


@pytest.mark.parametrize("fault", [None, quarter_noise, no_clipping, one_stream_for_all])
def test_planted_faults_are_caught(fault):
    seeds = itertools.count()

    def run(side, trials):
        network = dp.Network(nx.cycle_graph(3), trials)
        targets = np.zeros(6)
        targets[0] = 100 * (2 * side - 1)
        objective = dp.LinearObjective(dp.Records.split(network, np.ones((6, 1)), targets), intercept=False)
        optimizer = dp.DIGing(objective.parameters(), network)
        mechanism = dp.make_private(optimizer, objective, rounds=1, epsilon=1.0, seed=next(seeds))
        if fault:
            fault(mechanism)
        return dp.observe(optimizer, objective, 1)

    assert dp.audit(run, 1.0, 1e-5, runs=20_000).verdict == ("refuted" if fault else "consistent")


@pytest.mark.slow
@pytest.mark.long
def test_the_published_dzoa_is_refuted(work):
    line = "audit experiment=dzoa_paper algorithm=dzoa privacy.round_epsilon=0.15 rounds=1 seed=0 audit.runs=1500"
    assert main([*line.split(), "out=audit"]) == 1
    result = json.loads((work / "audit/audit.json").read_text())
    assert result["verdict"] == "refuted"
    assert result["stated_epsilon"] == 0.15
    assert result["lower_bound"] >= 0.5


LEARNING = [f"algorithm={a} rounds=2" for a, kind in shipped_algorithms().items() if not kind.refuses_privacy]
LEARNING += ["algorithm=dgd rounds=2 privacy.noise=cancelling privacy.adversary=eavesdropper"]
CONSTRAINED = [
    f"experiment={name} algorithm.variant={variant}"
    for name in ("cloud_7", "cloud_10_laplace", "ev_charging agents=3 rounds=2")
    for variant in ("paper", "tight")
]


@pytest.mark.slow
@pytest.mark.parametrize("line", [*LEARNING, *CONSTRAINED, "algorithm=dgd rounds=2 batch_size=15"])
def test_every_certified_algorithm_is_consistent(run, monkeypatch, line):
    if line in LEARNING[1:]:  # the figures take half of the time, and the other lines draw them
        monkeypatch.setattr("dptorch.cli.commands.audit.draw_audit", lambda result, delta: {})
    out = run(f"{line} privacy.epsilon=6 seed=0 audit.runs=2000", command="audit")["out"]
    result = json.loads((out / "audit.json").read_text())
    assert result["verdict"] == "consistent"
    assert result["stated_epsilon"] <= 6
    if line not in CONSTRAINED:
        assert result["lower_bound"] > 0.2  # the canary is seen, so the test is not blind
