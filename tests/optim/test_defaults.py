"""One hook gives an algorithm's defaults, and the hooks of earlier versions still do."""

import networkx as nx
import numpy as np
import pytest
import torch

import dptorch as dp
from dptorch.autotune.rounds import default_rounds
from dptorch.problems.losses import LOSSES

BUDGET = dp.Budget(noise_multiplier=5.0)


def make(kind, problem="linear", budget=None, **settings):
    """Return an optimizer on records whose every row is ±1, so that a linear model's curvature is 1."""
    network = dp.Network(nx.cycle_graph(4))
    features = np.tile([[1.0], [-1.0]], (20, 1))
    if problem == "linear":
        objective = dp.LinearObjective(dp.Records.split(network, features, features[:, 0]), intercept=False)
    else:
        records = dp.Records.split(network, features.astype("float32"), (features[:, 0] > 0).astype(int))
        objective = dp.ModuleObjective(records, torch.nn.Linear(1, 2), torch.nn.functional.cross_entropy)
    return dp.make_optimizer(kind, objective, rounds=10, budget=budget, seed=0, **settings)


def answering(**answer):
    class Answering(dp.AgentOptimizer):
        @classmethod
        def choose_defaults(cls, situation):
            return dp.Defaults(**answer)

    return Answering


class Stable(dp.AgentOptimizer):
    @classmethod
    def stable_step(cls, topology, settings):
        return 0.02


def test_the_stable_step_is_in_units_of_the_curvature():
    assert make(answering(stable_step=0.02)).chosen == {"lr": 0.02}


@pytest.mark.parametrize("budget", [None, BUDGET])
@pytest.mark.parametrize("problem", ["linear", "module"])
def test_the_earlier_hook_chooses_the_same(problem, budget):
    assert make(Stable, problem, budget).chosen == make(answering(stable_step=0.02), problem, budget).chosen


@pytest.mark.parametrize("budget", [None, BUDGET])
def test_settings_win_over_the_rules_and_lose_to_the_user(budget):
    kind = answering(settings={"lr": 0.123, "average": 0.2})
    assert make(kind, budget=budget).chosen == {"lr": 0.123, "average": 0.2}
    assert make(kind, budget=budget, average=0.7).chosen == {"lr": 0.123}


def test_from_step_converts_the_step():
    assert make(answering(stable_step=0.02, from_step=lambda step: {"lr": 3 * step})).chosen == {"lr": 0.06}


@pytest.mark.parametrize("problem", ["linear", "module"])
def test_a_declared_clipping_norm_yields_to_the_budgets(problem):
    assert make(answering(clip=0.3), problem, BUDGET).mechanism.clip == 0.3
    assert make(answering(clip=0.3), problem, dp.Budget(noise_multiplier=5.0, clip=2.0)).mechanism.clip == 2.0


def test_after_construction_gets_the_optimizer_and_the_choices():
    def note(optimizer, situation):
        optimizer.noted = situation.settings["lr"]

    assert make(answering(stable_step=0.02, after_construction=note)).noted == 0.02


def test_a_hook_that_returns_something_else_is_refused():
    class Careless(dp.AgentOptimizer):
        @classmethod
        def choose_defaults(cls, situation):
            return {"lr": 0.1}

    with pytest.raises(dp.InputError, match=r"must return a dptorch\.Defaults"):
        make(Careless)


@pytest.mark.parametrize("uses_momentum, lr", [(False, 0.02), (True, 3e-3)])
def test_a_key_called_adam_changes_the_step_only_if_that_is_declared(uses_momentum, lr):
    class Named(answering(stable_step=0.02, uses_momentum=uses_momentum)):
        def __init__(self, params, network, lr=0.1, *, adam=False, **options):
            super().__init__(params, network, lr, **options)

    assert make(Named, adam=True).chosen == {"lr": lr}


def test_an_argument_called_start_spread_reaches_the_constructor():
    class Named(dp.AgentOptimizer):
        def __init__(self, params, network, lr=0.1, *, start_spread=0.0, **options):
            super().__init__(params, network, lr, **options)
            self.start_spread = start_spread

    optimizer = make(Named, start_spread=2.0)
    assert optimizer.start_spread == 2.0
    assert not optimizer.flat().any()


def test_the_rounds_of_a_private_run_follow_the_class_and_the_loss():
    class Brief(dp.DGD):
        traits = dp.Traits(private_rounds=7)

    class Longer(dp.DPNewton):
        @classmethod
        def usual_rounds(cls, loss):
            return super().usual_rounds(loss) + 1

    class Cubic(dp.Loss):
        def value(self, margins, targets):
            return (margins - targets).abs() ** 3

    assert default_rounds(dp.DGD, None) == 200
    assert default_rounds(Brief, None) == 7
    assert [default_rounds(dp.DPNewton, LOSSES[name]) for name in ("squared", "logistic")] == [20, 40]
    assert default_rounds(Longer, Cubic()) == 21


def test_earlier_hooks_reach_a_shipped_parent_through_super():
    class Halved(dp.EXTRA):
        @classmethod
        def stable_step(cls, topology, settings):
            return super().stable_step(topology, settings) / 2

    class Tripled(dp.DPADMM):
        @classmethod
        def settings_for(cls, step, situation):
            settings = super().settings_for(step, situation)
            return settings | {"rho": 3 * settings["rho"]}

    assert make(Halved).chosen["lr"] == pytest.approx(make(dp.EXTRA).chosen["lr"] / 2)
    assert make(Tripled, budget=BUDGET).chosen["rho"] == 3 * make(dp.DPADMM, budget=BUDGET).chosen["rho"]


def test_an_earlier_tuning_hook_finds_the_names_that_it_used():
    from dptorch.optim.tuning import RULES, Tuning

    class ByHand(dp.DGD):
        @classmethod
        def tuning(cls, signal, situation, clip):
            clip, row_norm = signal.clip(RULES[signal.loss], signal.squared_norm**0.5)
            return Tuning(clip, row_norm, {"lr": 0.01})

    assert make(ByHand, budget=BUDGET).mechanism.clip == make(dp.DGD, budget=BUDGET).mechanism.clip
