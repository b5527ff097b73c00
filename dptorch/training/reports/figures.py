"""The PNG figures that commands write."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from dptorch._utils.plotting import finish, new_figure

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from dptorch.attacks.audit import AuditResult

_ERRORS = ("normalized_error", "primal_error", "relative_suboptimality", "test_accuracy", "objective")


def headline_metric(summaries: Sequence[Mapping[str, Any]], first: Sequence[str] = ()) -> str:
    """Under noise, what a model predicts says more than its distance from the optimum."""
    if any(summary["privacy"]["guarantee"] != "none" for summary in summaries):
        first = [*first, "test_log_loss", "test_mse"]
    return next(name for name in (*first, *_ERRORS) if all(name in summary["metrics"] for summary in summaries))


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
