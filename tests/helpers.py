import csv
import os
import socket
import subprocess
import sys
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from dptorch.optim.gossip.base import GradientMethod
from dptorch.optim.registry import shipped_algorithms

ALGORITHMS = list(shipped_algorithms().values())
GRAPH_METHODS = [kind for kind in ALGORITHMS if issubclass(kind, GradientMethod)]
PRIVATE_METHODS = [kind for kind in ALGORITHMS if not kind.refuses_privacy]


def read_rows(path):
    with open(path, encoding="utf-8", newline="") as file:
        return list(csv.reader(file))


def solution(folder, name="solution.csv"):
    return np.array([float(value) for _, value in read_rows(folder / name)[1:]])


def curve(folder, tag):
    return [(event.step, event.value) for event in EventAccumulator(str(folder)).Reload().Scalars(tag)]


def torchrun(processes, *options):
    launcher = [sys.executable, "-m", "torch.distributed.run", f"--nproc-per-node={processes}"]
    return launcher + list(options or ["--standalone", "--local-addr=127.0.0.1"])


def launch(command, **options):
    return subprocess.run(command, capture_output=True, text=True, timeout=300, **options)


def free_port():
    with socket.socket() as listener:
        listener.bind(("127.0.0.1", 0))
        return listener.getsockname()[1]


def train(optimizer, closure, rounds):
    for _ in range(rounds):
        optimizer.step(closure)
    return optimizer.solution.numpy()


def wait_for_round(folder, round_, process):
    while not any(int(file.stem[-9:]) >= round_ for file in Path(folder).glob("checkpoints/*round*.pt")):
        assert process.poll() is None, process.communicate()
        time.sleep(0.005)


def workers(launcher):
    return [
        int(pid) for file in Path(f"/proc/{launcher.pid}/task").glob("*/children") for pid in file.read_text().split()
    ]


class End(NamedTuple):
    output: str
    errors: str
    status: int


def start_ranks(lines, pause=0, **environment):
    """One Python process for each line, as if each were a host of its own."""
    common = {"WORLD_SIZE": str(len(lines)), "MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(free_port())}
    processes = []
    for rank, line in enumerate(lines):
        time.sleep(pause * rank)
        own = os.environ | common | environment | {"RANK": str(rank)}
        processes.append(subprocess.Popen([sys.executable, *line.split()], env=own, stdout=-1, stderr=-1, text=True))
    return processes


def finish(processes):
    try:
        return [End(*process.communicate(timeout=200), process.returncode) for process in processes]
    finally:
        for process in processes:
            process.terminate()


def go_back_to(folder, round_):
    """Leaves a finished run as a kill just after this round's checkpoint would have."""
    for checkpoint in Path(folder).glob("checkpoints/*round*.pt"):
        if int(checkpoint.stem.rpartition("round")[2]) > round_:
            checkpoint.unlink()
    (Path(folder) / "summary.json").unlink()
