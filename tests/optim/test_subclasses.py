"""A subclass is the algorithm that it extends, apart from what it overrides."""

import inspect

import networkx as nx
import numpy as np
import pytest
import torch
from helpers import ALGORITHMS, train

import dptorch as dp
from dptorch.autotune.key_defaults import with_key_defaults
from dptorch.autotune.rounds import default_rounds
from dptorch.checks.cases import Scenario, build
from dptorch.optim.base.keys import keys_of
from dptorch.problems.losses import LOSSES


def empty_subclass(kind):
    return type("Same", (kind,), {})


def forwarding_subclass(kind):
    class Forwarding(kind):
        def __init__(self, *arguments, **options):
            super().__init__(*arguments, **options)

    return Forwarding


def objective_of(regression, loss="squared"):
    return dp.LinearObjective(dp.Records.split(dp.Network(nx.cycle_graph(4)), *regression), loss, l1=0.01)


@pytest.mark.parametrize("subclass", [empty_subclass, forwarding_subclass])
@pytest.mark.parametrize("kind", ALGORITHMS)
def test_a_subclass_that_adds_nothing_has_the_same_keys_and_rounds(kind, subclass):
    assert keys_of(subclass(kind)) == keys_of(kind)
    for loss in (None, *LOSSES.values()):
        assert default_rounds(subclass(kind), loss) == default_rounds(kind, loss)


@pytest.mark.slow
@pytest.mark.parametrize("subclass", [empty_subclass, forwarding_subclass])
@pytest.mark.parametrize(
    "kind, private",
    [(kind, False) for kind in ALGORITHMS] + [(kind, True) for kind in ALGORITHMS if kind.traits.budget == "certified"],
)
def test_a_subclass_that_adds_nothing_has_the_same_defaults_and_iterates(kind, private, subclass):
    rounds = 12 if kind is dp.ADMM else 2  # ADMM first adapts its penalty in round 11
    parent, child = (build(Scenario(each, {}, rounds, private=private, l1=0.1)) for each in (kind, subclass(kind)))
    assert child.optimizer.chosen == parent.optimizer.chosen
    assert np.array_equal(
        train(child.optimizer, child.closure, rounds), train(parent.optimizer, parent.closure, rounds)
    )


@pytest.mark.parametrize("kind", ALGORITHMS)
def test_a_keys_default_is_that_of_the_constructor(kind):
    """A subclass with its own constructor is not passed an inherited default, so the two must agree."""
    for name, key in keys_of(kind).items():
        signatures = [inspect.signature(base.__init__).parameters for base in kind.__mro__]
        arguments = [signature[name] for signature in signatures if name in signature]
        is_set_in_the_body = (kind, name) == (dp.Cloud, "decay_after")
        if key.argument and key.default is not None and not is_set_in_the_body:
            assert arguments[0].default == key.default, name


FIXED = {"local_steps": 2}


class FixedByKeyword(dp.Scaffold):
    def __init__(self, params, network, lr=0.1, **options):
        super().__init__(params, network, lr, local_steps=2, **options)


class FixedOutOfSight(dp.Scaffold):
    def __init__(self, params, network, lr=0.1, **options):
        super().__init__(params, network, lr, **FIXED, **options)


class OwnDefault(dp.Scaffold):
    def __init__(self, params, network, lr=0.1, local_steps=2, **options):
        super().__init__(params, network, lr, local_steps=local_steps, **options)


class WithoutOptions(dp.Scaffold):
    def __init__(self, params, network, lr=0.1, seed=None):
        super().__init__(params, network, lr, seed=seed, **FIXED)


@pytest.mark.parametrize("kind", [FixedByKeyword, FixedOutOfSight, OwnDefault, WithoutOptions])
def test_a_constructor_may_fix_or_lack_an_inherited_argument(regression, kind):
    assert dp.make_optimizer(kind, objective_of(regression), rounds=2).releases_per_round == 2


@pytest.mark.parametrize(
    "given, options, adapt_first",
    [
        ({}, {}, False),
        ({}, {"has_budget": True}, None),
        ({"lr": 0.1}, {"has_budget": True}, False),
        ({}, {"has_budget": True, "has_step": True}, False),
        ({"adapt_first": False}, {"has_budget": True}, False),
        ({}, {"has_byzantine_agents": True}, None),
        ({"tolerates": 0}, {}, None),
        ({"robust": None}, {}, False),
    ],
)
def test_a_tuned_key_drops_its_default_only_where_it_will_be_chosen(given, options, adapt_first):
    options = {"has_budget": False, "has_byzantine_agents": False} | options
    assert with_key_defaults(dp.DGD, given, **options)["adapt_first"] is adapt_first


def test_admm_honours_a_subclasss_gradient(regression):
    class Centred(dp.ADMM):
        def loss_gradient(self, x, closure):
            return x - 3

    objective = dp.LinearObjective(dp.Records.split(dp.Network(nx.cycle_graph(4)), *regression))
    np.testing.assert_allclose(train(dp.make_optimizer(Centred, objective, rounds=80), objective, 80), 3, atol=1e-4)


def test_admm_honours_a_subclasss_minimise(regression):
    class Constant(dp.ADMM):
        def minimise(self, x, closure, linear, stiffness):
            return torch.full_like(x, 7.0)

    objective = objective_of(regression)
    assert (train(dp.make_optimizer(Constant, objective, rounds=2), objective, 2) == 7).all()


class Huber(dp.Loss):
    def value(self, margins, targets):
        return torch.nn.functional.huber_loss(margins, targets, reduction="none")


LEARNERS = [kind for kind in ALGORITHMS if kind.traits.solves == "learning"]


@pytest.mark.slow
@pytest.mark.parametrize(
    "kind, budget",
    [(kind, None) for kind in LEARNERS]
    + [(kind, dp.Budget(noise_multiplier=0.5)) for kind in LEARNERS if kind.traits.budget != "refused"],
)
def test_a_users_loss_trains_under_every_algorithm(kind, budget):
    features = np.random.default_rng(0).normal(size=(200, 2))
    weights = np.array([0.5, -0.25])
    records = dp.Records.split(dp.Network(nx.cycle_graph(4)), features, features @ weights)
    objective = dp.LinearObjective(records, Huber(), intercept=False)
    settings = {"inner_steps": 10} if kind is dp.DZOA else {}
    optimizer = dp.make_optimizer(kind, objective, rounds=25, budget=budget, seed=0, **settings)
    error = np.linalg.norm(train(optimizer, objective, 25).mean(0) - weights)
    assert error < np.linalg.norm(weights) / 2
