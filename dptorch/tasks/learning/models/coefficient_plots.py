"""The forest plot of a model's coefficients, and the figure of a cross-validation."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from dptorch._utils.plotting import finish, new_figure
from dptorch._utils.text_tables import printable

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from dptorch.problems.statistics.cross_validation import PenaltyPath

_MOST_INTERVALS = 60
_INCHES_FOR_AN_INTERVAL = 0.28
_MOST_PATHS = 200
_LONGEST_LABEL = 40


def draw_forest(intervals: list[tuple[str, float, float, float]], ratio: str | None) -> Figure:
    """Draw each (name, estimate, low, high). If they are a ``ratio``, the axis is logarithmic."""
    from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

    shown = intervals[:_MOST_INTERVALS]
    figure, ((axes,),) = new_figure(1, 1, width=7.5, height=1.1 + _INCHES_FOR_AN_INTERVAL * max(len(shown), 2))
    places = np.arange(len(shown))
    estimates, lows, highs = np.array([figures for _, *figures in shown]).reshape(-1, 3).T
    axes.hlines(places, lows, highs, color="C0")
    axes.plot(estimates, places, "s", color="C0", markersize=4)
    axes.axvline(1 if ratio else 0, color="k", linestyle=":")
    axes.set_yticks(places, [printable(name)[:_LONGEST_LABEL] for name, *_ in shown], parse_math=False)
    axes.set_ylim(len(shown) - 0.4, -0.6)
    if ratio:
        axes.set_xscale("log")
        low, high = axes.get_xlim()
        steps = (1.0,) if high / low > 1e3 else (1, 2, 5) if high / low > 8 else (1, 1.5, 2, 3, 5, 7)
        axes.xaxis.set_major_locator(LogLocator(subs=steps))
        axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
        axes.xaxis.set_minor_formatter(NullFormatter())
    label = f"{(ratio or 'coefficient').replace('_', ' ')}, with its 95% interval"
    if len(shown) < len(intervals):
        label += f" (the first {len(shown)} of {len(intervals):,})"
    finish(axes, label, "")
    return figure


def draw_path(path: PenaltyPath) -> Figure:
    """Draw the coefficients along the path, and the held-out error with one standard error on each side."""
    figure, ((of_models, of_errors),) = new_figure(1, 2)
    largest = np.argsort(-np.abs(path.models).max(0))[:_MOST_PATHS]
    of_models.plot(path.grid, path.models[:, largest], linewidth=0.9)
    means = path.errors.mean(1)
    of_errors.plot(path.grid, means)
    of_errors.fill_between(path.grid, means - path.standard_errors, means + path.standard_errors, alpha=0.2)
    chosen = path.grid[path.best]
    for axes, label in ((of_models, "coefficients of the encoded features"), (of_errors, "mean held-out deviance")):
        axes.axvline(chosen, color="k", linestyle=":", label=f"{path.term} = {chosen:.3g}")
        finish(axes, path.term, label, xscale="log" if path.grid.min() > 0 else "linear")
    return figure
