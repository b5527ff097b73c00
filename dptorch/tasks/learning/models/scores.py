"""A model's scores on test records, and those of a constant predictor."""

import numpy as np
from scipy.special import log_softmax

from dptorch.tasks.learning.models.outputs import decide


def scores(outputs: np.ndarray, targets: np.ndarray, classes: int, are_logits: bool) -> dict[str, float]:
    """``classes`` is 0 for a number."""
    if not classes:
        return _of_numbers(outputs, targets) if outputs.size == targets.size else {}
    outputs = outputs.reshape(len(outputs), -1).astype(float)
    found = {"test_accuracy": float((decide(outputs) == targets).mean())}
    logits = np.column_stack([np.zeros(len(outputs)), outputs]) if outputs.shape[1] == 1 else outputs
    logs, codes = log_softmax(logits, axis=1), targets.astype(int)
    if len(present := np.unique(codes)) > 1:
        margins = logs if logits.shape[1] > 2 else logits - logits[:, ::-1]
        judged = present if classes > 2 else present[1:]
        found["test_auc"] = float(np.mean([_auc(margins[:, code], codes == code) for code in judged]))
    if are_logits:
        found["test_log_loss"] = float(-logs[np.arange(len(codes)), codes].mean())
    return found


def constant_scores(trained_on: np.ndarray, targets: np.ndarray, classes: int, are_logits: bool) -> dict[str, float]:
    """Of the training records' mean, or of their shares of the classes."""
    if classes:
        output = np.log(np.bincount(trained_on.astype(int), minlength=classes).clip(min=1e-9))
    else:
        output = trained_on.mean(0)
    return scores(np.broadcast_to(output, (len(targets), *np.shape(output))), targets, classes, are_logits)


def _of_numbers(outputs: np.ndarray, targets: np.ndarray) -> dict[str, float]:
    mse, variance = float(((outputs.ravel() - targets.ravel()) ** 2).mean()), float(targets.var(0).mean())
    return {"test_mse": mse, "test_r2": 1 - mse / variance} if variance > 0 else {"test_mse": mse}


def _auc(margins: np.ndarray, is_positive: np.ndarray) -> float:
    """Mann and Whitney's statistic, which is several times faster than scikit-learn's curve."""
    positives, negatives = np.sort(margins[is_positive]), np.sort(margins[~is_positive])
    beaten = negatives.searchsorted(positives, "left") + negatives.searchsorted(positives, "right")  # a tie is half
    return float(beaten.mean()) / (2 * len(negatives))
