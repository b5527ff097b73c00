"""The result of a run, which predicts and prints."""

import html
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike
from torch import nn

from dptorch._utils.text_tables import html_table, printable, text_table
from dptorch.api.guarantee import PrivacyReport
from dptorch.api.predicting import encode_records, typed_labels, without_offsets
from dptorch.config.validation import to_config
from dptorch.errors import InputError
from dptorch.tasks.learning.models.coefficient_plots import draw_path
from dptorch.tasks.learning.models.coefficients import Coefficients
from dptorch.tasks.learning.models.solution import LearnedSolution
from dptorch.tasks.learning.models.trained import TrainedModel
from dptorch.training.reports.record import RunRecord
from dptorch.training.reports.reporter import warn, wrapped

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_READING_KEYS = ("delimiter", "decimal", "encoding", "header", "sheet", "missing")


@contextmanager
def _reporting_a_misfit(trained: TrainedModel) -> Iterator[None]:
    """Turn a module's failure on new records into a message, which keeps torch's error as its cause."""
    try:
        yield
    except (RuntimeError, TypeError, IndexError) as error:
        if trained.description.family != "module":
            raise
        cause = " ".join(str(error).split())[:200]
        raise InputError(
            f"The module failed on these records: {cause}. Give them the shape and the dtype of the training records, "
            "with no targets, and with a first axis for the records even if there is only one."
        ) from error


def _given_offsets(offset: ArrayLike, records: int | None) -> np.ndarray:
    """Return one offset for each of so many ``records``, which is None if the model takes none."""
    if records is None:
        raise InputError("This model was trained without an offset. Leave offset out.")
    try:
        return np.broadcast_to(np.asarray(offset, dtype=float), records)
    except (TypeError, ValueError) as error:
        raise InputError(f"offset must be one number, or one for each of the {records:,} records.") from error


@dataclass(repr=False)
class Result(RunRecord):
    """A trained model with its guarantee, its metrics and its curves. ``fit``, ``compare`` and ``load`` return it.

    With several trials, the model is that of the first, and the metrics are means over all. Under torchrun every rank
    has the model, and the metrics are on rank 0, or between sites on each rank for its own records.

    >>> import dptorch as dp
    >>> result = dp.fit("linear", ([[0.0], [1.0], [2.0], [3.0]], [1.0, 3.0, 5.0, 7.0]), agents=2, test_fraction=0)
    >>> result.predict([[10.0]]).round(3)
    array([21.])
    """

    @classmethod
    def of(cls, record: RunRecord) -> "Result":
        return cls(**vars(record))

    @property
    def _trained(self) -> TrainedModel:
        if not isinstance(self.solution, LearnedSolution):
            raise InputError(
                "This run solved a constrained problem, and has no model. Its tensors are in solution.state."
            )
        return self.solution.model

    @property
    def guarantee(self) -> PrivacyReport:
        """The privacy guarantee: the dictionary ``summary["privacy"]``, with ``kind``, ``epsilon``, ``delta`` and
        ``assumptions`` as attributes too."""
        return PrivacyReport(self.summary["privacy"])

    @property
    def noisy_metrics(self) -> dict[str, dict[str, float]]:
        """The test metrics that ``privacy.evaluate`` has released, each with its ``value``, ``margin`` and ``cap``."""
        return dict(self.summary.get("noisy_metrics", {}))

    @property
    def model(self) -> nn.Module:
        """The trained torch module, in eval mode. A linear model is an ``nn.Linear`` on the encoded features."""
        return self._trained.module

    @property
    def coefficients(self) -> Coefficients | None:
        """A linear model's coefficients in the units of its table, as a dictionary by name, and None for a module.

        It has ``to_frame()``, and under ``inference`` also ``statistics`` and ``plot()``.
        """
        return self.solution.model.coefficients if isinstance(self.solution, LearnedSolution) else None

    @property
    def classes(self) -> np.ndarray | None:
        """A classifier's labels, in the order of the columns of ``predict_proba``, and None for a regression.

        A module with more outputs than the records had classes gives further columns after these.
        """
        labels = self._trained.labels
        return typed_labels(labels) if labels else None

    def predict(self, data: Any, offset: ArrayLike | None = None, **reading: Any) -> np.ndarray:
        """Return a label or a number for each record, in order.

        ``data`` is a frame, a path, an array, a data set or a loader. A table needs the training columns, in any
        order, and ``reading`` takes the keywords that say how its file is read, such as ``delimiter``. If the model
        has an offset, a table's own column supplies it, or else ``offset`` does.
        """
        trained = self._trained
        records = self._encoded(data, offset, reading)
        with _reporting_a_misfit(trained):
            outputs = trained.class_outputs(*records) if trained.labels else trained.outputs(*records)
        if trained.labels:
            labels = typed_labels(trained.classes(outputs))
            return labels[trained.class_codes(outputs)] if len(outputs) else labels[:0]
        numbers = trained.numbers(outputs)
        return numbers[:, 0] if numbers.shape[1:] == (1,) else numbers

    def predict_proba(self, data: Any, offset: ArrayLike | None = None, **reading: Any) -> np.ndarray:
        """Return a classifier's probabilities, with a row for each record and a column for each of ``classes``."""
        trained = self._trained
        if not trained.labels:
            raise InputError("This model predicts a number, and has no probabilities. Use predict.")
        records = self._encoded(data, offset, reading)
        with _reporting_a_misfit(trained):
            outputs = trained.class_outputs(*records)
        probabilities = trained.probabilities(outputs)
        if probabilities is None:
            raise InputError(
                f"The loss {trained.description.loss} gives no probabilities. Use predict, or fit logistic."
            )
        return probabilities

    def _encoded(self, data: Any, offset: ArrayLike | None, reading: dict[str, Any]) -> tuple[Any, np.ndarray | None]:
        """Return the features and the offsets of new records."""
        if unknown := reading.keys() - set(_READING_KEYS):
            raise InputError(f"Unknown keyword {unknown.pop()!r}. Predicting takes: {', '.join(_READING_KEYS)}.")
        config = to_config({"data": reading})
        encoded = encode_records(self._trained, data, config.data, config.limits)
        schema = self._trained.schema
        has_an_offset = schema is not None and schema.offset is not None
        if offset is not None:
            encoded.offsets = _given_offsets(offset, encoded.features.shape[0] if has_an_offset else None)
        elif has_an_offset and encoded.offsets is None:
            encoded.remarks.append(without_offsets(str(schema and schema.offset)))
        for remark in encoded.remarks:
            warn(remark.removeprefix("Warning: "))
        return encoded.features, encoded.offsets

    def plot(self) -> "Figure":
        """Return the forest plot of a fit with ``inference``, or the path of a cross-validation and its error."""
        path = self.solution.path if isinstance(self.solution, LearnedSolution) else None
        if path is not None:
            return draw_path(path)
        if self.coefficients is None:
            raise InputError("Only a linear model has a plot of its own. TensorBoard shows this run's curves.")
        return self.coefficients.plot()

    def _headline(self) -> str:
        summary = self.summary
        headline = f"{summary['algorithm']} on {summary['agents']:,} agents, after {summary['rounds']:,} rounds"
        return headline if self.folder is None else f"{headline}, in {self.folder}"

    def _tables(self) -> list[tuple[list[str], list[list[object]]]]:
        header, rows = self.metric_table()
        metrics = [row for row in rows if row[0] in self.summary.get("metrics", {})]
        return ([(["metric", *header[1:]], metrics)] if metrics else []) + self.noisy_tables()

    def __repr__(self) -> str:
        parts = [printable(self._headline()), *(text_table(*table) for table in self._tables())]
        if self.coefficients is not None:
            parts.append(repr(self.coefficients))
        return "\n\n".join([*parts, "\n".join(wrapped([printable(line) for line in self.statement]))])

    def _repr_html_(self) -> str:
        parts = [f"<p><b>{html.escape(self._headline())}</b></p>", *(html_table(*table) for table in self._tables())]
        if self.coefficients is not None:
            parts.append(self.coefficients._repr_html_())
        return "".join([*parts, "<p>", "<br>".join(map(html.escape, self.statement)), "</p>"])
