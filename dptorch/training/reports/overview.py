"""This module puts several runs in one table: a narrow one for the terminal, and a whole one for compare.csv."""

from collections.abc import Iterable, Mapping
from typing import Any

from dptorch.training.reports.figures import headline_metric
from dptorch.training.reports.record import RunRecord

Table = tuple[list[str], list[list[object]]]
"""A header and its rows."""

_Summary = Mapping[str, Any]

_PRIVACY_TERMS = ("delta", "adjacency", "adversary")
_TEST_SCORES = ("test_accuracy", "test_r2", "test_mse")  # the narrow table shows the first that all runs have
_FIXED_POINT_SCORES = ("test_accuracy", "test_r2")  # these are at most 1, so three decimals suit them
_BYTE_UNITS = ("B", "kB", "MB", "GB", "TB")


def whole_table(results: Mapping[str, RunRecord]) -> Table:
    """Return a table with each run's metrics, traffic, guarantee and time, as numbers."""
    metrics = _metric_names(results, "metrics")
    std_metrics = _metric_names(results, "metrics_std")
    std_columns = [f"{metric}_std" for metric in std_metrics]
    header = ["run", *metrics, "bytes", "guarantee", "epsilon", "claimed_epsilon", "seconds"]
    header += [*std_columns, *_PRIVACY_TERMS]

    rows: list[list[object]] = []
    for name, record in results.items():
        summary = record.summary
        privacy = summary["privacy"]
        rows.append(
            [
                name,
                *(summary["metrics"].get(metric) for metric in metrics),
                summary["traffic"]["bytes"],
                privacy["guarantee"],
                privacy["epsilon"],
                _claimed_epsilon(summary),
                round(summary["seconds"], 2),
                *(summary["metrics_std"].get(metric) for metric in std_metrics),
                *(privacy[term] for term in _PRIVACY_TERMS),
            ]
        )
    return header, rows


def narrow_table(results: Mapping[str, RunRecord]) -> Table:
    """Return a table with an error and a test score, each as its mean ± its standard deviation over the trials."""
    metrics = _narrow_metrics([record.summary for record in results.values()])
    rows: list[list[object]] = []
    for name, record in results.items():
        summary = record.summary
        cells = [_format_metric(summary, metric) for metric in metrics]
        rows.append([name, *cells, _format_bytes(summary["traffic"]["bytes"]), _format_guarantee(summary)])
    return ["run", *metrics, "sent", "guarantee"], rows


def remarks(results: Mapping[str, RunRecord]) -> list[str]:
    """Return each of the runs' remarks once, after the names of the runs for which it holds."""
    runs_by_remark: dict[str, list[str]] = {}
    for name, record in results.items():
        for remark in record.brief:
            runs_by_remark.setdefault(remark, []).append(name)
    return [f"{', '.join(_short_names(names, results))}: {remark}" for remark, names in runs_by_remark.items()]


def _metric_names(results: Mapping[str, RunRecord], section: str) -> list[str]:
    """Return the metrics that any run has in a section of its summary, in the order in which they first appear."""
    names: list[str] = []
    for record in results.values():
        names.extend(record.summary[section])
    return list(dict.fromkeys(names))


def _narrow_metrics(summaries: Iterable[_Summary]) -> list[str]:
    """Return the headline metric and one test score, of those that every run with metrics has."""
    measured = [summary for summary in summaries if summary["metrics"]]
    if not measured:
        return []
    headline = headline_metric(measured)
    scores = [name for name in _TEST_SCORES if all(name in summary["metrics"] for summary in measured)]
    if scores and scores[0] != headline:
        return [headline, scores[0]]
    return [headline]


def _claimed_epsilon(summary: _Summary) -> float | None:
    claimed = summary["privacy"]["claimed"] or {}
    return claimed.get("epsilon")


def _format_metric(summary: _Summary, metric: str) -> str:
    """Return a metric's mean, with its standard deviation if there were several trials."""
    mean = summary["metrics"].get(metric)
    std = summary["metrics_std"].get(metric)
    if mean is None:
        return "-"
    if metric in _FIXED_POINT_SCORES:
        return f"{mean:.3f}" if std is None else f"{mean:.3f} ± {std:.3f}"
    return f"{mean:.6g}" if std is None else f"{mean:.3g} ± {std:.2g}"


def _format_bytes(count: float) -> str:
    """Return a number of bytes in a decimal unit, such as "1.5 MB"."""
    digits = len(f"{count:.0f}")
    power = min((digits - 1) // 3, len(_BYTE_UNITS) - 1)
    return f"{count / 1000**power:.3g} {_BYTE_UNITS[power]}"


def _format_guarantee(summary: _Summary) -> str:
    """Return the kind of guarantee, with the proven ε, or else the claimed one."""
    kind = summary["privacy"]["guarantee"]
    epsilon = summary["privacy"]["epsilon"]
    if epsilon is None:
        epsilon = _claimed_epsilon(summary)
    if epsilon is None:
        return kind
    return f"{kind}, ε = {epsilon:.6g}"


def _short_names(names: list[str], all_names: Iterable[str]) -> list[str]:
    """Return the names of some runs, with a label in place of its runs wherever all of them are among ``names``."""
    partial_labels = {_label(name) for name in all_names if name not in names}
    short_names = [name if _label(name) in partial_labels else _label(name) for name in names]
    return list(dict.fromkeys(short_names))


def _label(name: str) -> str:
    """Return the algorithm's label in a run's name, such as "dgd" in "epsilon_1/dgd"."""
    return name.rpartition("/")[2]
