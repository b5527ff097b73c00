"""python -m benchmarks.defaults [judge | constants | limits] shows how the private defaults do on public tables.

``judge`` sets them beside ``algorithm.adaptive=false``. ``constants`` halves and doubles each constant in turn, on the
tables that were used to choose it. ``limits`` shows the distance to the pooled fit as ε grows.

A model *loses* 0 if its test loss is that of the model without privacy, and 100 if it is that of a constant.
"""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cache
from itertools import product
from typing import Any, NamedTuple

import numpy as np

import dptorch as dp
from benchmarks.tables import FOR_JUDGING, FOR_TUNING, WITH_NUMBERS, Table
from dptorch.optim.newton import adaptation, base_rate
from dptorch.problems.losses import LOSSES

EPSILONS = (0.3, 1.0, 3.0)
NOISES = ("independent", "cancelling")
SEEDS = (1, 2)
USUAL = {"agents": 10, "reference": False, "log_every": 10**6}
TRIALS = 10


class Outcome(NamedTuple):
    """The means over the splits and the trials, and the share of the runs that warned of a small budget."""

    lost: float
    over_a_constant: float
    warned: float


@cache
def frame_of(table: Table) -> Any:
    return table.frame()


@cache
def ends_of_the_scale(table: Table, seed: int) -> tuple[float, float]:
    """Return the test loss without privacy, and that of a constant."""
    summary = dp.fit("logistic", frame_of(table), algorithm="newton", data_seed=seed, **USUAL).summary
    return summary["metrics"]["test_log_loss"], summary["metrics_constant"]["test_log_loss"]


def outcome(table: Table, epsilon: float, noise: str, **keys: Any) -> Outcome:
    """Train with a budget on each split."""
    runs = []
    for seed in SEEDS:
        keys |= {"epsilon": epsilon, "noise": noise, "trials": TRIALS, "seed": seed, "data_seed": seed}
        result = dp.fit("logistic", frame_of(table), **USUAL, **keys)
        warned = any("budget is small" in line for line in result.statement + result.notes)
        runs.append((result.summary["metrics"]["test_log_loss"], *ends_of_the_scale(table, seed), warned))
    loss, least, constant, warned = np.mean(runs, axis=0)
    return Outcome(100 * (loss - least) / (constant - least), loss / constant, warned)


def outcomes(tables: list[Table], **keys: Any) -> np.ndarray:
    """Return each ``Outcome``, as (tables, noises, budgets, 3)."""
    cells = [outcome(table, epsilon, noise, **keys) for table, noise, epsilon in product(tables, NOISES, EPSILONS)]
    return np.reshape(cells, (len(tables), len(NOISES), len(EPSILONS), -1))


def judge() -> None:
    print("| Tables | Noise | adaptive |", *(f"Lost at ε = {each:g} |" for each in EPSILONS), "Worst over a constant |")
    print("|---" * (4 + len(EPSILONS)) + "|")
    of_the_defaults = []
    for name, tables in (("for tuning", FOR_TUNING), ("others", FOR_JUDGING)):
        found = {"true": outcomes(tables), "false": outcomes(tables, adaptive=False)}
        of_the_defaults.append(found["true"].reshape(-1, 3))
        for (position, noise), adaptive in product(enumerate(NOISES), found):
            cells = found[adaptive][:, position]
            lost = (f"{mean:.0f} |" for mean in cells[..., 0].mean(0))
            print(f"| {len(tables)} {name} | {noise} | {adaptive} |", *lost, f"{cells[..., 1].max():.2f} |", flush=True)
    lost, _, warned = np.concatenate(of_the_defaults).T
    print("\n| Lost | Settings | Runs that warn |\n|---|---|---|")
    for low, high in ((-np.inf, 15), (15, 35), (35, 60), (60, np.inf)):
        is_within = (lost >= low) & (lost < high)
        print(f"| {low:g} to {high:g} | {is_within.sum()} | {warned[is_within].mean():.0%} |")


@contextmanager
def changed(name: str, factor: float) -> Iterator[None]:
    """Inside this block, a constant of a module or of the logistic loss's tuning is multiplied by ``factor``."""
    loss = type(LOSSES["logistic"])
    if name.isupper():
        owner = adaptation if hasattr(adaptation, name) else base_rate
        attribute, value = name, getattr(owner, name) * factor
    elif name == "margin_spreads":
        spreads = tuple(factor * spread for spread in loss.tuning.margin_spreads)
        owner, attribute, value = loss, "tuning", replace(loss.tuning, margin_spreads=spreads)
    else:
        steps = loss.tuning.adaptive_newton
        steps = replace(steps, **{name: getattr(steps, name) * factor})
        owner, attribute, value = loss, "tuning", replace(loss.tuning, adaptive_newton=steps)
    usual = getattr(owner, attribute)
    setattr(owner, attribute, value)
    try:
        yield
    finally:
        setattr(owner, attribute, usual)


def constants() -> None:
    def figures() -> str:
        cells = outcomes(FOR_TUNING)
        return f"{cells[..., 0].mean():.1f} ({cells[..., 1].max():.2f})"

    print(f"As chosen, the mean lost and the worst loss over a constant's are {figures()}.\n")
    print("| Constant | Halved | Doubled |\n|---|---|---|")
    for name in ("clip_gain", "distance", "rows_grow_from", "margin_spreads", "CURVATURE_SHARE", "TOLERATED_LOSS"):
        row = []
        for factor in (0.5, 2.0):
            with changed(name, factor):
                row.append(figures())
        print(f"| {name} | {' | '.join(row)} |", flush=True)


def limits() -> None:
    epsilons = (1, 10, 100, 1000)
    cases = [("logistic", FOR_TUNING[0]), ("linear", WITH_NUMBERS[0]), ("poisson", WITH_NUMBERS[3])]
    print("The root mean square error of the margins, over their standard deviation in the pooled fit.\n")
    print("| Table | Algorithm |", *(f"ε = {epsilon} |" for epsilon in epsilons))
    print("|---" * (2 + len(epsilons)) + "|")
    for (problem, table), algorithm in product(cases, ("dp_newton", "dgd", "dp_admm", "dp_dzoa")):
        frame = frame_of(table)
        keys = USUAL | {"l2": 0, "test_fraction": 0, "seed": 1, "schema": dp.make_schema(frame, problem=problem)}
        pooled = margins(dp.fit(problem, frame, algorithm="newton", **keys), problem, frame)
        fits = (dp.fit(problem, frame, algorithm=algorithm, epsilon=epsilon, **keys) for epsilon in epsilons)
        errors = (np.sqrt(np.mean((margins(fit, problem, frame) - pooled) ** 2)) / pooled.std() for fit in fits)
        print(f"| {table.name}, {problem} | {algorithm} |", *(f"{error:.3f} |" for error in errors), flush=True)


def margins(result: Any, problem: str, frame: Any) -> np.ndarray:
    if problem == "logistic":
        return np.log(result.predict_proba(frame)) @ [-1, 1]
    return np.log(result.predict(frame)) if problem == "poisson" else result.predict(frame)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    parts = {part.__name__: part for part in (judge, constants, limits)}
    for part in sys.argv[1:] or parts:
        parts[part]()
