"""Imperfect networks on the command line."""

import numpy as np
import pytest
from helpers import read_rows, solution

import dptorch as dp

OWN = """
import dptorch as dp

def outage(every=3):
    return dp.Faults(links=lambda k, senders, recipients: (k + senders + recipients) % every == 0)

class Half(dp.Compressor):
    def encode(self, values, draws):
        return values.half()

    def decode(self, encoded, like, draws):
        return encoded.to(like)
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    "keys",
    [
        "faults.loss=0.2 faults.delay=1 faults.sleep=0.1",
        "algorithm=diging topology.schedule=trace topology.path=trace.csv",
        "algorithm=aug_dgm faults._target_=own_network.outage faults.args.every=4 faults.join=[2:10]",
        "algorithm=diging compression._target_=own_network.Half",
        "algorithm=scaffold algorithm.clients=2 faults.loss=0.1",
    ],
)
def test_a_default_run_reaches_the_optimum(run, work, keys):
    (work / "own_network.py").write_text(OWN)
    (work / "trace.csv").write_text("round,from,to\n1,0,1\n1,2,3\n2,1,2\n2,3,4\n4,4,0\n")
    summary = run(f"problem=ridge {keys}")
    assert summary["converged"]
    assert summary["metrics"]["normalized_error"] < 1e-6


@pytest.mark.slow
def test_metrics_and_model_are_of_the_honest_agents(run, work, regression):
    owners, (features, targets) = np.arange(80) % 5, (side[:80] for side in regression)
    np.savetxt("t.csv", np.column_stack([owners, features, targets + 100 * (owners == 4)]), delimiter=",")
    line = "problem=ridge data.path=t.csv data.partition_column=0 data.scale=none data.test_fraction=0 rounds=600"
    optimum = dp.pooled_optimum(features[owners < 4], targets[owners < 4], l2=0.01)
    left = run(f"{line} algorithm=aug_dgm faults.leave=[4:5]")
    np.testing.assert_allclose(solution(left["out"]), optimum, atol=1e-6)
    attacked = run(f"{line} topology=complete byzantine.agents=[4] byzantine.attack=huge algorithm.robust=trim")
    assert left["metrics"]["normalized_error"] < 1e-10
    assert attacked["metrics"]["normalized_error"] < 0.1


@pytest.mark.slow
@pytest.mark.parametrize(
    "line, words",
    [
        ("run algorithm=extra faults.loss=0.1", "Use admm, dgd"),
        ("run algorithm=newton faults.links=0.1 force=true", "all its messages"),
        ("run experiment=cloud_7 faults.loss=0.1", "does not survive"),
        ("run algorithm=fedavg compression=sign force=true", "does not survive"),
        ("run algorithm=dgd compression=sign faults.links=0.1", "copies would part"),
        ("run algorithm=dgd compression=sign compression.keep=3", "keep"),
        ("run algorithm=dgd compression.keep=3", "Choose a compression"),
        ("run algorithm=dgd algorithm.chebyshev=true faults.links=0.1", "perfect network"),
        ("run byzantine.agents=[1] algorithm.robust=trim", "at least 3 neighbours"),
        ("run byzantine.agents=[5]", "no agent 5"),
        ("run algorithm=dgd faults.leave=[0:5,2:5]", "falls apart"),
        ("run algorithm=dgd faults.leave=[0]", "AGENT:ROUND"),
        ("run algorithm=fedavg algorithm.clients=6", "clients must be"),
        ("run algorithm=dgd topology.schedule=trace", "topology.path"),
        ("leak faults.loss=0.1", "perfect network"),
        ("compare algorithms=[dgd] against=faults.los values=[0]", "faults.loss"),
    ],
)
def test_refusals(refused, line, words):
    assert words in refused(line)


@pytest.mark.parametrize("kind", ["extra", "pdg_nds", "dp_dzoa", "exact_diffusion"])
def test_force_runs_it_with_a_warning(run, capsys, kind):
    assert run(f"algorithm={kind} faults.loss=0.2 force=true rounds=20")["converged"] is False
    assert "does not survive lost messages" in capsys.readouterr().out


@pytest.mark.slow
def test_compare_against_a_key_and_against_bytes(run, capsys):
    out = run("algorithms=[admm,push_pull] against=faults.loss values=[0,0.3] trials=3 rounds=30", command="compare")[
        "out"
    ]
    header, *rows = read_rows(out / "compare.csv")
    errors, spreads = (
        {row[0]: float(row[header.index(name)]) for row in rows}
        for name in ("normalized_error", "normalized_error_std")
    )
    assert errors["loss_0.3/admm"] > errors["loss_0/admm"]
    assert min(spreads.values()) > 0
    output = capsys.readouterr().out
    assert "±" in output
    assert max(map(len, output.splitlines())) <= 100
    out = run("algorithms=[diging,diging@sign] diging@sign:compression=sign against=bytes rounds=9", command="compare")[
        "out"
    ]
    plain, signs = (
        int(row[read_rows(out / "compare.csv")[0].index("bytes")]) for row in read_rows(out / "compare.csv")[1:]
    )
    assert plain * 10 == signs * 88
    assert (out / "compare.png").exists()
