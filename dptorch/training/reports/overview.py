"""Several runs in one table: a narrow one for the terminal, and a whole one for compare.csv."""

from collections.abc import Iterable, Mapping
from typing import Any

from dptorch.training.reports.figures import headline_metric
from dptorch.training.reports.record import RunRecord

Table = tuple[list[str], list[list[object]]]
_TERMS = ["delta", "adjacency", "adversary"]
_SCORES = ("test_accuracy", "test_r2", "test_mse")


def whole_table(results: Mapping[str, RunRecord]) -> Table:
    summaries = {name: result.summary for name, result in results.items()}
    metrics, spreads = (
        list({metric: None for summary in summaries.values() for metric in summary[part]})
        for part in ("metrics", "metrics_std")
    )
    header = ["run", *metrics, "bytes", "guarantee", "epsilon", "claimed_epsilon", "seconds"]
    rows: list[list[object]] = [
        [name, *map(own["metrics"].get, metrics), own["traffic"]["bytes"], own["privacy"]["guarantee"]]
        + [*_epsilons(own), round(own["seconds"], 2), *map(own["metrics_std"].get, spreads)]
        + [own["privacy"][term] for term in _TERMS]
        for name, own in summaries.items()
    ]
    return header + [f"{metric}_std" for metric in spreads] + _TERMS, rows


def _epsilons(summary: Mapping[str, Any]) -> tuple[float | None, float | None]:
    return summary["privacy"]["epsilon"], (summary["privacy"]["claimed"] or {}).get("epsilon")


def narrow_table(results: Mapping[str, RunRecord]) -> Table:
    """An error and a test score, each as its mean ± its deviation over the trials."""
    summaries = [result.summary for result in results.values()]
    measured = [summary for summary in summaries if summary["metrics"]]
    scores = [name for name in _SCORES if all(name in summary["metrics"] for summary in measured)]
    metrics = list(dict.fromkeys([headline_metric(measured), *scores[:1]])) if measured else []
    rows: list[list[object]] = [
        [name, *(_with_spread(own, metric) for metric in metrics), _size(own["traffic"]["bytes"]), _promise(own)]
        for name, own in zip(results, summaries, strict=True)
    ]
    return ["run", *metrics, "sent", "guarantee"], rows


def _with_spread(summary: Mapping[str, Any], metric: str) -> str:
    mean, deviation = summary["metrics"].get(metric), summary["metrics_std"].get(metric)
    if mean is None:
        return "-"
    if metric in _SCORES[:2]:
        return f"{mean:.3f}" + ("" if deviation is None else f" ± {deviation:.3f}")
    return f"{mean:.6g}" if deviation is None else f"{mean:.3g} ± {deviation:.2g}"


def _size(count: float) -> str:
    power = min((len(f"{count:.0f}") - 1) // 3, 4)
    return f"{count / 1000**power:.3g} {('B', 'kB', 'MB', 'GB', 'TB')[power]}"


def _promise(summary: Mapping[str, Any]) -> str:
    proven, claimed = _epsilons(summary)
    epsilon = claimed if proven is None else proven
    return summary["privacy"]["guarantee"] + ("" if epsilon is None else f", ε = {epsilon:.6g}")


def remarks(results: Mapping[str, RunRecord]) -> list[str]:
    """Each once, after the runs that it holds for."""
    speakers: dict[str, list[str]] = {}
    for name, result in results.items():
        for line in result.brief:
            speakers.setdefault(line, []).append(name)
    return [f"{', '.join(_shortened(names, results))}: {line}" for line, names in speakers.items()]


def _shortened(names: list[str], every: Iterable[str]) -> dict[str, None]:
    """A label stands for all its runs."""
    divided = {name.rpartition("/")[2] for name in every if name not in names}
    return dict.fromkeys(name if (label := name.rpartition("/")[2]) in divided else label for name in names)
