"""This module draws the figure of a comparison. The band around a curve holds the middle 80% of the trials."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from itertools import chain
from typing import TYPE_CHECKING

import numpy as np

from dptorch._utils.plotting import finish, new_figure
from dptorch.training.reports.figures import headline_metric
from dptorch.training.reports.record import RunRecord

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

ByValue = Mapping[float | str, RunRecord]
"""One algorithm's runs, by the value of the key that the comparison varies."""

_Style = Mapping[str, str]

# Where some run is private, these give the line and the legend's remark for each run that has no proven guarantee.
_UNPROVEN_STYLES = {"none": (":", " (not private)"), "claimed": ("--", " (claimed, not proven)")}
_LOG_AXIS_RATIO = 30  # values that span more than this factor go on a logarithmic axis
_ROOM_BELOW = 10  # the factor by which the axis extends below the best private run
_ROOM_ABOVE = 1.5  # the factor by which it extends above the highest curve
_LINE_WIDTH_STEP = 1.2  # equal budgets give equal curves, so each is drawn thinner than the one beneath it


def draw_comparison(runs: Mapping[str, ByValue], key: str | None, shown: float | str, by_bytes: bool = False) -> Figure:
    """Return a figure of two panels.

    The left one has the error curves. The right one has the final error against ``key``; or, with no key, the ε spent;
    or, with no private run either, the error curves over the other horizontal axis.

    Args:
        runs: The runs, by label and then by the value of ``key``.
        key: The key that the comparison varies, if any.
        shown: The value whose curves are drawn.
        by_bytes: Whether the left panel is over the bytes sent, instead of the rounds.
    """
    shown_runs = {label: by_value[shown] for label, by_value in runs.items() if shown in by_value}
    any_private = any(_is_private(record) for record in _all_records(runs))
    styles = {}
    for position, (label, by_value) in enumerate(runs.items()):
        styles[label] = _style(position, label, by_value, any_private)

    figure, ((left, right),) = new_figure(1, 2)
    if shown_runs:
        _draw_errors(left, shown_runs, styles, by_bytes)
    if key is not None:
        shown_text = f"{shown:g}" if isinstance(shown, float) else shown
        left.set_title(f"{key} = {shown_text}", fontsize=10)
        _draw_against_key(right, runs, styles, key)
    elif any_private:
        _draw_epsilons(right, shown_runs, styles)
    else:
        _draw_errors(right, shown_runs, styles, not by_bytes)
    return figure


def _draw_errors(axes: Axes, records: Mapping[str, RunRecord], styles: Mapping[str, _Style], by_bytes: bool) -> None:
    """Draw each run's headline metric over the rounds, or over the bytes sent."""
    metric = headline_metric([record.summary for record in records.values()])
    for label, record in records.items():
        rounds, _ = record.history[f"metrics/{metric}"]
        x = record.history["traffic/bytes"][1] if by_bytes else rounds
        _plot_with_band(axes, x, _mean_and_band(record, metric), styles[label])
    y_scale = _axis_scale(metric)
    if by_bytes:
        finish(axes, "bytes sent", metric, yscale=y_scale, xscale="log")
    else:
        finish(axes, "round", metric, yscale=y_scale, xscale="linear")
    if y_scale == "log":
        _zoom_to_private_runs(axes, list(records.values()), metric)


def _zoom_to_private_runs(axes: Axes, records: list[RunRecord], metric: str) -> None:
    """Cut the axis off below the private runs, whose curves would look flat beside that of an exact solver."""
    private_errors = [record.summary["metrics"][metric] for record in records if _is_private(record)]
    if not private_errors:
        return
    peaks = [max(_mean_and_band(record, metric)[0]) for record in records]
    bottom = min(private_errors) / _ROOM_BELOW
    top = _ROOM_ABOVE * max(peaks)
    if np.isfinite([bottom, top]).all():
        axes.set_ylim(max(axes.get_ylim()[0], bottom), top)


def _draw_epsilons(axes: Axes, records: Mapping[str, RunRecord], styles: Mapping[str, _Style]) -> None:
    """Draw the ε that each run has spent, or claims to have spent, over the rounds."""
    for position, (label, record) in enumerate(records.items()):
        curve = record.history.get("privacy/epsilon") or record.history.get("privacy/claimed_epsilon")
        if curve:
            width = _LINE_WIDTH_STEP * (len(records) - position)
            axes.plot(*curve, linewidth=width, **styles[label])  # type: ignore[arg-type]
    finish(axes, "round", "ε spent")


def _draw_against_key(axes: Axes, runs: Mapping[str, ByValue], styles: Mapping[str, _Style], key: str) -> None:
    """Draw each algorithm's final metric against the values of ``key``, which may be numbers or names."""
    is_privacy_key = key.startswith("privacy.")
    preferred = ["test_accuracy", "test_r2"] if is_privacy_key else []
    metric = headline_metric([record.summary for record in _all_records(runs)], preferred)

    values = list(dict.fromkeys(chain.from_iterable(runs.values())))
    numbers = sorted(value for value in values if isinstance(value, float))
    is_numeric = len(numbers) == len(values)
    if is_numeric:
        values = list(numbers)

    for label, by_value in runs.items():
        present = [value for value in values if value in by_value]
        final_points = [_final_mean_and_band(by_value[value], metric) for value in present]
        curves = list(zip(*final_points, strict=False))  # there is a band only if every run has one
        x = present if is_numeric else [str(value) for value in present]
        _plot_with_band(axes, x, curves, styles[label], marker="o")

    if is_numeric and numbers[0] > 0 and (is_privacy_key or numbers[-1] > _LOG_AXIS_RATIO * numbers[0]):
        axes.set_xscale("log")
        axes.set_xticks(numbers, [f"{number:g}" for number in numbers])
        axes.minorticks_off()
    finish(axes, key, metric, yscale=_axis_scale(metric))


def _plot_with_band(
    axes: Axes, x: Sequence[object], curves: Sequence[Sequence[float]], style: _Style, marker: str = ""
) -> None:
    """Plot ``curves``, which are a mean and, if there is a band, its lower and upper edge."""
    mean, *band = curves
    axes.plot(x, mean, marker=marker, markersize=4, **style)  # type: ignore[arg-type]
    if len(band) == 2 and len(band[0]) == len(x):
        low, high = band
        axes.fill_between(x, low, high, color=style["color"], alpha=0.15, linewidth=0)  # type: ignore[arg-type]


def _mean_and_band(record: RunRecord, metric: str) -> list[list[float]]:
    """Return a metric's mean over the trials in each logged round, and the edges of its band if the run has one."""
    tags = (f"metrics/{metric}", f"spread/{metric}_low", f"spread/{metric}_high")
    return [record.history[tag][1] for tag in tags if tag in record.history]


def _final_mean_and_band(record: RunRecord, metric: str) -> list[float]:
    return [curve[-1] for curve in _mean_and_band(record, metric)]


def _style(position: int, label: str, by_value: ByValue, any_private: bool) -> _Style:
    """Return the colour, the line and the legend's entry of one algorithm."""
    line = "-"
    if any_private:
        first_record = next(iter(by_value.values()))
        line, remark = _UNPROVEN_STYLES.get(_guarantee_kind(first_record), ("-", ""))
        label += remark
    return {"color": f"C{position}", "linestyle": line, "label": label}


def _axis_scale(metric: str) -> str:
    """Return "log" for an error, which falls towards zero, and "linear" for any other metric."""
    if metric.startswith("test_") or metric == "objective":
        return "linear"
    return "log"


def _all_records(runs: Mapping[str, ByValue]) -> Iterator[RunRecord]:
    for by_value in runs.values():
        yield from by_value.values()


def _guarantee_kind(record: RunRecord) -> str:
    return record.summary["privacy"]["guarantee"]


def _is_private(record: RunRecord) -> bool:
    return _guarantee_kind(record) != "none"
