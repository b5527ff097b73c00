"""What a finished run hands back."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from dptorch.tasks.task import Solution

History = dict[str, tuple[list[int], list[float]]]
"""Each of TensorBoard's tags, with its rounds and its values."""


@dataclass(repr=False)
class RunRecord:
    """The figures of a finished run, from which every report on it is made.

    Args:
        folder: The run's folder, or None if nothing was written.
        summary: The final metrics, the traffic and the guarantee, as in summary.json.
        history: Each of TensorBoard's tags, with its rounds and its values.
        statement: What the run says at its end: whether it converged, its warnings and its guarantee.
        brief: The part of that which a comparison repeats.
        notes: What it said before its first round: how it read its data, and what it chose.
        solution: What it found, on the ranks that may see it.
    """

    folder: Path | None
    summary: dict[str, Any]
    history: History
    statement: list[str]
    brief: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    solution: "Solution | None" = None

    def metric_table(self) -> tuple[list[str], list[list[object]]]:
        """Return the header and the rows of the final metrics and the traffic, beside those of a constant predictor."""
        summary = self.summary
        values = summary.get("metrics", {}) | summary.get("traffic", {})
        values |= {name: summary[name] for name in ("rounds", "seconds") if name in summary}
        columns = {"value": values}
        if summary.get("metrics_std"):
            columns = {"mean": values, "median": summary.get("metrics_median", {}), "std": summary["metrics_std"]}
        if summary.get("metrics_constant"):
            columns["a constant predictor"] = summary["metrics_constant"]
        rows = [[name, *(column.get(name) for column in columns.values())] for name in values]
        return [summary["algorithm"], *columns], rows

    def noisy_tables(self) -> list[tuple[list[str], list[list[object]]]]:
        """Return the table of the test metrics that were released with noise, if there are any."""
        metrics = self.summary.get("noisy_metrics", {})
        rows: list[list[object]] = [[name, metric["value"], metric["margin"]] for name, metric in metrics.items()]
        return [(["noisy, to share", "value", "95% margin of noise"], rows)] if rows else []
