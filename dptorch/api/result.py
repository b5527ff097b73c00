"""The result of a run, which predicts and prints."""

import html
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import nn

from dptorch._utils.text_tables import html_table, printable, text_table
from dptorch.api.guarantee import PrivacyReport
from dptorch.api.predicting import encode_records, typed_labels
from dptorch.config.validation import to_config
from dptorch.errors import InputError
from dptorch.tasks.learning.models.coefficients import Coefficients
from dptorch.tasks.learning.models.solution import LearnedSolution
from dptorch.tasks.learning.models.trained import TrainedModel
from dptorch.training.reports.record import RunRecord
from dptorch.training.reports.reporter import warn, wrapped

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
    def model(self) -> nn.Module:
        """The trained torch module, in eval mode. A linear model is an ``nn.Linear`` on the encoded features."""
        return self._trained.module

    @property
    def coefficients(self) -> Coefficients | None:
        """A linear model's coefficients in the units of its table, as a dictionary by name, and None for a module.

        It has ``to_frame()``, and for an unpenalised fit by ``newton`` also ``statistics``.
        """
        return self.solution.model.coefficients if isinstance(self.solution, LearnedSolution) else None

    @property
    def classes(self) -> np.ndarray | None:
        """A classifier's labels, in the order of the columns of ``predict_proba``, and None for a regression.

        A module with more outputs than the records had classes gives further columns after these.
        """
        labels = self._trained.labels
        return typed_labels(labels) if labels else None

    def predict(self, data: Any, **reading: Any) -> np.ndarray:
        """Return a label or a number for each record, in order.

        ``data`` is a frame, a path, an array, a data set or a loader. A table needs the training columns, in any
        order, and ``reading`` takes the keywords that say how its file is read, such as ``delimiter``.
        """
        trained = self._trained
        features = self._features(data, reading)
        with _reporting_a_misfit(trained):
            outputs = trained.class_outputs(features) if trained.labels else trained.outputs(features)
        if trained.labels:
            labels = typed_labels(trained.classes(outputs))
            return labels[trained.class_codes(outputs)] if len(outputs) else labels[:0]
        numbers = trained.numbers(outputs)
        return numbers[:, 0] if numbers.shape[1:] == (1,) else numbers

    def predict_proba(self, data: Any, **reading: Any) -> np.ndarray:
        """Return a classifier's probabilities, with a row for each record and a column for each of ``classes``."""
        trained = self._trained
        if not trained.labels:
            raise InputError("This model predicts a number, and has no probabilities. Use predict.")
        features = self._features(data, reading)
        with _reporting_a_misfit(trained):
            outputs = trained.class_outputs(features)
        probabilities = trained.probabilities(outputs)
        if probabilities is None:
            raise InputError(
                f"The loss {trained.description.loss} gives no probabilities. Use predict, or fit logistic."
            )
        return probabilities

    def _features(self, data: Any, reading: dict[str, Any]) -> Any:
        if unknown := reading.keys() - set(_READING_KEYS):
            raise InputError(f"Unknown keyword {unknown.pop()!r}. Predicting takes: {', '.join(_READING_KEYS)}.")
        config = to_config({"data": reading})
        encoded = encode_records(self._trained, data, config.data, config.limits)
        for remark in encoded.remarks:
            warn(remark.removeprefix("Warning: "))
        return encoded.features

    def _headline(self) -> str:
        summary = self.summary
        headline = f"{summary['algorithm']} on {summary['agents']:,} agents, after {summary['rounds']:,} rounds"
        return headline if self.folder is None else f"{headline}, in {self.folder}"

    def _tables(self) -> list[tuple[list[str], list[list[object]]]]:
        header, rows = self.metric_table()
        metrics = [row for row in rows if row[0] in self.summary.get("metrics", {})]
        return [(["metric", *header[1:]], metrics)] if metrics else []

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
