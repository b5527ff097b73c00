"""What a faulty network charges, and where correlated noise is refused."""

import json

import networkx as nx
import numpy as np
import pytest
import torch
from helpers import train

import dptorch as dp


def private(regression, kind=dp.DGD, trials=1, settings=None, noise="independent", **conditions):
    network = dp.Network(nx.complete_graph(5), trials, **conditions)
    objective = dp.LinearObjective(dp.Records.split(network, *regression))
    optimizer = kind(objective.parameters(), network, 0.01, **settings or {})
    return optimizer, objective, dp.make_private(optimizer, objective, epsilon=1, rounds=200, noise=noise, seed=0)


def test_a_sleeper_pays_nothing(regression):
    optimizer, objective, mechanism = private(
        regression, faults=dp.Faults(sleep=lambda k, i: ((k + i) % 5 == 0) | (i == 4))
    )
    train(optimizer, objective, 200)
    assert [mechanism.ledger.epsilon(1e-5, agent) for agent in (None, 0, 4)] == pytest.approx(
        [0.885, 0.885, 0], abs=1e-3
    )


@pytest.mark.parametrize("kind, settings", [(dp.DGD, {}), (dp.Scaffold, {"clients": 3, "local_steps": 1})])
def test_each_agent_pays_for_its_busiest_trial_and_for_lost_messages(regression, kind, settings):
    optimizer, objective, mechanism = private(regression, kind, 3, settings, faults=dp.Faults(sleep=0.3, loss=0.3))
    released, release = [], mechanism.release
    mechanism.release = lambda *given, **more: released.append(release(*given, **more)) or released[-1]
    train(optimizer, objective, 50)
    counts = torch.stack(released).any(2).sum(0).view(5, 3).amax(1).tolist()
    assert [sum(mechanism.ledger.releases(agent).values()) for agent in range(5)] == counts
    assert max(counts) < 50


@pytest.mark.parametrize(
    "conditions", [{"faults": dp.Faults(links=0.5, schedule="matching")}, {"compression": dp.TopK(2)}]
)
def test_cancelling_noise_keeps_all_its_terms_where_the_mean_is_kept(regression, conditions):
    """The same noise as on a perfect network, so the first round leaves the same mean."""
    runs = [private(regression, settings={"adapt_first": True}, noise="cancelling", **own) for own in (conditions, {})]
    np.testing.assert_allclose(
        *(train(optimizer, objective, 1).mean(0) for optimizer, objective, _ in runs), atol=1e-12
    )
    assert runs[0][2].noise.description == runs[1][2].noise.description


@pytest.mark.slow
@pytest.mark.parametrize(
    "keys",
    [
        *("faults.sleep=0.1", "faults.loss=0.1 force=true", "faults.delay=1", "faults.leave=[1:3]"),
        *("byzantine.agents=[1]", "algorithm.robust=trim", "algorithm=fedavg algorithm.clients=3"),
        "algorithm=fedavg faults.links=0.1",
    ],
)
def test_cancelling_noise_is_refused_where_it_would_not_cancel(refused, keys):
    line = f"run algorithm=dgd topology=complete privacy.epsilon=1 privacy.noise=cancelling {keys}"
    assert "independent" in refused(line)


@pytest.mark.parametrize("change", [{"faults": dp.Faults(loss=0.2), "seed": 1}, {"faults": dp.Faults(loss=0.21)}, {}])
def test_a_state_refuses_other_faults(regression, change):
    with pytest.raises(dp.InputError, match="graph"):
        private(regression, **change)[0].load_state_dict(
            private(regression, faults=dp.Faults(loss=0.2))[0].state_dict()
        )


def test_a_state_refuses_a_rule_that_it_did_not_have(regression):
    plain, robust = (private(regression, settings={"adapt_first": True, "robust": rule})[0] for rule in (None, "trim"))
    with pytest.raises(dp.InputError, match="robust rule"):
        robust.load_state_dict(plain.state_dict())


@pytest.mark.slow
@pytest.mark.parametrize("undercharges", [False, True])
def test_the_audit_covers_a_faulty_network(run, monkeypatch, work, undercharges):
    from dptorch.cli.main import main
    from dptorch.privacy.accounting.ledger import Ledger

    if undercharges:
        record, calls = Ledger.record, iter(range(10**6))
        monkeypatch.setattr(
            Ledger, "record", lambda self, event, agents: record(self, event, agents if next(calls) == 0 else [])
        )
    line = "audit algorithm=dgd faults.sleep=0.2 faults.loss=0.2 privacy.epsilon=8 rounds=30 agents=3 seed=1 out=a"
    assert main(line.split()) == undercharges
    assert json.loads((work / "a/audit.json").read_text())["stated_epsilon"] < 8


def test_a_state_refuses_a_pattern_that_differs_late(regression):
    early, late = (private(regression, faults=dp.Faults(links=lambda k, j, i, at=at: k >= at))[0] for at in (150, 160))
    with pytest.raises(dp.InputError, match="patterns"):
        late.load_state_dict(early.state_dict())
