"""Aug-DGM beside tvopt and a bare torch loop, and the command line beside a plain loop."""

import contextlib
import io
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy.special import expit

import dptorch as dp
from benchmarks.common import (
    FEATURES,
    L2,
    RECORDS,
    STEP,
    Row,
    best_times,
    faster,
    logistic_data,
    logistic_job,
    ring,
    seconds,
    train,
    within,
)


def tvopt_costs(data: Any) -> Any:
    from tvopt import costs, sets

    class Logistic(costs.Cost):
        def __init__(self, features: np.ndarray, targets: np.ndarray) -> None:
            super().__init__(sets.R(FEATURES, 1))
            self.features = features
            self.targets = targets[:, None]
            self.smooth = 2

        def gradient(self, x: np.ndarray) -> np.ndarray:
            return self.features.T @ (expit(self.features @ x) - self.targets) / RECORDS + L2 * x

    local = [Logistic(x.numpy(), y.numpy()) for x, y in zip(*(side.split(RECORDS) for side in data), strict=True)]
    return costs.SeparableCost(local)


def beside_tvopt() -> Iterator[Row]:
    from tvopt import distributed_solvers, networks

    data = logistic_data(100)
    network = ring(100)
    found = {}
    links = networks.Network(network.topology.adjacency.toarray(), network.topology.weights.toarray())
    problem = {"f": tvopt_costs(data), "network": links}
    ours, theirs = best_times(
        lambda: found.update(ours=train(*logistic_job(network, data), 500)),
        lambda: found.update(theirs=distributed_solvers.aug_dgm(problem, STEP, num_iter=500)),
    )
    np.testing.assert_allclose(found["ours"], found["theirs"][:, 0].T, atol=1e-10)
    yield faster("Aug-DGM, 100 agents, a round", "tvopt", ours / 500, theirs / 500, 12)


def bare_loop(data: Any, rounds: int) -> torch.Tensor:
    features = data[0].view(-1, RECORDS, FEATURES)
    targets = data[1].view(-1, 1, RECORDS)

    def gradient(x: torch.Tensor) -> torch.Tensor:
        derivatives = torch.bmm(x[:, None], features.mT).sigmoid_().sub_(targets)
        return torch.bmm(derivatives, features)[:, 0].div_(RECORDS).add_(x, alpha=L2)

    def mix(value: torch.Tensor) -> torch.Tensor:
        return value.roll(1, 0).add_(value).add_(value.roll(-1, 0)).div_(3)

    x = torch.zeros(len(features), FEATURES, dtype=torch.float64)
    y = g = gradient(x)
    for _ in range(rounds - 1):
        x = mix(x.sub(y, alpha=STEP))
        previous = g
        g = gradient(x)
        y = mix(y + g - previous)
    return mix(x.sub(y, alpha=STEP))


def beside_a_bare_loop() -> Iterator[Row]:
    data = logistic_data(10_000)
    network = ring(10_000)
    found = {}
    jobs = [logistic_job(network, data) for _ in range(3)]
    ours, theirs = best_times(
        lambda: found.update(ours=train(*jobs.pop(), 100)), lambda: found.update(theirs=bare_loop(data, 100))
    )
    torch.testing.assert_close(found["ours"], found["theirs"], atol=1e-10, rtol=0)
    yield within("Aug-DGM, 10,000 agents, a round", "a bare torch loop", ours / 100, theirs / 100, 1.3)


def the_command_line() -> Iterator[Row]:
    data = logistic_data(100)
    logged = []
    plain = []
    with tempfile.TemporaryDirectory() as folder:
        for agent, rows in enumerate(torch.column_stack(data).split(RECORDS)):
            np.savetxt(Path(folder) / f"{agent}.csv", rows, delimiter=",")
        line = f"algorithm=aug_dgm algorithm.lr={STEP} problem=logistic problem.l2={L2} problem.intercept=false"
        line += " data.scale=none data.test_fraction=0 rounds=20000"
        for repeat in range(3):
            with contextlib.redirect_stdout(io.StringIO()):
                result = dp.run(*line.split(), f"data.path={folder}/{{agent}}.csv", f"out={folder}/run{repeat}")
            job = logistic_job(ring(100), data)
            logged.append(result.summary["seconds"])
            plain.append(seconds(lambda job=job: train(*job, 20_000)))
        torch.testing.assert_close(torch.load(result.folder / "model.pt")["weight"][0], job[0].solution.mean(0))
    yield within("`dptorch run`, 100 agents, a round", "a plain loop", min(logged) / 2e4, min(plain) / 2e4, 1.25)
