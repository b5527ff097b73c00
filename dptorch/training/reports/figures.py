"""The PNG figures that commands write."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from dptorch._utils.files import atomically

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from torch import Tensor

    from dptorch.attacks.audit import AuditResult

_ERRORS = ("normalized_error", "primal_error", "relative_suboptimality", "test_accuracy", "objective")


def new_figure(rows: int, columns: int, width: float = 5.2, height: float = 3.7) -> tuple[Figure, np.ndarray]:
    from matplotlib.figure import Figure

    figure = Figure((width * columns, height * rows), dpi=110, layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False)


def finish(axes: Axes, x: str, y: str, **more: object) -> None:
    axes.set(xlabel=x, ylabel=y.replace("_", " "), **more)
    axes.grid(alpha=0.25)
    if axes.get_legend_handles_labels()[0]:
        axes.legend(frameon=False, fontsize=9)


def headline_metric(summaries: Sequence[Mapping[str, Any]], first: Sequence[str] = ()) -> str:
    """Under noise, what a model predicts says more than its distance from the optimum."""
    if any(summary["privacy"]["guarantee"] != "none" for summary in summaries):
        first = [*first, "test_log_loss", "test_mse"]
    return next(name for name in (*first, *_ERRORS) if all(name in summary["metrics"] for summary in summaries))


def save_figure(figure: Figure, path: Path) -> None:
    with atomically(path) as file:
        figure.savefig(file, format="png")


def draw_load(path: Path, loads: Mapping[str, Tensor], hours: bool) -> None:
    figure, ((axes,),) = new_figure(1, 1, 6.4, 4.0)
    for (label, load), style in zip(loads.items(), ("C7", "C0", "k--"), strict=False):
        axes.plot(np.arange(len(load)) * (24 / len(load) if hours else 1), load, style, label=label)
    finish(axes, "hour of the day" if hours else "slot", "kW for each household (true load, not private)")
    save_figure(figure, path)


def draw_audit(result: AuditResult, delta: float) -> dict[str, Figure]:
    histogram, ((bars,),) = new_figure(1, 1)
    bins = np.histogram_bin_edges(np.concatenate(result.scores), 60)
    for side, scores in enumerate(result.scores):
        bars.hist(scores, bins, alpha=0.6, label=f"input {side}")
    bars.axvline(result.threshold, color="k", linestyle=":", label="threshold")
    finish(bars, "test statistic", "runs")
    roc, ((curve,),) = new_figure(1, 1)
    cuts = np.sort(np.concatenate(result.scores))[:: max(len(result.scores[0]) // 1000, 1)]
    rates = [1 - np.searchsorted(np.sort(scores), cuts) / len(scores) for scores in result.scores]
    curve.plot(*rates, label="this test")
    false, odds = np.linspace(0, 1, 500), np.exp(min(result.stated_epsilon, 50))
    allowed = np.minimum(odds * false + delta, 1 - (1 - delta - false) / odds).clip(max=1)
    curve.plot(false, allowed, "k--", label=f"the most that ε = {result.stated_epsilon:.3g} allows")
    finish(curve, "false positive rate", "true positive rate")
    return {"histogram": histogram, "roc": roc}
