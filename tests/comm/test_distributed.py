"""Runs on several ranks give what one process gives, and all ranks refuse together."""

import json
import subprocess
from pathlib import Path

import numpy as np
import pytest
from helpers import finish, free_port, launch, solution, start_ranks, torchrun

import dptorch as dp
from dptorch.optim.registry import shipped_algorithms

pytestmark = pytest.mark.slow

SCRIPTS = Path(__file__).parents[1] / "scripts"
SPECIAL = {
    "admm": "algorithm=admm",
    "newton": "algorithm=newton problem=logistic topology=directed_ring rounds=3",
    "dzoa": "experiment=dzoa_paper agents=7 rounds=3",
    "cloud": "experiment=cloud_7 rounds=300",
    "dp_pgd": "experiment=ev_charging rounds=6",
}
TABLE = {a: SPECIAL.get(a, f"algorithm={a} privacy.epsilon=5") for a in shipped_algorithms()} | {
    "cancelling": "algorithm=dgd privacy.epsilon=2 privacy.noise=cancelling trials=2 algorithm.gossip_steps=2",
    "directed": "algorithm=push_pull topology=directed_ring algorithm.private_weights=true trials=2",
    "sampled": "algorithm=extra topology=star privacy.noise_multiplier=3 batch_size=5",
    "tiles": "algorithm=dgd problem=multinomial data=digits data.partition=dirichlet data.alpha=0.02 agents=30 "
    "privacy.epsilon=3 batch_size=9 reference=false rounds=3",
    "pairs": "privacy.epsilon=2 privacy.noise=cancelling privacy.coalition=3 problem=logistic trials=2",
    "schema": "data=diabetes data.schema=private data.categorical=[sex] privacy.epsilon=30",
    "faults": "algorithm=push_pull topology=directed_ring faults.loss=0.2 faults.delay=2 faults.sleep=0.2 trials=2",
    "edges": "algorithm=admm faults.loss=0.2 faults.links=0.2",
    "heard": "algorithm=dgd faults.loss=0.2 faults.delay=1 faults.leave=[0:9] privacy.epsilon=3 trials=2",
    "matching": "algorithm=diging topology.schedule=matching privacy.epsilon=3 privacy.noise=cancelling",
    "one_peer": "algorithm=aug_dgm topology.schedule=one_peer",
    "trace": "algorithm=diging topology.schedule=trace topology.path=trace.csv faults.sleep=0.1",
    **{name: f"algorithm=diging compression={name} trials=2" for name in ("top_k", "random_k", "sign", "qsgd")},
    "attacked": "algorithm=dgd topology=regular byzantine.agents=[3] byzantine.attack=alie algorithm.robust=clip",
    "robust": "algorithm=fedavg byzantine.agents=[6] algorithm.tolerates=1 algorithm.clients=5",
    "clients": "algorithm=scaffold algorithm.clients=3 faults.loss=0.2 privacy.epsilon=3 trials=2",
    "optimal": "data=diabetes rounds=null",
    "table": "algorithm=pdg_nds algorithm.per_coordinate=true data=diabetes topology=grid batch_size=9",
}
OF_THE_LAUNCH = ("guarantee", "adversary", "assumptions")


@pytest.mark.long
def test_one_two_and_three_processes_agree_for_every_algorithm(work):
    (work / "trace.csv").write_text("".join(f"{k % 2},{k},{(k + 1) % 7}\n" for k in range(7)))
    for processes in (1, 2, 3):
        lines = [
            f"agents=7 seed=5 rounds=20 log_every=10 {line} out={processes}/{name}" for name, line in TABLE.items()
        ]
        lines.append(f"compare algorithms=[dgd,fedavg] rounds=3 out={processes}/compare")
        result = launch([*torchrun(processes), str(SCRIPTS / "commands.py"), *lines])
        assert result.returncode == 0, result.stderr
        assert result.stdout.count("Output: ") == len(lines)
    for name in [*TABLE, "compare/dgd"]:
        folders = [work / str(processes) / name for processes in (1, 2, 3)]
        one, *others = (json.loads((folder / "summary.json").read_text()) for folder in folders)
        for folder, summary in zip(folders[1:], others, strict=True):
            np.testing.assert_allclose(solution(folder), solution(folders[0]), atol=1e-9, rtol=0, err_msg=name)
            expected = one["privacy"]
            if "noise=cancelling" in TABLE.get(name, ""):  # a process knows the noise of all the agents that it hosts
                assert "processes" in summary["privacy"]["adversary"], name
                expected = expected | {key: summary["privacy"][key] for key in OF_THE_LAUNCH}
            assert summary["privacy"] == expected, name
            assert summary["traffic"] == one["traffic"], name
            assert summary["metrics"] == pytest.approx(one["metrics"], rel=1e-6, abs=1e-12)
            assert len(list(folder.glob("events.*"))) == 1


@pytest.mark.long
def test_the_library_on_three_processes(work):
    result = launch([*torchrun(3), str(SCRIPTS / "library.py")])
    assert result.returncode == 0, result.stderr
    assert result.stdout.count("checked") == 3, result.stderr


def two_hosts(work, *lines):
    """Run each line under a torchrun of its own, in a folder of its own. Return each one's errors and status."""
    port = free_port()
    processes = []
    for node, line in enumerate(lines):
        (work / f"host{node}").mkdir(exist_ok=True)
        launcher = torchrun(1, "--nnodes=2", f"--node-rank={node}", "--master-addr=127.0.0.1", f"--master-port={port}")
        command = [*launcher, "-m", "dptorch", "run", *line.split()]
        processes.append(subprocess.Popen(command, cwd=work / f"host{node}", stderr=subprocess.PIPE, text=True))
    return [(process.communicate(timeout=200)[1], process.returncode) for process in processes]


def test_two_sites_that_keep_their_files_reach_the_pooled_optimum(work, regression):
    for site, rows in enumerate(np.split(np.column_stack(regression), [30])):
        (work / f"host{site}").mkdir()
        np.savetxt(work / f"host{site}/site_{site}.csv", rows, delimiter=",")
    line = "data.path=site_{agent}.csv data.scale=none data.test_fraction=0 agents=2 rounds=300 out=run"
    assert [status for _, status in two_hosts(work, line, line)] == [0, 0]
    for site in (0, 1):
        np.testing.assert_allclose(
            solution(work / f"host{site}/run"), dp.pooled_optimum(*regression, l1=0.01), atol=1e-7
        )
        assert [folder.name for folder in work.glob(f"host{site}/run/rank_*")] == [f"rank_{site}"]


@pytest.mark.parametrize(
    "first, second, words",
    [
        ("rounds=5", "rounds=6", "rounds is 5 on rank 0 and 6 on rank 1"),
        ("agents=1", "agents=1", "more ranks"),
        ("", "ronds=1", "ronds"),
    ],
)
def test_every_rank_refuses(work, first, second, words):
    ends = finish(start_ranks([f"-m dptorch run {line}" for line in (first, second)]))
    assert all(words in end.errors for end in ends), ends
    assert all(end.status == 2 for end in ends), ends
