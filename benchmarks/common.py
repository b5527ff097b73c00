"""Timing, and the logistic job that several benchmarks share."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import networkx as nx
import torch

import dptorch as dp

RECORDS = 50  # for each agent
FEATURES = 20
L2 = 0.01
STEP = 0.2  # the learning rate


class Row(NamedTuple):
    """A row of the table: what was timed, against what, the result, and whether it met its target."""

    work: str
    beside: str
    measured: str
    target: str
    met: bool


def faster(work: str, beside: str, ours: float, theirs: float, target: float) -> Row:
    """Return a row whose target is a speed-up of at least ``target``. The times are in seconds."""
    measured = f"{theirs / ours:.3g}× faster ({ours * 1e3:.3g} against {theirs * 1e3:.3g} ms)"
    return Row(work, beside, measured, f"≥ {target:g}×", theirs / ours >= target)


def within(work: str, beside: str, ours: float, theirs: float, target: float | None) -> Row:
    """Return a row whose target, if any, is to take at most ``target`` times as long. The times are in seconds."""
    measured = f"{ours / theirs:.3g}× its time ({ours * 1e3:.3g} against {theirs * 1e3:.3g} ms)"
    if not target:
        return Row(work, beside, measured, "-", True)
    return Row(work, beside, measured, f"≤ {target:g}×", ours / theirs <= target)


def best_times(*works: Callable[[], Any], repeats: int = 3) -> list[float]:
    """Return the least time of each function. They take turns, so that a busy spell hits them alike."""
    times = [[seconds(work) for work in works] for _ in range(repeats)]
    return [min(column) for column in zip(*times, strict=True)]


def seconds(work: Callable[[], Any]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def logistic_data(agents: int) -> tuple[torch.Tensor, torch.Tensor]:
    generator = torch.Generator().manual_seed(0)
    features = torch.randn(agents * RECORDS, FEATURES, generator=generator, dtype=torch.float64)
    return features, torch.bernoulli(features[:, :5].sum(1).sigmoid(), generator=generator)


def logistic_job(network: Any, data: Any, kind: Any = dp.AugDGM, **options: Any) -> tuple[Any, Any]:
    objective = dp.LinearObjective(dp.Records.split(network, *data), "logistic", l2=L2, intercept=False)
    return kind(objective.parameters(), network, STEP, **options), objective


def ring(agents: int, trials: int = 1) -> Any:
    return dp.Network(nx.cycle_graph(agents), trials)


def train(optimizer: Any, closure: Any, rounds: int) -> torch.Tensor:
    for _ in range(rounds):
        optimizer.step(closure)
    return optimizer.solution
