"""Figures 2 and 3 of the D-ZOA paper. D-ZOA's ε here is the paper's claim, and DP-ADMM's is proven."""

import functools

from common import Result, finish, new_figure, run, save


@functools.cache
def paper_run(algorithm: str, epsilon: float, delta: float) -> Result:
    line = f"experiment=dzoa_paper algorithm={algorithm} trials=5"
    return run(f"{line} privacy.round_epsilon={epsilon} privacy.delta={delta}")


def error(algorithm: str, epsilon: float, delta: float) -> float:
    return paper_run(algorithm, epsilon, delta).summary["metrics"]["normalized_error"]


figure, ((by_round, by_epsilon, by_delta),) = new_figure(1, 3)
epsilons = [0.15, 0.4, 0.95]
deltas = [1e-6, 1e-3, 1e-2]
for algorithm, style in [("dzoa", "--"), ("dp_admm", "-")]:
    for epsilon in (0.15, 0.95):
        label = f"{algorithm}, round ε = {epsilon}"
        by_round.plot(*paper_run(algorithm, epsilon, 1e-3).history["metrics/normalized_error"], style, label=label)
        by_delta.plot(deltas, [error(algorithm, epsilon, delta) for delta in deltas], f"o{style}", label=label)
    for delta in (1e-6, 1e-3):
        totals = [paper_run("dzoa", e, delta).summary["privacy"]["claimed"]["epsilon_paper"] for e in epsilons]
        errors = [error(algorithm, epsilon, delta) for epsilon in epsilons]
        by_epsilon.plot(totals, errors, f"o{style}", label=f"{algorithm}, δ = {delta:g}")
finish(by_round, "round", "normalized error", yscale="log", title="Figure 2")
finish(by_epsilon, "total ε by the paper's equation 29", "normalized error", yscale="log", title="Figure 3a")
finish(by_delta, "δ", "normalized error", xscale="log", yscale="log", title="Figure 3b")
save(figure, "dzoa_figures")
