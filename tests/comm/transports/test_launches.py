"""Launches that go wrong, and those of several hosts."""

import json
import os
import re
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest
from helpers import finish, free_port, launch, start_ranks, torchrun, wait_for_round, workers

import dptorch as dp
from dptorch.comm.transports import addresses

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parents[3]
RUN = "-m dptorch run reference=false"


def test_a_launch_that_looks_like_the_last_does_not_overwrite_it(work):
    """As in a container: the same host, parent and run id."""
    command = [sys.executable, *f"{RUN} algorithm=dgd privacy.epsilon=1 rounds=3 out=a".split()]
    environment = os.environ | {"TORCHELASTIC_RUN_ID": "none"}
    assert launch(command, env=environment).returncode == 0
    before = (work / "a/solution.csv").read_bytes()
    assert "already holds a run" in launch(command, env=environment).stderr
    assert (work / "a/solution.csv").read_bytes() == before


@pytest.mark.long
def test_sites_keep_their_agents_and_survive_a_kill_under_c10d(work):
    """That rendezvous numbers the hosts as it likes, and their restart counts drift apart."""
    line = f"{RUN} algorithm=dgd agents=2 privacy.epsilon=1 seed=1 rounds=600 checkpoint_every=50 log_every=100".split()
    options = f"--nnodes=2 --rdzv-backend=c10d --rdzv-endpoint=127.0.0.1:{free_port()} --local-addr=127.0.0.1"
    launcher = torchrun(1, *options.split(), "--max-restarts=3", "--rdzv-conf=last_call_timeout=1")
    hosts = [
        subprocess.Popen([*launcher, *line, f"site={site}", f"out=site{site}"], stdout=-1, stderr=-1, text=True)
        for site in (1, 0)
    ]
    wait_for_round("site1", 100, hosts[0])
    os.kill(workers(hosts[0])[0], signal.SIGKILL)
    ends = finish(hosts)
    assert all(end.status == 0 for end in ends), ends
    assert all("resuming after round" in end.output for end in ends), ends
    assert {file.name[:5] for file in work.glob("site1/checkpoints/*")} == {"rank1"}
    assert [end.status for end in finish(start_ranks([" ".join([*line, "out=whole"])] * 2))] == [0, 0]
    assert (work / "site0/solution.csv").read_bytes() == (work / "whole/solution.csv").read_bytes()


def test_two_hosts_cannot_be_one_site(work):
    ends = finish(start_ranks([f"{RUN} site=1"] * 2))
    assert all(end.status == 2 for end in ends), ends
    assert all("sites 1, 1" in end.errors for end in ends), ends


def test_a_name_that_resolves_to_loopback_is_not_advertised(work):
    """In a network namespace of its own, with one other interface."""
    script = (
        "import socket; socket.gethostname = lambda: 'localhost'; from dptorch.comm.transports.addresses import *; "
    )
    script += "print(better_interface(['127.0.1.1', None, '10.9.0.2']), better_interface(['127.0.0.1']))"
    set_up = "ip link add own type veth peer name far && ip addr add 10.9.0.1/24 dev own && ip link set own up"
    if not (shutil.which("unshare") and launch(["unshare", "-rn", "sh", "-c", set_up]).returncode == 0):
        pytest.skip("no network namespace can be made here")
    result = launch(["unshare", "-rn", "sh", "-c", f'{set_up} && "$0" -c "$1"', sys.executable, script])
    assert result.stdout.split() == ["own", "None"], result.stderr
    assert addresses.address_towards("localhost") is None


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGHUP])
def test_slow_rounds_are_saved_within_seconds_of_a_signal(work, number):
    (work / "slow.py").write_text(
        "import time, dptorch\n"
        "class Slow(dptorch.DGD):\n"
        "    def update(self, x, closure):\n"
        "        time.sleep(1)\n"
        "        return super().update(x, closure)\n"
    )
    ranks = start_ranks([f"{RUN} algorithm._target_=slow.Slow rounds=100000 out=a"] * 2)
    while not (work / "a/.started").exists():
        assert ranks[0].poll() is None
        time.sleep(0.05)
    time.sleep(1.5)
    ranks[1].send_signal(number)
    assert [end.status for end in finish(ranks)] == [128 + number] * 2
    assert 1 <= max(int(file.stem[-9:]) for file in work.glob("a/checkpoints/rank0*.pt")) <= 8


def test_a_refused_start_blocks_no_retry_and_every_site_is_told(work):
    (work / "out1").mkdir()
    (work / "out1/notes.txt").touch()
    lines = [f"{RUN} experiment=cloud_7 rounds=5 timeout=2 out=out{rank}" for rank in (0, 1)]
    assert [end.status for end in finish(start_ranks(lines))] == [2, 2]
    (work / "out1/notes.txt").unlink()
    ends = finish(start_ranks(lines, pause=4))
    assert [end.status for end in ends] == [0, 0], ends
    assert "waiting for" in ends[0].errors, ends
    assert len({re.search("Guarantee: .*", end.output)[0] for end in ends}) == 1
    assert "Output: out1" in ends[1].output
    assert "encrypted" in json.loads((work / "out0/summary.json").read_text())["privacy"]["assumptions"][0]


@pytest.mark.long
def test_the_study_runs_as_it_is_written(work):
    page = (ROOT / "docs/study.md").read_text(encoding="utf-8")
    port = free_port()
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    folders = [work / f"hospital{site}" for site in range(3)]
    for folder in folders:
        folder.mkdir()
        shutil.copy(ROOT / "recipes/hospitals.py", folder)
    for lead, block in re.findall(r"(At [^\n]*):\n\n```sh\n(.*?)```", page, re.S):
        command = ["bash", "-ec", block.replace("29500", str(port))]
        ends = finish(
            [
                subprocess.Popen(command, cwd=folders[site], env=os.environ | own, stdout=-1, stderr=-1, text=True)
                for site in (range(3) if "every site" in lead else [0])
                for own in [{"PATH": path, "SITE": str(site), "HOST_0": "127.0.0.1"}]
            ]
        )
        assert all(end.status == 0 for end in ends), ends
        if "torchrun" in block:
            assert all(re.search("```text\n(.*)", page)[1] in end.output for end in ends)
        for file in [*work.glob("*/schema.json"), *work.glob("*/tls/*.crt")]:  # what the sites send one another
            for copy in (folder.joinpath(*file.relative_to(work).parts[1:]) for folder in folders):
                copy.write_bytes(file.read_bytes())
    assert len({(folder / "runs/study/release/model.pt").read_bytes() for folder in folders}) == 1
    release = dp.load(folders[0] / "runs/study/release")
    for name, truth in {"I(age / 10)": 0.7, "I(pressure / 10)": 0.3, "smoker=current": 1.2, "smoker=former": 0}.items():
        assert abs(release.coefficients[name] - truth) < 5 * release.coefficients.statistics[name]["std_error"] < 0.7
    assert release.noisy_metrics["test_accuracy"]["value"] == pytest.approx(0.7, abs=0.05)
    assert len((folders[0] / "predictions.csv").read_text().splitlines()) == 101


def test_cancelling_noise_between_hosts_assumes_their_links(work):
    ends = finish(start_ranks([f"{RUN} privacy.epsilon=1 privacy.noise=cancelling out=a"] * 2))
    assert [end.status for end in ends] == [0, 0]
    privacy = json.loads((work / "a/summary.json").read_text())["privacy"]
    assert privacy["guarantee"] == "conditional"
    assert "authenticated" in privacy["assumptions"][0]


def test_a_plain_srun_is_refused(refused, run, monkeypatch):
    monkeypatch.setenv("SLURM_NTASKS", "4")
    run("rounds=1")  # a batch script's own process
    monkeypatch.setenv("SLURM_STEP_ID", "0")
    assert "torchrun" in refused("run")


def test_a_device_that_cannot_serve_gets_a_message(refused, work):
    assert "float64" in refused("run device=mps")
    ends = finish(start_ranks([f"{RUN} device=cuda", RUN], CUDA_VISIBLE_DEVICES=""))
    assert all(end.status == 2 for end in ends), ends
    assert all("device=cuda is not available" in end.errors for end in ends), ends


@pytest.mark.long
def test_a_peer_cannot_make_a_site_replay_its_noise_on_other_values(work):
    for site in (0, 1):
        (work / f"site{site}.csv").write_text("x,y\n" + f"1,{site}\n2,5\n" * 5)
    (work / "s.json").write_text('{"target": {"name": "y"}, "columns": [{"name": "x"}]}')
    keys = "algorithm=fedavg agents=2 data.path=site{agent}.csv data.schema=s.json privacy.epsilon=1 rounds=5 out=a"

    def replay(first):
        for file in work.glob("a/checkpoints/*5.pt"):
            file.unlink()
        return finish(start_ranks([f"{first} {keys} resume=true", f"{RUN} {keys} resume=true"]))

    for _ in range(2):
        assert all("Guarantee: certified" in end.output for end in replay(RUN))
    _, honest_site = replay(f"{ROOT}/tests/scripts/liar.py 2 run reference=false")
    assert "In round 2, a site sent something other" in honest_site.errors
