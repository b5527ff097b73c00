"""From what a model returns to logits, class codes, and rows that can be scored."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

_LEAST_PROBABILITY = 1e-15  # which keeps a logit finite


def main_output(outputs: Any) -> Tensor | None:
    """Return the tensor that a module predicts: its only output, the one called logits, or the first of several."""
    if isinstance(outputs, Mapping):
        outputs = outputs.get("logits", list(outputs.values()))
    outputs = getattr(outputs, "logits", outputs)
    if isinstance(outputs, tuple | list):
        return next((part for part in outputs if isinstance(part, Tensor) and part.dim()), None)
    return outputs if isinstance(outputs, Tensor) else None


class Predictions(NamedTuple):
    """A model's outputs for the test records, with one row for each target.

    Attributes:
        outputs: The logits, or the predicted numbers.
        targets: The class codes, or the true numbers.
        records: The number of the record to which each belongs.
    """

    outputs: np.ndarray
    targets: np.ndarray
    records: np.ndarray


def as_logits(probabilities: np.ndarray, is_binary: bool) -> np.ndarray:
    """Return logits that give these probabilities, through a sigmoid or else a softmax."""
    probabilities = probabilities.astype(float).clip(_LEAST_PROBABILITY, 1 - _LEAST_PROBABILITY)
    if is_binary:
        return np.log(probabilities) - np.log1p(-probabilities)
    return np.log(probabilities)


def by_element(
    outputs: np.ndarray, targets: np.ndarray, task: str, ignored: int
) -> tuple[np.ndarray, np.ndarray] | None:
    """Return the outputs for each target that counts, be it a record's, a token's or one of several labels.

    It is None if the shapes do not show which outputs belong to which target.
    """
    if task != "multiclass" and outputs.size != targets.size:
        return None
    if task == "regression":
        return outputs.ravel(), targets.ravel()
    if task == "binary":
        return outputs.reshape(-1, 1), targets.ravel() > 0.5

    if targets.shape == outputs.shape:  # soft labels
        targets = targets.argmax(1)
    if outputs.shape[:1] + outputs.shape[2:] == targets.shape:  # torch's losses have the classes second
        outputs = np.moveaxis(outputs, 1, -1)
    if outputs.shape[:-1] != targets.shape:
        return None
    counts = targets != ignored
    return outputs[counts], targets[counts]


def decide(logits: np.ndarray) -> np.ndarray:
    """Return each record's class code: its largest logit, or the sign of its only one."""
    logits = logits.reshape(len(logits), -1)
    if logits.shape[1] > 1:
        return logits.argmax(1)
    return (logits[:, 0] > 0).astype(int)
