"""Every shipped algorithm passes check_algorithm, and each of its checks catches a planted fault."""

import pytest
import torch
from helpers import ALGORITHMS

import dptorch as dp

VARIANTS = [
    (dp.DGD, {"adapt_first": True, "gossip_steps": 3}),
    (dp.DPDZOA, {"inner_steps": 2}),
    (dp.FedAvg, {"local_steps": 3}),
    (dp.PushPull, {"private_weights": True}),
    (dp.PDGDS, {"per_coordinate": True}),
    (dp.PDGNDS, {"hops": 1}),
    (dp.Cloud, {"variant": "tight"}),
    (dp.DPPGD, {"variant": "tight"}),
]


@pytest.mark.slow
@pytest.mark.parametrize("kind, settings", [(kind, {}) for kind in ALGORITHMS] + VARIANTS)
def test_every_algorithm_does_what_it_declares(kind, settings):
    passed = dp.check_algorithm(kind, **settings)
    assert "convergence" in passed
    assert ("audit" in passed) == (kind.traits.budget == "certified")


class Boastful(dp.DGD):
    traits = dp.Traits(l1="proximal", exact=True)


class Forgetful(dp.DGD):
    velocity = 0

    def gradient(self, x, closure):
        self.velocity = 0.3 * self.velocity + super().gradient(x, closure)
        return self.velocity


class MixingTrials(dp.DGD):
    def update(self, x, closure):
        return super().update(x, closure) / max(1, x.norm() / 20) * (1 + 1e-4 * x.norm() / self.round)


class Telepathic(dp.DGD):
    def mix(self, x):
        return [self.network.by_agent(x).mean(0).repeat(self.network.agents, 1)]


class Greedy(dp.DGD):
    def gradient(self, x, closure):
        return (super().gradient(x, closure) + super().gradient(x, closure)) / 2


class Peeking(dp.DGD):
    def step_size(self):
        return (
            super().step_size() if self.mechanism is None else 0.1 + 1e-9 * self.private_objective.records.targets.max()
        )


class Quiet(dp.DGD):
    def update(self, x, closure):
        if self.mechanism is not None and self.round == 1:
            self.mechanism.deviation /= 10
        return super().update(x, closure)


class Unsaveable(dp.DGD):
    def update(self, x, closure):
        self.memory["generator"] = self.memory.get("generator", torch.distributions.Normal(0, 1))
        return super().update(x, closure)


@pytest.mark.slow
@pytest.mark.parametrize(
    "kind, check",
    [
        (Boastful, "convergence"),
        (Forgetful, "resuming"),
        (Unsaveable, "resuming"),
        (MixingTrials, "trials"),
        (Telepathic, "network"),
        (Greedy, "releases"),
        (Peeking, "mechanism"),
        (Quiet, "audit"),
    ],
)
def test_each_check_catches_its_fault(kind, check):
    with pytest.raises(AssertionError, match=f"\n{check}: "):
        dp.check_algorithm(kind)
