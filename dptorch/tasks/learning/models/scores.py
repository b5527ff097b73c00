"""A model's metrics on test records, and those of a constant predictor."""

import numpy as np
from scipy.special import log_softmax

from dptorch.tasks.learning.models.outputs import decide

_LEAST_COUNT = 1e-9  # stands in for a class that never occurs, whose logit would be infinite


def scores(
    outputs: np.ndarray, targets: np.ndarray, classes: int, are_logits: bool, weights: np.ndarray | None = None
) -> dict[str, float]:
    """Return the accuracy, the AUC and the log-loss, or for a regression, where ``classes`` is 0, the MSE and R²."""
    if weights is not None:
        counts = weights > 0
        if not counts.any():
            return {}
        outputs, targets, weights = outputs[counts], targets[counts], weights[counts]
    if classes:
        return _of_classes(outputs.reshape(len(outputs), -1).astype(float), targets, classes, are_logits, weights)
    return _of_numbers(outputs, targets, weights) if outputs.size == targets.size else {}


def constant_output(targets: np.ndarray, classes: int, weights: np.ndarray | None) -> np.ndarray:
    """Return what a constant predictor outputs: the targets' mean, or the logarithms of the classes' shares."""
    if classes:
        return np.log(np.bincount(targets.astype(int), weights, minlength=classes).clip(min=_LEAST_COUNT))
    return np.average(targets, 0, weights)


def _of_classes(
    outputs: np.ndarray, targets: np.ndarray, classes: int, are_logits: bool, weights: np.ndarray | None
) -> dict[str, float]:
    metrics = {"test_accuracy": float(np.average(decide(outputs) == targets, weights=weights))}
    logits = outputs
    if outputs.shape[1] == 1:
        logits = np.column_stack([np.zeros(len(outputs)), outputs])
    log_probabilities = log_softmax(logits, axis=1)
    codes = targets.astype(int)

    present = np.unique(codes)
    if len(present) > 1:  # the AUC of each class against the rest; with two classes, that of the second
        margins = log_probabilities if logits.shape[1] > 2 else logits - logits[:, ::-1]
        judged = present if classes > 2 else present[1:]
        metrics["test_auc"] = float(np.mean([_auc(margins[:, code], codes == code, weights) for code in judged]))
    if are_logits:
        metrics["test_log_loss"] = float(-np.average(log_probabilities[np.arange(len(codes)), codes], weights=weights))
    return metrics


def _of_numbers(outputs: np.ndarray, targets: np.ndarray, weights: np.ndarray | None) -> dict[str, float]:
    metrics = {"test_mse": float(np.average((outputs.ravel() - targets.ravel()) ** 2, weights=weights))}
    variance = float(np.average((targets - np.average(targets, 0, weights)) ** 2, 0, weights).mean())
    if variance > 0:
        metrics["test_r2"] = 1 - metrics["test_mse"] / variance
    return metrics


def _auc(margins: np.ndarray, is_positive: np.ndarray, weights: np.ndarray | None) -> float:
    """Return Mann and Whitney's statistic, which is several times faster than scikit-learn's curve.

    A tie counts half.
    """
    if weights is not None:
        from sklearn.metrics import roc_auc_score

        is_finite = np.isfinite(margins).all()
        return float(roc_auc_score(is_positive, margins, sample_weight=weights)) if is_finite else np.nan
    positives = np.sort(margins[is_positive])
    negatives = np.sort(margins[~is_positive])
    twice_beaten = negatives.searchsorted(positives, "left") + negatives.searchsorted(positives, "right")
    return float(twice_beaten.mean()) / (2 * len(negatives))
