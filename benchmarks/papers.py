"""D-ZOA and the cloud method beside plain NumPy loops."""

import math
from collections.abc import Iterator
from typing import Any

import networkx as nx
import numpy as np
import torch

import dptorch as dp
from benchmarks.common import Row, best_times, faster, seconds, train, within
from dptorch.data.synthetic import synthetic
from dptorch.problems.constrained.cloud_examples import cloud_7

GRAPH = nx.Graph([(0, 1), (1, 2), (2, 3), (3, 4), (4, 0), (0, 2)])
DATA = synthetic(100, 10)


def dzoa(trials: int) -> tuple[Any, Any]:
    network = dp.Network(GRAPH, trials)
    copies = (np.repeat(side, trials, axis=0) for side in (DATA.features, DATA.targets))
    objective = dp.LinearObjective(dp.Records.split(network, *copies, per_trial=True), l1=0.005, intercept=False)
    optimizer = dp.DZOA(objective.parameters(), network, seed=0)
    optimizer.calibrate(dp.round_multiplier(0.15, 1e-3), 20, 0.5, 3.0)
    return optimizer, objective


def dzoa_loop(reaches: list[float], rounds: int) -> np.ndarray:
    generator = np.random.default_rng(0)
    beta = np.zeros((5, 10))
    dual = np.zeros((5, 10))
    features = DATA.features.reshape(5, 20, 10)
    targets = DATA.targets.reshape(5, 20)

    def value(point: np.ndarray, k: int, linear: np.ndarray) -> float:
        residual = features[k] @ point - targets[k]
        return (
            residual @ residual / 40
            + 0.005 * np.abs(point).sum()
            + point @ linear
            + 2 * len(GRAPH[k]) * (point @ point)
        )

    for _ in range(rounds):
        before = beta.copy()
        for k in GRAPH:
            dual[k] += 2 * sum(before[k] - before[other] for other in GRAPH[k])
            linear = dual[k] - 2 * sum(before[k] + before[other] for other in GRAPH[k])
            point = np.zeros(10)
            for t in range(1, 101):
                gradient = np.zeros(10)
                smoothing = 1 / (10 * t) ** 2
                for first, second in generator.standard_normal((30, 2, 10)):
                    near = point + first / t
                    gradient += (
                        (value(near + smoothing * second, k, linear) - value(near, k, linear)) / smoothing * second
                    )
                point = point - reaches[k] / (0.5 * math.sqrt(10 * t * math.log(20))) * gradient / 30
            beta[k] = point
    return beta


def zeroth_order() -> Iterator[Row]:
    one = dzoa(1)
    many = dzoa(100)
    found = {}
    reaches = one[0].reach[:, 0].tolist()
    theirs, single, batched = best_times(
        lambda: found.update(theirs=dzoa_loop(reaches, 3)),
        lambda: train(*one, 3),
        lambda: found.setdefault("ours", train(*many, 3).view(5, 100, 10).clone()),
    )
    scores = (torch.tensor(found["theirs"]) - found["ours"].mean(1)) / found["ours"].std(1)
    assert 0.6 < scores.square().mean().sqrt() < 1.5, "the loop's result is not a draw from the same distribution"
    for trials, job, ours, target in ((1, one, single, 15), (100, many, batched, 30)):
        stream = job[0].streams["directions"]
        drawing = seconds(lambda stream=stream: [len(stream.normal(2, 30, 10, single=True)) for _ in range(300)])
        work = f"`dzoa_paper`, a round per trial of {trials} ({drawing / ours:.0%} drawing random numbers)"
        yield faster(work, "a NumPy loop", ours / 3 / trials, theirs / 3, target)


def cloud_loop(scales: np.ndarray, rounds: int, trials: int) -> np.ndarray:
    generator = np.random.default_rng(0)
    x = np.zeros((7, trials))
    mu = np.zeros((4, trials))
    jacobian = np.zeros((4, 7, trials))
    total = 0 * x
    dual_steps = 6 * (scales[0] / scales[:4, None]) ** 2
    jacobian[0, :3] = jacobian[2, 3] = jacobian[2, 5] = 1
    for k in range(1, rounds + 1):
        gamma = 0.003 * k**-0.1
        alpha = 0.002 * k**-0.075
        a, b, c, d, e, f, h = x
        g = np.array([a + b + c - 3, e**2 + (f**4 + h**4) / 12 - 20, c**2 + d + f - 1, f**2 + h**2 - 5])
        jacobian[1, 4:] = [2 * e, f**3 / 3, h**3 / 3]
        jacobian[2, 2] = 2 * c
        jacobian[3, 5:] = 2 * x[5:]
        gradient = np.array(
            [2 * a - 17, 4 * (b + 4) ** 3, 8 * (c - 1) ** 7, 2 * d + 1, 6 * (e + 3) ** 5, 2 * f - 14, 2 * h - 10]
        )
        noise = scales[:, None] * generator.standard_normal((32, trials))
        prices = np.einsum("jit,jt->it", jacobian + noise[4:].reshape(4, 7, -1), mu)
        x = np.clip(x - gamma * (gradient + prices + alpha * x), -10, 10)
        mu = np.maximum(mu + gamma * dual_steps * (g + noise[:4] - alpha * mu), 0)
        total += x * (k > rounds // 2)
    return total / (rounds // 2)


def cloud(rounds: int = 20_000) -> Iterator[Row]:
    example = cloud_7()
    found = {}
    schedule = {"decay": 0.1, "regularisation": 0.002, "regularisation_decay": 0.075, "dual_scale": 6.0}
    options = {"variant": "tight", "average_after": rounds // 2, "seed": 0, **schedule}
    states = torch.zeros(140, 1).double()
    network = dp.Network(7, trials=20)
    optimizer = dp.Cloud([states], network, example.constraints, dp.Box(-10, 10), 1132.5, 0.003, **options)
    scales = optimizer.protect(math.log(3), 0.05).scales.numpy()
    ours = seconds(lambda: train(optimizer, example.costs.for_rows(torch.arange(140) // 20), rounds))
    theirs = seconds(lambda: found.update(theirs=cloud_loop(scales, rounds, 20)))
    result = optimizer.solution.view(7, 20).numpy()
    assert (np.abs(result.mean(1) - found["theirs"].mean(1)) < 1.5 * result.std(1) + 1e-3).all()
    yield within("`cloud_7`, tight, 20 trials, a round", "a NumPy loop", ours / rounds, theirs / rounds, 5)
