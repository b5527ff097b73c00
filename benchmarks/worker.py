"""One measurement in a fresh process, or in each of torchrun's. Rank 0 prints it as JSON."""

import json
import os
import resource
import statistics
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import networkx as nx
import numpy as np
import torch

import dptorch as dp
from benchmarks.common import RECORDS, best_times, logistic_data, logistic_job, ring, seconds, train
from dptorch.comm.transports.certificates import make_certificate


def peak_bytes() -> int:
    if os.path.exists("/proc/self/status"):  # getrusage would inherit the parent's peak
        with open("/proc/self/status") as status:
            return next(int(line.split()[1]) * 1024 for line in status if line.startswith("VmHWM"))
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def tracking(agents: int) -> dict[str, float]:
    train(*logistic_job(ring(3), logistic_data(3)), 2)
    idle = peak_bytes()
    data = logistic_data(agents)
    start = time.perf_counter()
    job = logistic_job(ring(agents), data)
    train(*job, 1)
    set_up = time.perf_counter() - start
    rounds = max(1_000_000 // agents, 2)
    (best,) = best_times(lambda: train(*job, rounds), repeats=5)
    memory = (peak_bytes() - idle) / sum(side.nbytes for side in data)
    return {"round": best / rounds, "set_up": set_up, "memory": memory}


def set_up(noise: str, agents: int) -> dict[str, float]:
    start = time.perf_counter()
    features = torch.randn(2 * agents, 4, dtype=torch.float64)
    objective = dp.LinearObjective(dp.Records.split(ring(agents), features, features[:, 0] > 0), "logistic")
    optimizer = dp.make_optimizer(dp.DGD, objective, rounds=10, budget=dp.Budget(1.0, noise=noise), gossip_steps=1)
    optimizer.step(objective)
    return {"set_up": time.perf_counter() - start}


def processes(agents: int) -> dict[str, float]:
    """Time, in turn, the job on both ranks, on rank 0 alone, and as two halves that never talk."""
    network = dp.DistributedNetwork(nx.cycle_graph(agents))
    data = logistic_data(agents)
    jobs = {"two": logistic_job(network, data), "one": logistic_job(ring(agents), data)}
    jobs["halves"] = logistic_job(ring(agents // 2), logistic_data(agents // 2))
    times: dict[str, list[float]] = {name: [] for name in jobs}
    for _ in range(15):
        for name, job in jobs.items():
            rounds = 0 if name == "one" and network.rank else 20
            times[name].append(max(network.all_gather(seconds(partial(train, *job, rounds)))) / 20)
    if network.rank == 0:
        torch.testing.assert_close(jobs["two"][0].solution, jobs["one"][0].solution[: network.rows], atol=1e-10, rtol=0)
    return {name: statistics.median(values) for name, values in times.items()}


def encrypted(agents: int) -> dict[str, float]:
    """Time, in turn, the same two ranks with TLS and without."""
    plain = dp.DistributedNetwork(nx.cycle_graph(agents))
    data = logistic_data(agents)
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(plain.all_gather(scratch)[0])
        make_certificate(folder, plain.rank)
        plain.all_gather(None)
        networks = {"plain": plain, "tls": dp.DistributedNetwork(nx.cycle_graph(agents), tls=folder)}
    jobs = {name: logistic_job(network, data) for name, network in networks.items()}
    times = [{name: seconds(partial(train, *job, 100)) / 100 for name, job in jobs.items()} for _ in range(25)]
    torch.testing.assert_close(jobs["tls"][0].solution, jobs["plain"][0].solution, atol=0, rtol=0)
    return {name: statistics.median(turn[name] for turn in times) for name in jobs}


def charging(vehicles: int) -> dict[str, float]:
    generator = torch.Generator().manual_seed(0)
    limits = 3.3 * (torch.rand(vehicles, 52, generator=generator) < 0.5).double()
    sets = dp.ChargingSet(limits, 0.4 * limits.sum(1))
    cost = dp.LoadFlattening(torch.linspace(1, 0, 52), 5 * vehicles)
    optimizer = dp.DPPGD([torch.zeros_like(limits)], dp.Network(vehicles), cost, sets, variant="tight")
    optimizer.protect(0.1, 6, 38.4)
    return {"round": best_times(lambda: train(optimizer, None, 2))[0] / 2, "peak": peak_bytes()}


def sites(kind: str, is_unequal: int) -> dict[str, float]:
    train(*logistic_job(ring(3), logistic_data(3)), 2)
    idle = peak_bytes()
    data = logistic_data(206_000 // RECORDS)
    network = ring(301)
    owners = np.repeat(np.arange(301), [200_000] + [20] * 300) if is_unequal else np.arange(206_000) % 301
    records = dp.Records.split(network, *data, np.random.default_rng(0).permutation(owners))
    objective = dp.LinearObjective(records, "logistic", batch_size=64 if kind == "sampled" else None)
    optimizer = dp.DGD(objective.parameters(), network, 1e-3)
    if kind != "plain":
        dp.make_private(optimizer, objective, noise_multiplier=1.0, rounds=250)
    (best,) = best_times(lambda: train(optimizer, objective, 50), repeats=5)
    return {"round": best / 50, "memory": peak_bytes() - idle}


if __name__ == "__main__":
    works = {"tracking": tracking, "processes": processes, "encrypted": encrypted, "charging": charging}
    works |= {f"{kind}_sites": partial(sites, kind) for kind in ("plain", "private", "sampled")}
    works |= {f"{noise}_set_up": partial(set_up, noise) for noise in ("cancelling", "independent")}
    measurements = works[sys.argv[1]](int(sys.argv[2]))
    if os.environ.get("RANK", "0") == "0":
        print(json.dumps(measurements))
