"""A model's metrics on test records, and those of a constant predictor."""

import numpy as np
from scipy.special import log_softmax

from dptorch.tasks.learning.models.outputs import decide

_LEAST_COUNT = 1e-9  # stands in for a class that never occurs, whose logit would be infinite


def scores(outputs: np.ndarray, targets: np.ndarray, classes: int, are_logits: bool) -> dict[str, float]:
    """Return the accuracy, the AUC and the log-loss, or for a regression, where ``classes`` is 0, the MSE and R²."""
    if classes:
        return _of_classes(outputs.reshape(len(outputs), -1).astype(float), targets, classes, are_logits)
    return _of_numbers(outputs, targets) if outputs.size == targets.size else {}


def constant_scores(trained_on: np.ndarray, targets: np.ndarray, classes: int, are_logits: bool) -> dict[str, float]:
    """Return the metrics of always predicting the training targets' mean, or their shares of the classes."""
    if classes:
        output = np.log(np.bincount(trained_on.astype(int), minlength=classes).clip(min=_LEAST_COUNT))
    else:
        output = trained_on.mean(0)
    return scores(np.broadcast_to(output, (len(targets), *np.shape(output))), targets, classes, are_logits)


def _of_classes(outputs: np.ndarray, targets: np.ndarray, classes: int, are_logits: bool) -> dict[str, float]:
    metrics = {"test_accuracy": float((decide(outputs) == targets).mean())}
    logits = outputs
    if outputs.shape[1] == 1:
        logits = np.column_stack([np.zeros(len(outputs)), outputs])
    log_probabilities = log_softmax(logits, axis=1)
    codes = targets.astype(int)

    present = np.unique(codes)
    if len(present) > 1:  # the AUC of each class against the rest; with two classes, that of the second
        margins = log_probabilities if logits.shape[1] > 2 else logits - logits[:, ::-1]
        judged = present if classes > 2 else present[1:]
        metrics["test_auc"] = float(np.mean([_auc(margins[:, code], codes == code) for code in judged]))
    if are_logits:
        metrics["test_log_loss"] = float(-log_probabilities[np.arange(len(codes)), codes].mean())
    return metrics


def _of_numbers(outputs: np.ndarray, targets: np.ndarray) -> dict[str, float]:
    metrics = {"test_mse": float(((outputs.ravel() - targets.ravel()) ** 2).mean())}
    variance = float(targets.var(0).mean())
    if variance > 0:
        metrics["test_r2"] = 1 - metrics["test_mse"] / variance
    return metrics


def _auc(margins: np.ndarray, is_positive: np.ndarray) -> float:
    """Return Mann and Whitney's statistic, which is several times faster than scikit-learn's curve.

    A tie counts half.
    """
    positives = np.sort(margins[is_positive])
    negatives = np.sort(margins[~is_positive])
    twice_beaten = negatives.searchsorted(positives, "left") + negatives.searchsorted(positives, "right")
    return float(twice_beaten.mean()) / (2 * len(negatives))
