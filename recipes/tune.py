"""Tune a run by coordinate search, as the presets were. Use a seed other than those you report.

    python recipes/tune.py experiment=dzoa_paper algorithm=dp_admm trials=100 seed=100 \\
        algorithm.lr~1 algorithm.rho~0.2 privacy.clip~0.25 algorithm.average=0,0.5,0.75

KEY~VALUE is scaled up and down from VALUE, and KEY=a,b,c is chosen from a list. Tuning on private data spends
privacy that no ledger shows.
"""

import contextlib
import functools
import io
import math
import sys
import tempfile

import dptorch

arguments = sys.argv[1:] or ["algorithm=extra", "rounds=10", "algorithm.lr~1"]
scaled = {key: float(value) for key, value in (a.split("~") for a in arguments if "~" in a)}
listed = {key: values.split(",") for key, values in (a.split("=") for a in arguments if "," in a)}
fixed = [a for a in arguments if "~" not in a and "," not in a]


@functools.cache
def error(*settings):
    with tempfile.TemporaryDirectory() as out, contextlib.redirect_stdout(io.StringIO()):
        try:
            metrics = dptorch.run(*fixed, *settings, f"out={out}", "log_every=1000000").summary["metrics"]
        except dptorch.RunError:
            return math.inf
    if "primal_error" in metrics:
        return metrics["primal_error"] + metrics["dual_error"]
    return metrics["normalized_error"] if "normalized_error" in metrics else 1 - metrics["test_accuracy"]


def score(point):
    return error(*(f"{key}={value}" for key, value in point.items()))


best = scaled | {key: values[0] for key, values in listed.items()}
for factor in (2, 1.4, 1.18):
    previous = None
    while best != previous:
        previous = best
        moves = [{key: way} for key in scaled for way in (1, -1)]
        if {"algorithm.lr", "privacy.clip"} <= set(scaled):  # these two trade off along a ridge
            moves += [{"algorithm.lr": way, "privacy.clip": -way} for way in (1, -1)]
        for move in moves + [{key: value} for key, values in listed.items() for value in values]:
            step = {k: v if k in listed else float(f"{best[k] * factor**v:.3g}") for k, v in move.items()}
            best = best | step if score(best | step) < 0.997 * score(best) else best
print(*fixed, "->", *(f"{key}={value}" for key, value in best.items()), f"error {score(best):.4g}")
