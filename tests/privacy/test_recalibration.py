"""A saved state keeps its noise multiplier when its budget would now be calibrated otherwise."""

import networkx as nx
import pytest
import torch

import dptorch as dp
from dptorch._compat.calibration import earlier_multiplier
from dptorch.privacy.budget import Budget
from dptorch.privacy.gradient_forms import DenseGradients
from dptorch.privacy.mechanism import GaussianMechanism


def mechanism(budget, releases, rate, multiplier=None, clip=1.0):
    event = dp.Gaussian(multiplier or budget.multiplier(releases, rate), rate)
    return GaussianMechanism(dp.Network(nx.path_graph(2)), [5, 5], clip, event, max_releases=releases, budget=budget)


def release(source):
    return source.release(lambda index: DenseGradients([torch.ones(*index.shape, 3)]))


def without_its_budget(state):
    return {name: value for name, value in state.items() if name not in ("target", "multiplier")}


@pytest.mark.slow
@pytest.mark.parametrize(
    "budget, releases, rate, earlier",  # the multipliers are those of the version that named no budget
    [(Budget(8, 1e-5), 10000, 1e-3, 0.24986801940514305), (Budget(1, 1e-12), 1000, 0.01, 2.9753554418933637)],
)
def test_a_state_that_names_no_budget_keeps_its_multiplier(budget, releases, rate, earlier):
    multiplier = earlier_multiplier(budget.epsilon, budget.delta, releases, rate, "replace")
    assert multiplier == pytest.approx(earlier, rel=1e-8)
    first = mechanism(budget, releases, rate, multiplier)
    release(first)
    second, third = (mechanism(budget, releases, rate) for _ in range(2))
    assert second.deviation < 0.95 * first.deviation
    second.load_state_dict(without_its_budget(first.state_dict()))
    third.load_state_dict(second.state_dict())
    expected = release(first)
    assert torch.equal(release(second), expected)
    assert torch.equal(release(third), expected)
    assert third.ledger.releases(0) == {first.event: 2}


@pytest.mark.parametrize("names_its_budget", [False, True])
@pytest.mark.parametrize(
    "change",
    [
        {"budget": Budget(0.999, 1e-12)},
        {"budget": Budget(1, 2e-12)},
        {"budget": Budget(noise_multiplier=3.0)},
        {"releases": 1100},
        {"clip": 2.0},
    ],
)
def test_another_budget_is_refused(change, names_its_budget):
    same = {"budget": Budget(1, 1e-12), "releases": 1000, "rate": 0.01}
    state = mechanism(**same, multiplier=earlier_multiplier(1, 1e-12, 1000, 0.01, "replace")).state_dict()
    other = mechanism(**same | change, multiplier=3.0)
    with pytest.raises(dp.InputError, match="another scale"):
        other.load_state_dict(state if names_its_budget else without_its_budget(state))
    assert other.event.noise_multiplier == 3.0
