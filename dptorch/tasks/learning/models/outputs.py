"""What a problem's outputs mean."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from torch import Tensor

from dptorch._utils.importing import locate
from dptorch.config.keys import Problem
from dptorch.errors import require_choice
from dptorch.problems.losses import LOSSES
from dptorch.problems.neural.losses import TorchLoss

_CLASS_LOSSES = {("crossentropy", "nllloss"): "multiclass", ("binarycrossentropy", "bce"): "binary"}


def _short_name(problem: Problem) -> str:
    return str(problem.loss).rpartition(".")[2].lower().replace("_", "")


def task_of(problem: Problem) -> str:
    """regression, binary or multiclass."""
    if problem.family == "linear":
        require_choice("problem.loss", problem.loss, LOSSES)
        return LOSSES[str(problem.loss)].task
    return problem.task or next(
        (t for words, t in _CLASS_LOSSES.items() if _short_name(problem).startswith(words)), "regression"
    )


def takes_probabilities(problem: Problem) -> bool | None:
    """None if only the module can tell."""
    if problem.outputs:
        return problem.outputs == "probabilities"
    if not str(problem.loss).startswith("torch.") and "." in str(problem.loss):
        return None
    return _short_name(problem) in ("binarycrossentropy", "bceloss")


def loss_function(problem: Problem) -> TorchLoss:
    name = str(problem.loss)
    loss = locate(name if "." in name else f"torch.nn.functional.{name}", "problem.loss")
    return loss() if isinstance(loss, type) else loss


def main_output(outputs: Any) -> Tensor | None:
    """The tensor itself, the one called logits, or the first of several."""
    if isinstance(outputs, Mapping):
        outputs = outputs.get("logits", list(outputs.values()))
    outputs = getattr(outputs, "logits", outputs)
    if isinstance(outputs, tuple | list):
        return next((part for part in outputs if isinstance(part, Tensor) and part.dim()), None)
    return outputs if isinstance(outputs, Tensor) else None


def as_logits(outputs: np.ndarray, is_binary: bool) -> np.ndarray:
    """Of probabilities."""
    outputs = outputs.astype(float).clip(1e-15, 1 - 1e-15)
    return np.log(outputs) - (np.log1p(-outputs) if is_binary else 0)


def by_element(
    outputs: np.ndarray, targets: np.ndarray, task: str, ignored: int
) -> tuple[np.ndarray, np.ndarray] | None:
    """A row of outputs for each label that counts, be it a record's, a token's or one of several. None if unclear."""
    if task != "multiclass":
        if outputs.size != targets.size:
            return None
        return (outputs.reshape(-1, 1), targets.ravel() > 0.5) if task == "binary" else (outputs, targets)
    if targets.shape == outputs.shape:
        targets = targets.argmax(1)
    if outputs.shape[:1] + outputs.shape[2:] == targets.shape:  # torch's losses have the classes second
        outputs = np.moveaxis(outputs, 1, -1)
    if outputs.shape[:-1] != targets.shape:
        return None
    return outputs[targets != ignored], targets[targets != ignored]


def decide(outputs: np.ndarray) -> np.ndarray:
    """The class codes."""
    outputs = outputs.reshape(len(outputs), -1)
    return outputs.argmax(1) if outputs.shape[1] > 1 else (outputs[:, 0] > 0).astype(int)
