"""Each test record's scores, which lie in [0, 1] whatever the record holds."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import log_softmax

from dptorch.tasks.learning.models.outputs import Predictions, decide

LARGEST_BINARY_LOG_LOSS = 5.0
"""A binary log-loss is capped at this, the loss at a probability of 0.7%. K classes add ln(K/2) to the cap."""
LARGEST_ERROR = 3.0
"""A regression's error is capped at this many times the target's public scale."""
CAPPED = "share_capped"
"""The name of the share of the records whose loss was above its cap."""


class RecordScores(NamedTuple):
    """The scores of the test records.

    Attributes:
        values: Each metric divided by its cap, as (records, metrics).
        is_scored: Whether each record has at least one prediction.
    """

    values: np.ndarray
    is_scored: np.ndarray


@dataclass(frozen=True)
class Scoring:
    """This chooses a model's metrics and their caps from public facts alone, and scores records by them.

    Attributes:
        classes: The number of classes, or 0 for a regression.
        gives_logits: Whether a classifier has a log-loss.
        target_scale: The public scale of a regression's target.
    """

    classes: int
    gives_logits: bool
    target_scale: float

    @property
    def caps(self) -> dict[str, float]:
        """The largest value that one record can give each metric."""
        if not self.classes:
            error = LARGEST_ERROR * self.target_scale
            return {"test_mse": error**2, "test_mae": error, CAPPED: 1.0}
        if not self.gives_logits:
            return {"test_accuracy": 1.0}
        log_loss = LARGEST_BINARY_LOG_LOSS + math.log(max(self.classes / 2, 1))
        return {"test_accuracy": 1.0, "test_log_loss": log_loss, CAPPED: 1.0}

    def of_records(self, predictions: Predictions, records: int) -> RecordScores:
        """Return the scores of the test records, whose number is ``records``.

        A record with several targets, such as the tokens of a text, gets the mean of their scores.
        """
        counts = np.bincount(predictions.records, minlength=records)
        values = np.zeros((records, len(self.caps)))
        if counts.any():
            with np.errstate(all="ignore"):
                np.add.at(values, predictions.records, self._of_targets(predictions.outputs, predictions.targets))
        return RecordScores((values / counts.clip(min=1)[:, None]).clip(0, 1), counts > 0)

    def _of_targets(self, outputs: np.ndarray, targets: np.ndarray) -> np.ndarray:
        """Return each target's scores. A NaN output gets the worst score."""
        caps = self.caps
        outputs = outputs.reshape(len(targets), -1).astype(float)
        if not self.classes:
            errors = _at_most_one(np.abs(outputs[:, 0] - targets) / caps["test_mae"])
            return np.column_stack([errors**2, errors, errors == 1])
        is_right = (decide(outputs) == targets) & ~np.isnan(outputs).any(1)
        if not self.gives_logits:
            return is_right[:, None].astype(float)
        logits = outputs if outputs.shape[1] > 1 else np.column_stack([np.zeros(len(outputs)), outputs])
        is_the_target = np.arange(logits.shape[1]) == targets[:, None]
        log_probabilities = np.where(is_the_target, log_softmax(logits, axis=1), -np.inf).max(1)
        losses = _at_most_one(-log_probabilities / caps["test_log_loss"])
        return np.column_stack([is_right, losses, losses == 1])


def _at_most_one(values: np.ndarray) -> np.ndarray:
    return np.nan_to_num(values, nan=1.0).clip(0, 1)
