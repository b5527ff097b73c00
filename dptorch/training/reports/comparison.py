"""The figure of a comparison. A band holds the middle 80% of the trials."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from dptorch._utils.plotting import finish, new_figure
from dptorch.training.reports.figures import headline_metric
from dptorch.training.reports.record import RunRecord

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

ByValue = Mapping[float | str, RunRecord]
_STYLES = {"none": (":", " (not private)"), "claimed": ("--", " (claimed, not proven)")}


def draw_comparison(runs: Mapping[str, ByValue], key: str | None, shown: float | str, by_bytes: bool = False) -> Figure:
    """``runs`` by label and then by the value of ``key``. The curves are those of the value ``shown``."""
    curves = {label: own[shown] for label, own in runs.items() if shown in own}
    is_private = any(map(_has_a_budget, (result for own in runs.values() for result in own.values())))
    figure, ((left, right),) = new_figure(1, 2)
    styles = {label: _style(position, label, own, is_private) for position, (label, own) in enumerate(runs.items())}
    if curves:
        _draw_errors(left, curves, styles, by_bytes)
    if key is not None:
        left.set_title(f"{key} = {shown:g}" if isinstance(shown, float) else f"{key} = {shown}", fontsize=10)
        _draw_against(right, runs, styles, key)
    elif is_private:
        _draw_budgets(right, curves, styles)
    else:
        _draw_errors(right, curves, styles, not by_bytes)
    return figure


def _kind(result: RunRecord) -> str:
    return result.summary["privacy"]["guarantee"]


def _has_a_budget(result: RunRecord) -> bool:
    return _kind(result) != "none"


def _style(position: int, label: str, runs: ByValue, is_private: bool) -> dict[str, str]:
    line, remark = _STYLES.get(_kind(next(iter(runs.values()))), ("-", "")) if is_private else ("-", "")
    return {"color": f"C{position}", "linestyle": line, "label": label + remark}


def _scale(metric: str) -> str:
    return "linear" if metric.startswith("test_") or metric == "objective" else "log"


def _plot(
    axes: Axes, x: Sequence[object], curves: Sequence[Sequence[float]], style: Mapping[str, str], marker: str = ""
) -> None:
    """``curves`` are the mean, and any band's two ends."""
    axes.plot(x, curves[0], marker=marker, markersize=4, **style)  # type: ignore[arg-type]
    if len(curves) == 3 and len(curves[1]) == len(x):
        axes.fill_between(x, curves[1], curves[2], color=style["color"], alpha=0.15, linewidth=0)  # type: ignore[arg-type]


def _curves(result: RunRecord, metric: str) -> list[list[float]]:
    tags = f"metrics/{metric}", f"spread/{metric}_low", f"spread/{metric}_high"
    return [result.history[tag][1] for tag in tags if tag in result.history]


def _draw_errors(
    axes: Axes, results: Mapping[str, RunRecord], styles: Mapping[str, Mapping[str, str]], by_bytes: bool
) -> None:
    metric = headline_metric([result.summary for result in results.values()])
    for label, result in results.items():
        x = result.history["traffic/bytes"][1] if by_bytes else result.history[f"metrics/{metric}"][0]
        _plot(axes, x, _curves(result, metric), styles[label])
    finish(
        axes,
        "bytes sent" if by_bytes else "round",
        metric,
        yscale=_scale(metric),
        xscale="log" if by_bytes else "linear",
    )
    noisy = [result.summary["metrics"][metric] for result in results.values() if _has_a_budget(result)]
    if noisy and _scale(metric) == "log":  # an exact solver would flatten the private runs' curves
        floor, top = min(noisy) / 10, 1.5 * max(max(_curves(result, metric)[0]) for result in results.values())
        if np.isfinite([floor, top]).all():
            axes.set_ylim(max(axes.get_ylim()[0], floor), top)


def _draw_budgets(axes: Axes, results: Mapping[str, RunRecord], styles: Mapping[str, Mapping[str, str]]) -> None:
    for position, (label, result) in enumerate(results.items()):
        curve = result.history.get("privacy/epsilon") or result.history.get("privacy/claimed_epsilon")
        if curve:  # equal budgets give equal curves, so the widths differ
            axes.plot(*curve, linewidth=1.2 * (len(results) - position), **styles[label])  # type: ignore[arg-type]
    finish(axes, "round", "ε spent")


def _draw_against(axes: Axes, runs: Mapping[str, ByValue], styles: Mapping[str, Mapping[str, str]], key: str) -> None:
    is_a_budget = key.startswith("privacy.")
    summaries = [result.summary for own in runs.values() for result in own.values()]
    metric = headline_metric(summaries, ["test_accuracy", "test_r2"] if is_a_budget else [])
    values = list({value: None for own in runs.values() for value in own})
    numbers = sorted(value for value in values if isinstance(value, float))
    are_numbers = len(numbers) == len(values)
    for label, own in runs.items():
        x = [value for value in (numbers if are_numbers else values) if value in own]
        ends = list(zip(*([curve[-1] for curve in _curves(own[value], metric)] for value in x), strict=False))
        _plot(axes, x if are_numbers else list(map(str, x)), ends, styles[label], "o")
    if are_numbers and numbers[0] > 0 and (is_a_budget or numbers[-1] > 30 * numbers[0]):
        axes.set_xscale("log")
        axes.set_xticks(numbers, [f"{number:g}" for number in numbers])
        axes.minorticks_off()
    finish(axes, key, metric, yscale=_scale(metric))
