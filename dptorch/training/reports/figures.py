"""This module chooses the metric that a figure shows, and draws the figures of an audit."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from dptorch._utils.plotting import finish, new_figure

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from dptorch.attacks.audit import AuditResult

__all__ = ["draw_audit", "finish", "headline_metric", "new_figure"]

_HEADLINE_METRICS = ("normalized_error", "primal_error", "relative_suboptimality", "test_accuracy", "objective")
_PRIVATE_HEADLINE_METRICS = ("test_log_loss", "test_mse")
_HISTOGRAM_BINS = 60
_ROC_RUNS = 1000  # with many more runs than this, the curve is thinned out
_BOUND_POINTS = 500
_LARGEST_DRAWN_EPSILON = 50  # the bound fills the whole square long before, and e^ε must not overflow


def headline_metric(summaries: Sequence[Mapping[str, Any]], first: Sequence[str] = ()) -> str:
    """Return the most telling metric that all runs have, trying those in ``first`` before any other.

    If a run is private, a test loss is preferred: under noise, what a model predicts says more than its distance from
    the optimum.
    """
    candidates = list(first)
    if any(summary["privacy"]["guarantee"] != "none" for summary in summaries):
        candidates += _PRIVATE_HEADLINE_METRICS
    candidates += _HEADLINE_METRICS
    return next(name for name in candidates if all(name in summary["metrics"] for summary in summaries))


def draw_audit(result: AuditResult, delta: float) -> dict[str, Figure]:
    """Return the figures of an audit, by the name of their file."""
    return {"histogram": _draw_scores(result), "roc": _draw_roc(result, delta)}


def _draw_scores(result: AuditResult) -> Figure:
    """Return the histograms of the test statistic on the two inputs, with the test's threshold."""
    figure, ((axes,),) = new_figure(1, 1)
    bins = np.histogram_bin_edges(np.concatenate(result.scores), _HISTOGRAM_BINS)
    for side, scores in enumerate(result.scores):
        axes.hist(scores, bins, alpha=0.6, label=f"input {side}")
    axes.axvline(result.threshold, color="k", linestyle=":", label="threshold")
    finish(axes, "test statistic", "runs")
    return figure


def _draw_roc(result: AuditResult, delta: float) -> Figure:
    """Return the test's ROC curve, beside the highest that (ε, δ)-DP allows.

    That bound is TPR ≤ min(e^ε FPR + δ, 1 − e^−ε (1 − δ − FPR)).
    """
    figure, ((axes,),) = new_figure(1, 1)
    stride = max(len(result.scores[0]) // _ROC_RUNS, 1)
    thresholds = np.sort(np.concatenate(result.scores))[::stride]
    positive_rates = [1 - np.searchsorted(np.sort(scores), thresholds) / len(scores) for scores in result.scores]
    axes.plot(*positive_rates, label="this test")

    false_positive_rate = np.linspace(0, 1, _BOUND_POINTS)
    odds = np.exp(min(result.stated_epsilon, _LARGEST_DRAWN_EPSILON))
    bound = np.minimum(odds * false_positive_rate + delta, 1 - (1 - delta - false_positive_rate) / odds).clip(max=1)
    axes.plot(false_positive_rate, bound, "k--", label=f"the most that ε = {result.stated_epsilon:.3g} allows")
    finish(axes, "false positive rate", "true positive rate")
    return figure
