"""A class's own file is all that a run, a budget and a Python user need to know of it."""

import ast
import copy
import json
import pickle
from pathlib import Path

import networkx as nx
import numpy as np
import pytest
import torch
from helpers import ALGORITHMS, solution, train

import dptorch as dp
from dptorch.optim.registry import shipped_algorithms

OWN = """
import dptorch as dp

class Repeating(dp.AgentOptimizer):
    traits = dp.Traits(releases="repeats", caveat="Mind the momentum.")
    config_keys = {
        "momentum": dp.Key(float, "Share of the last step that is kept", 0.5, least=0, below=1),
        "repeats": dp.Key(int, "Gradients in a round", 2, least=1),
    }

    def __init__(self, params, network, lr=0.1, *, momentum=0.5, repeats=2, note: str = "", **options):
        super().__init__(params, network, lr, **options)
        self.momentum, self.releases_per_round = momentum, repeats

    @classmethod
    def stable_step(cls, topology, settings):
        return 0.04 * (1 - settings["momentum"])

    def update(self, x, closure):
        gradient = sum(self.subgradient(x, closure) for _ in range(self.releases_per_round)) / self.releases_per_round
        velocity = self.memory["v"] = self.momentum * self.memory.get("v", 0) + gradient
        return self.network.mix(x=x)[0] - self.step_size() * velocity

class Silent(dp.DGD):
    def __init__(self, params, network, lr=0.1, **options):
        super().__init__(params, network, lr, adapt_first=True, **options)
        self.releases_per_round = 3

class Central(dp.AgentOptimizer):
    uses_graph = False

    def update(self, x, closure):
        return self.network.average("x", x - self.step_size() * self.subgradient(x, closure))
"""


@pytest.fixture
def own(work):
    (work / "own_algorithm.py").write_text(OWN)
    (work / "conf/algorithm").mkdir(parents=True)
    (work / "conf/algorithm/repeating.yaml").write_text("name: repeating\n_target_: own_algorithm.Repeating\n")
    (work / "ones.csv").write_text("x,y\n" + "1,1\n-1,2\n" * 10)
    return "--config-dir conf"


@pytest.mark.slow
def test_a_new_algorithm_is_one_python_file_and_one_yaml_file(run, refused, own, capsys):
    line = f"{own} algorithm=repeating data.path=ones.csv data.test_fraction=0 problem.intercept=false rounds=3"
    assert [run(f"{line} algorithm.momentum={m}")["chosen"] for m in (0.5, 0.75)] == [{"lr": 0.02}, {"lr": 0.01}]
    assert "Mind the momentum" in capsys.readouterr().out
    assert "below 1" in refused(f"run {line} algorithm.momentum=1")
    assert "average, momentum, repeats, note" in refused(f"run {line} algorithm.rho=1")
    assert run(f"{line} privacy.epsilon=1 algorithm.note=a")["privacy"]["epsilon"] == pytest.approx(1)
    counted = run(f"{own} algorithm=repeating algorithm.repeats=4 rounds=5 privacy.epsilon=1", command="budget")
    assert json.loads((counted["out"] / "budget.json").read_text())["releases"] == 20
    compared = run(f"{own} algorithms=[dgd,repeating] algorithm.momentum=0.1 rounds=2", command="compare")
    assert "momentum: 0.1" in (compared["out"] / "repeating/config.yaml").read_text()
    audited = run(f"{own} algorithm=repeating rounds=2 privacy.epsilon=2 audit.runs=200 seed=0", command="audit")
    assert json.loads((audited["out"] / "audit.json").read_text())["verdict"] == "consistent"
    assert "audit" in dp.check_algorithm(__import__("own_algorithm").Repeating)


def test_a_class_that_declares_nothing_runs_but_is_not_trusted_to_count(run, refused, own):
    assert run("algorithm._target_=own_algorithm.Silent rounds=2")["chosen"].keys() == {"lr"}
    assert "spectral_gap" not in run("algorithm._target_=own_algorithm.Central rounds=2")
    assert "cannot count the releases" in refused("budget algorithm._target_=own_algorithm.Silent privacy.epsilon=1")


@pytest.mark.parametrize(
    "line, releases",
    [
        ("fedavg algorithm.local_steps=5", 50),
        ("fedavg algorithm.args.local_steps=5", 50),
        ("dp_dzoa algorithm.inner_steps=2", 20),
    ],
)
def test_a_budget_counts_the_declared_releases(run, line, releases):
    out = run(f"algorithm={line} privacy.epsilon=1 rounds=10", command="budget")["out"]
    assert json.loads((out / "budget.json").read_text())["releases"] == releases


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", [name for name, kind in shipped_algorithms().items() if kind.traits.solves == "learning"]
)
@pytest.mark.parametrize("epsilon", [None, 2.0])
def test_python_gets_the_defaults_of_a_run(run, work, regression, name, epsilon):
    kind, owners = shipped_algorithms()[name], np.arange(83) % 5
    epsilon = None if kind.traits.budget == "refused" else epsilon
    np.savetxt("t.csv", np.column_stack([owners, *regression]), delimiter=",")
    line = "data.path=t.csv data.partition_column=0 data.scale=none data.test_fraction=0 rounds=4 seed=1"
    summary = run(f"algorithm={name} {line} privacy.epsilon={epsilon or 'null'}")
    objective = dp.LinearObjective(dp.Records.split(dp.Network(nx.cycle_graph(5)), *regression, owners), l1=0.01)
    optimizer = dp.make_optimizer(kind, objective, rounds=4, budget=epsilon and dp.Budget(epsilon), seed=1)
    assert optimizer.chosen == summary["chosen"]
    found = train(optimizer, objective, 4).mean(0)
    if optimizer.mechanism is None:
        np.testing.assert_allclose(found, solution(summary["out"]), atol=1e-6)
    else:
        assert optimizer.mechanism.ledger.epsilon(1e-5) == summary["privacy"]["epsilon"]


def test_no_code_outside_optim_compares_an_algorithms_name():
    names, package = set(shipped_algorithms()) - {"cloud"}, Path(dp.__file__).parent  # cloud is a family too
    for file in set(package.rglob("*.py")) - set(package.glob("optim/**/*.py")):
        tests = (
            node for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))) if isinstance(node, ast.Compare)
        )
        constants = {part.value for test in tests for part in ast.walk(test) if isinstance(part, ast.Constant)}
        assert not constants & names, file


def learning_pair(kind, regression, budget=None):
    objective = dp.LinearObjective(dp.Records.split(dp.Network(nx.cycle_graph(4)), *regression), l1=0.01)
    return dp.make_optimizer(kind, objective, rounds=4, budget=budget), objective


COPIES = [copy.deepcopy, lambda value: pickle.loads(pickle.dumps(value))]


@pytest.mark.parametrize("duplicate", COPIES)
@pytest.mark.parametrize("kind", [kind for kind in ALGORITHMS if kind.traits.solves == "learning"])
def test_a_copy_goes_on_as_the_original_does(regression, kind, duplicate):
    optimizer, objective = learning_pair(kind, regression)
    torch.optim.lr_scheduler.StepLR(optimizer, 100)
    optimizer.register_step_post_hook(lambda *_: None)
    before = train(optimizer, objective, 2).copy()
    twin, its_objective = duplicate((optimizer, objective))
    found = train(twin, its_objective, 2)
    assert np.array_equal(optimizer.solution, before)
    assert torch.equal(its_objective.weight, twin.flat())
    assert np.array_equal(found, train(optimizer, objective, 2))


@pytest.mark.parametrize("duplicate", [copy.copy, *COPIES])
def test_a_private_optimizer_refuses_to_be_copied(regression, duplicate):
    with pytest.raises(dp.InputError, match="state_dict"):
        duplicate(learning_pair(dp.DGD, regression, dp.Budget(1.0))[0])
