"""What an entry of an algorithm's state means follows from its declaration, and not from its name."""

import copy

import networkx as nx
import numpy as np
import pytest
import torch
from helpers import ALGORITHMS, train

import dptorch as dp
from dptorch.checks.cases import Scenario, build


def pair(kind, regression, faults=None, **options):
    network = dp.Network(nx.complete_graph(4), faults=faults)
    objective = dp.LinearObjective(dp.Records.split(network, *regression))
    return kind(objective.parameters(), network, 0.05, **options), objective


def tracking(name, **declarations):
    """Return DIGing, written with its state under ``name``."""

    def update(self, x, closure):
        gradient = self.gradient(x, closure)
        tracker = gradient + self.memory.get(name, 0)
        mixed, mixed_tracker = self.network.mix(x=x, y=tracker)
        self.memory[name] = mixed_tracker - gradient
        return mixed - self.step_size() * tracker

    return type("Tracking", (dp.AgentOptimizer,), {"update": update, "traits": dp.DIGing.traits, **declarations})


def after_leaving(kind, regression):
    return train(*pair(kind, regression, dp.Faults(leave={2: 4}, sleep=0.3), average_after=4), 8)


@pytest.mark.parametrize("name", ["y", "correction", "edge_y", "average", "average_count", "round"])
def test_declared_tracking_is_diging_under_any_name(regression, name):
    kind = tracking(name, state_spec={name: dp.State(tracks_gradients=True)})
    np.testing.assert_allclose(after_leaving(kind, regression), after_leaving(dp.DIGing, regression), atol=1e-12)


@pytest.mark.parametrize("name", ["correction", "edge_y"])
def test_an_undeclared_entry_is_ordinary_whatever_its_name(regression, name):
    named, plain = (after_leaving(tracking(each, state_spec={}), regression) for each in (name, "y"))
    assert np.array_equal(named, plain)


def test_a_class_that_declares_nothing_keeps_the_meaning_of_correction(regression):
    found = after_leaving(tracking("correction"), regression)
    np.testing.assert_allclose(found, after_leaving(dp.DIGing, regression), atol=1e-12)


class Counting(dp.AgentOptimizer):
    traits = dp.Traits(survives=("sleep",))

    def update(self, x, closure):
        for name in ("count", "edge_count"):
            self.memory[name] = self.state_value(name, x) + torch.ones_like(x)
        return x


class Declared(Counting):
    state_spec = {"count": dp.State(initial=lambda x: x + 10), "edge_count": dp.State(on_edges=True)}


class Released(Counting):
    def first_memory(self, name, x):
        return x + 10 if name == "count" else 0.0


@pytest.mark.parametrize("kind", [Declared, Released])
def test_a_sleeper_keeps_its_initial_value_except_on_edges(regression, kind):
    optimizer, objective = pair(kind, regression, dp.Faults(sleep=[0.0, 0.0, 0.0, 1 - 1e-12]))
    train(optimizer, objective, 3)
    assert optimizer.memory["count"][:, 0].tolist() == [13, 13, 13, 10]
    assert optimizer.memory["edge_count"][:, 0].tolist() == [3, 3, 3, 3]


@pytest.mark.parametrize("average_after", [None, 1])
@pytest.mark.parametrize("name", ["y", "average", "round"])
def test_a_state_continues_whatever_its_entries_are_called(regression, name, average_after):
    first, objective = pair(tracking(name), regression, average_after=average_after)
    second, its_objective = pair(tracking(name), regression, average_after=average_after)
    train(first, objective, 3)
    second.assign(first.flat())
    second.load_state_dict(copy.deepcopy(first.state_dict()))
    assert second.round == 3
    assert np.array_equal(train(second, its_objective, 3), train(first, objective, 3))


def test_a_state_has_the_keys_of_earlier_versions(regression):
    optimizer, objective = pair(dp.DIGing, regression, average_after=1)
    train(optimizer, objective, 3)
    assert optimizer.state_dict()["state"][0].keys() == {"round", "correction", "average", "average_count"}


def test_an_override_of_keep_average_still_decides_the_solution(regression):
    class Doubled(dp.DIGing):
        def keep_average(self, name, value):
            self.memory["average"] = 2 * value

    assert np.array_equal(train(*pair(Doubled, regression), 3), 2 * train(*pair(dp.DIGing, regression), 3))


def test_a_longer_run_forgets_the_average_but_not_an_entry_of_that_name(regression):
    optimizer, objective = pair(tracking("average"), regression, average_after=1)
    train(optimizer, objective, 3)
    optimizer.average_after = 5
    optimizer.forget_premature_average()
    assert torch.equal(optimizer.solution, optimizer.flat())
    assert "average" in optimizer.memory


@pytest.mark.parametrize("kind", ALGORITHMS)
def test_a_shipped_algorithm_declares_all_its_state(kind):
    case = build(Scenario(kind, {}, 2, l1=0.1))
    train(case.optimizer, case.closure, 2)
    declared = {name for base in kind.__mro__ for name in vars(base).get("state_spec", {})}
    assert {name for name in case.optimizer.memory if not name.startswith("dptorch/")} <= declared


def test_an_attribute_called_rule_is_no_robust_aggregator(regression):
    optimizer, objective = pair(tracking("y", rule="heavy ball"), regression)
    dp.make_private(optimizer, objective, rounds=2, noise_multiplier=1.0, noise="cancelling")
    state = optimizer.state_dict()
    assert "robust rule" not in state["replay"]
    state["replay"]["robust rule"] = repr("heavy ball")  # as dptorch 2d074af stored it
    optimizer.load_state_dict(state)
