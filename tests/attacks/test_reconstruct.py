"""What each gradient leakage attack recovers, and what stops it."""

import json

import networkx as nx
import pytest
import torch

import dptorch as dp


@pytest.mark.slow
@pytest.mark.long
def test_the_demo_tells_the_truth(run):
    out = run("", command="leak")["out"]
    table = {(row["algorithm"], row["attack"]): row for row in json.loads((out / "leak.json").read_text())}
    errors = {pair: row["relative_error"] for pair, row in table.items()}
    assert max(errors[p] for p in [("diging", "first_message"), ("dgd", "invert"), ("extra", "invert")]) < 1e-8
    assert min(errors[a, attack] for a in ("pdg_ds", "pdg_nds") for attack in ("first_message", "invert")) > 0.1
    assert table["pdg_ds", "direction"]["cosine"] > 0.999
    assert max(errors["push_pull", "net_flow"], errors["pdg_nds", "net_flow"]) < 1e-4
    certified = [row for (algorithm, _), row in table.items() if "certified" in algorithm]
    assert certified
    assert all(row["relative_error"] > 0.9 for row in certified)
    assert all(abs(row["cosine"]) < 0.4 for row in certified)
    assert (out / "leak.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_private_weights_do_not_stop_net_flow_for_two_curious_neighbours(run):
    out = run("algorithms=[push_pull] algorithm.private_weights=true curious=[1,3]", command="leak")["out"]
    (flow,) = [row for row in json.loads((out / "leak.json").read_text()) if row["attack"] == "net_flow"]
    assert flow["adversary"] == "agent"
    assert flow["relative_error"] < 1e-4


@pytest.mark.slow
def test_per_coordinate_weights_blunt_the_direction_attack(run):
    out = run("algorithms=[pdg_ds] algorithm.per_coordinate=true rounds=5", command="leak")["out"]
    (found,) = [row for row in json.loads((out / "leak.json").read_text()) if row["attack"] == "direction"]
    assert found["cosine"] < 0.6


@pytest.mark.parametrize("kind", [dp.PDGDS, dp.PDGNDS])
def test_a_rescaled_gradient_with_an_inversely_rescaled_step_gives_the_same_messages(kind):
    def messages(scale):
        network = dp.Network(nx.cycle_graph(4))
        x = torch.ones(4, 3).double()
        optimizer = kind([x], network, 0.05, seed=0)
        recorder = network.register_hook(dp.Recorder())
        optimizer.param_groups[0]["lr"] = 0.05 / scale
        for _ in range(10):
            x.grad = scale * (x - torch.arange(12.0).view(4, 3))
            optimizer.step()
        return torch.cat([batch.contents() for batch in recorder.view])

    one_agent_rescaled = torch.tensor([[7.0], [1.0], [1.0], [1.0]]).double()
    torch.testing.assert_close(messages(one_agent_rescaled), messages(1.0), atol=1e-12, rtol=0)
