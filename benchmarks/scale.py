"""Growth with the number of agents, and with the number of processes."""

import json
import os
import subprocess
import sys
from collections.abc import Iterator

from benchmarks.common import Row, best_times, within


def measure(work: str, size: int, processes: int = 0) -> dict[str, float]:
    """Return a measurement of benchmarks.worker, from a fresh process or from ``processes`` with one thread each."""
    launcher = []
    if processes > 1:
        launcher = ["-m", "torch.distributed.run", "--standalone", f"--nproc-per-node={processes}"]
    environment = dict(os.environ)
    if processes:
        environment["OMP_NUM_THREADS"] = "1"
    command = [sys.executable, *launcher, "-m", "benchmarks.worker", work, str(size)]
    return json.loads(subprocess.run(command, env=environment, stdout=subprocess.PIPE, check=True).stdout)


def many_agents() -> Iterator[Row]:
    small = measure("tracking", 10_000)
    large = measure("tracking", 1_000_000)
    work = "Aug-DGM, a million agents"
    beside = "itself at 10,000, per agent"
    yield within(f"{work}, a hundredth of a round", beside, large["round"] / 100, small["round"], 2.5)
    yield within(f"{work}, a hundredth of the set-up", beside, large["set_up"] / 100, small["set_up"], 1.5)
    memory = large["memory"]
    yield Row(f"{work}, peak memory", "its 8.4 GB of data, included", f"{memory:.3g}× the data", "< 3×", memory < 3)


def cancelling_set_up() -> Iterator[Row]:
    cancelling = measure("cancelling_set_up", 1_000_000)["set_up"]
    independent = measure("independent_set_up", 1_000_000)["set_up"]
    work = "A million agents on a ring with cancelling noise, the set-up and a round"
    yield within(work, "independent noise", cancelling, independent, 2)


def two_processes() -> Iterator[Row]:
    times = measure("processes", 20_000, processes=2)
    gain = times["one"] / times["two"]
    most = times["one"] / times["halves"]
    measured = f"{gain:.2f}× faster, which is {gain / most:.0%} of the {most:.2f}× of two halves that never talk"
    yield Row("Aug-DGM, 20,000 agents on 2 processes, a round", "1 process", measured, "-", True)


def tls() -> Iterator[Row]:
    for agents in (2, 100):
        times = measure("encrypted", agents, processes=2)
        work = f"Aug-DGM, {agents} agents on 2 processes with TLS, a round"
        yield within(work, "no TLS", times["tls"], times["plain"], 1.25)


def many_vehicles() -> Iterator[Row]:
    small = measure("charging", 10_000)
    large = measure("charging", 100_000)
    work = "EV charging, 100,000 distinct vehicles"
    yield within(
        f"{work}, a tenth of a round", "itself at 10,000, per vehicle", large["round"] / 10, small["round"], 1.5
    )
    yield Row(f"{work}, peak memory", "-", f"{large['peak'] / 1e9:.2f} GB", "< 2 GB", large["peak"] < 2e9)


def start_up() -> Iterator[Row]:
    for arguments in (["--help"], ["run", "ronds=1"]):
        command = [sys.executable, "-m", "dptorch", *arguments]
        (taken,) = best_times(lambda command=command: subprocess.run(command, capture_output=True))
        yield Row(f"`dptorch {' '.join(arguments)}`", "-", f"{taken:.2f} s", "< 1 s", taken < 1)
