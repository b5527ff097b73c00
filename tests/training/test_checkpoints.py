import json
import os
import random
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import curve, launch, solution, torchrun, wait_for_round, workers

PRIVATE = "algorithm=pdg_nds privacy.epsilon=1 privacy.noise=cancelling rounds=30 checkpoint_every=10"
LONG = "algorithm=pdg_nds privacy.epsilon=1 agents=4 rounds=500 checkpoint_every=20 seed=3 reference=false log_every=50"
PYTHON = [sys.executable]


def start(launcher, line):
    command = [*launcher, "-m", "dptorch", "run", *line.split()]
    return subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)


def assert_same_run(first, second):
    assert (first / "solution.csv").read_bytes() == (second / "solution.csv").read_bytes()
    summaries = [json.loads((folder / "summary.json").read_text()) for folder in (first, second)]
    assert all(summaries[0][part] == summaries[1][part] for part in ("privacy", "metrics", "traffic"))
    assert curve(first, "metrics/objective") == curve(second, "metrics/objective")


@pytest.mark.slow
@pytest.mark.parametrize("launcher", [PYTHON, torchrun(2)], ids=["simulated", "torchrun"])
@pytest.mark.long
def test_a_run_killed_again_and_again_ends_bit_for_bit(run, work, launcher):
    rounds = 1500 if launcher == PYTHON else 700  # it must outlast each kill
    line = f"{LONG} algorithm=dgd faults.loss=0.2 faults.delay=1 faults.sleep=0.2 rounds={rounds}"
    if launcher == PYTHON:
        run(f"{line} out=whole")
    else:
        assert start(launcher, f"{line} out=whole").wait(200) == 0
    chance = random.Random(0)
    for round_, number in [(0, signal.SIGKILL), (100, signal.SIGTERM), (240, signal.SIGKILL)]:
        process = start(launcher, f"{line} out=broken resume=true")
        wait_for_round("broken", round_, process)
        time.sleep(chance.random() / 20)
        os.kill(chance.choice(workers(process)) if launcher != PYTHON else process.pid, number)
        assert process.wait(100) != 0
        assert not (work / "broken/summary.json").exists()
    assert start(launcher, "out=broken resume=true").wait(200) == 0
    assert_same_run(work / "whole", work / "broken")


@pytest.mark.slow
@pytest.mark.long
def test_torchrun_restarts_by_itself(run, work):
    process = start([*torchrun(2), "--max-restarts=1"], f"{LONG} out=restarted")
    wait_for_round("restarted", 100, process)
    os.kill(workers(process)[0], signal.SIGKILL)
    assert "resuming after round" in process.communicate(timeout=200)[0]
    assert process.returncode == 0
    np.testing.assert_allclose(solution(work / "restarted"), solution(run(LONG)["out"]), atol=1e-9)


@pytest.mark.slow
def test_a_frozen_rank_is_named(work):
    process = start(torchrun(2), "algorithm=dgd rounds=10000000 checkpoint_every=50 timeout=3 reference=false out=a")
    wait_for_round("a", 50, process)
    frozen, other = workers(process)
    os.kill(frozen, signal.SIGSTOP)
    deadline = time.monotonic() + 100
    while Path(f"/proc/{other}").exists() and time.monotonic() < deadline:
        time.sleep(0.05)
    os.kill(frozen, signal.SIGKILL)  # torchrun would wait 30 seconds to do this
    errors = process.communicate(timeout=100)[1]
    assert process.returncode != 0
    assert "waited for rank" in errors
    assert "had no answer in 3 s" in errors


@pytest.mark.slow
def test_ctrl_c_leaves_a_run_that_resumes(run, work):
    process = start(PYTHON, "algorithm=dgd rounds=10000000 out=a")
    wait_for_round("a", 0, process)
    process.send_signal(signal.SIGINT)
    assert "resume=true" in process.communicate(timeout=60)[1]
    assert process.returncode == 130
    done = max(int(file.stem[-9:]) for file in work.glob("a/checkpoints/*.pt"))
    assert run(f"resume=true out=a rounds={done + 5}")["traffic"]["messages"] == 10 * (done + 5)


@pytest.mark.slow
@pytest.mark.parametrize(
    "line",
    [
        PRIVATE,
        f"{PRIVATE} algorithm=push_pull privacy.noise=independent faults.loss=0.2 faults.delay=2 faults.sleep=0.2",
        f"{PRIVATE} algorithm=diging compression=qsgd",
        "problem=mlp algorithm=dgd batch_size=4 rounds=30 checkpoint_every=10",
        "experiment=cloud_7 algorithm.variant=tight rounds=30 checkpoint_every=10",
        "experiment=ev_charging checkpoint_every=2",
    ],
)
def test_a_torn_checkpoint_falls_back_and_replays_the_same_unseeded_noise(run, work, capsys, line):
    before = solution(run(f"{line} out=a")["out"])
    files = sorted(work.glob("a/checkpoints/*.pt"))
    assert all(
        file.stat().st_mode & 0o077 == 0 and torch.load(file, weights_only=True)["format"] == 1 for file in files
    )
    files[-1].write_bytes(files[-1].read_bytes()[:500])
    assert np.array_equal(solution(run("resume=true out=a")["out"]), before)
    assert "is damaged" in capsys.readouterr().out


@pytest.mark.slow
@pytest.mark.parametrize("change", ["algorithm.lr=0.01", "rounds=40", "privacy.clip=2", "seed=1", "problem.l1=0.5"])
def test_a_private_run_refuses_any_change(run, refused, change):
    run(f"{PRIVATE} out=a")
    assert f"{change.split('=')[0]} was" in refused(f"run {PRIVATE} out=a resume=true {change}")


@pytest.mark.slow
def test_other_data_is_refused_and_a_longer_plain_run_is_not(run, refused, work, regression):
    np.savetxt("t.csv", np.column_stack(regression))
    line = "algorithm=extra data.path=t.csv rounds"
    run(f"{line}=10 out=a")
    assert np.array_equal(solution(run(f"{line}=20 out=a resume=true")["out"]), solution(run(f"{line}=20")["out"]))
    np.savetxt("t.csv", np.column_stack(regression)[::-1])
    assert "the data is not the same" in refused("run out=a resume=true")


@pytest.mark.slow
def test_a_private_run_with_no_checkpoint_left_does_not_start_over(run, refused, work):
    run(f"{PRIVATE} out=a")
    shutil.rmtree(work / "a/checkpoints")
    assert "second time" in refused("run out=a resume=true")


@pytest.mark.slow
def test_a_failed_write_loses_no_earlier_checkpoint(run, work):
    run("algorithm=dgd agents=2000 rounds=2 out=a")
    limit = "import resource, sys; from dptorch.cli.main import main; "
    limit += "resource.setrlimit(resource.RLIMIT_FSIZE, (99999, 99999))"
    result = launch([*PYTHON, "-c", f"{limit}; sys.exit(main('run resume=true out=a rounds=4'.split()))"])
    assert result.returncode == 1
    assert "checkpoints are whole" in result.stderr
    assert "Traceback" not in result.stderr
    assert run("resume=true out=a rounds=4")["rounds"] == 4


@pytest.mark.slow
@pytest.mark.parametrize("change, words", [("FROZEN", "frozen weights"), ("SLOPE", "the model or the loss")])
def test_a_private_run_refuses_a_change_outside_its_own_source_file(run, refused, work, change, words):
    (work / f"parts_{change}.py").write_text("FROZEN = SLOPE = 0.5\n")
    (work / f"net_{change}.py").write_text(
        f"import parts_{change} as parts\n"
        "from torch import nn\n"
        "class Net(nn.Sequential):\n"
        "    def __init__(self):\n"
        "        super().__init__(nn.Linear(10, 4).requires_grad_(False), nn.Dropout(), nn.Linear(4, 1))\n"
        "        self[0].bias.fill_(parts.FROZEN)\n"
        "    def forward(self, x):\n"
        "        return super().forward(x * parts.SLOPE)\n"
    )
    run(f"problem._target_=net_{change}.Net problem.loss=mse_loss privacy.epsilon=1 rounds=2 out=a")
    run("out=a resume=true")
    setattr(sys.modules[f"parts_{change}"], change, 0.6)
    assert words in refused("run out=a resume=true")


def test_a_copy_without_its_hidden_files_does_not_start_over(run, refused, work):
    run(f"{PRIVATE} out=a")
    shutil.copytree("a", "b", ignore=shutil.ignore_patterns(".*", "checkpoints"))
    assert "second time" in refused("run out=b resume=true")


@pytest.mark.slow
def test_a_run_that_was_once_conditional_stays_so(run, work, monkeypatch):
    run("algorithm=curator privacy.epsilon=1 rounds=3 out=a")
    with monkeypatch.context() as between_hosts:
        between_hosts.setattr("dptorch.tasks.world.World.spans_hosts", True)
        run("out=a resume=true")
    assert run("out=a resume=true")["privacy"]["guarantee"] == "conditional"
