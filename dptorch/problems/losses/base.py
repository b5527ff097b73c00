"""The base class of a linear model's loss."""

import re
from functools import cached_property
from typing import Any

import numpy as np
from torch import Tensor

from dptorch._compat.losses import EarlierLossNames
from dptorch.problems.losses import autograd
from dptorch.problems.losses.tuning import LossTuning, default_tuning

TASKS = ("regression", "binary", "multiclass")
RESERVED_NAMES = ("squared", "absolute", "logistic", "hinge", "multinomial")  # earlier tuning hooks compare these
_TIED_TO_THE_VALUE = (
    "derivative",
    "second_derivative",
    "curvature",
    "is_quadratic",
    "diverges_if_separable",
    "has_logit_link",
)


class Loss(EarlierLossNames):
    """The loss of a linear model, as a function of each record's margin m = w·x and its target.

    Subclass it and write ``value``, elementwise in torch. The derivatives then come from autograd. These class
    attributes describe the loss:

        name          what reports call it; by default the class's name in snake case, without "Loss"
        task          "regression" (the default), "binary" (targets are 0 and 1) or "multiclass"
        smooth        whether the derivative is continuous (the default); Newton's methods need that
        curvature     a bound on the second derivative, 1 by default; for a non-smooth loss, a scale for steps
        is_quadratic  whether the value is ½(m − y)², which has closed forms
        target_range  the least and the greatest target of a regression
        has_log_link  whether the mean is e^m, so that the curvature grows with the targets
        has_logit_link  whether the mean is the sigmoid of m, so that a private run can start at the base rate
        extras        the names of the records' extras that value and its derivatives take as keywords
        tuning        the constants for a private run's defaults; by default the shipped loss's for this task
        diverges_if_separable   whether the unpenalised loss has no minimum on separable classes

    A subclass that overrides ``value`` does not inherit the derivatives, ``curvature``, ``is_quadratic`` or
    ``diverges_if_separable`` that were written for its parent's value.

    >>> import torch
    >>> class Huber(Loss):
    ...     delta = 1.0
    ...     def value(self, margins, targets):
    ...         return torch.nn.functional.huber_loss(margins, targets, reduction="none", delta=self.delta)
    >>> Huber().derivative(torch.tensor([0.5, 3.0]), torch.zeros(2))
    tensor([0.5000, 1.0000])
    """

    name: str = "loss"
    task: str = "regression"
    smooth: bool = True
    curvature: float = 1.0
    is_quadratic: bool = False
    diverges_if_separable: bool = False
    target_range: tuple[float, float] = (-np.inf, np.inf)
    has_log_link: bool = False
    has_logit_link: bool = False
    extras: tuple[str, ...] = ()

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if "name" not in vars(cls):
            cls.name = _default_name(cls.__name__)
        for attribute in _TIED_TO_THE_VALUE:
            if _describes_another_value(cls, attribute):
                setattr(cls, attribute, vars(Loss)[attribute])

    def value(self, margins: Tensor, targets: Tensor) -> Tensor:
        """Return each record's loss, with no reduction. It must depend on that record alone.

        The margins, the targets, any extras and the result have one shape. For a multiclass loss the margins are
        (..., classes, records), and the others are (..., 1, records), with the classes numbered from 0.
        """
        raise NotImplementedError

    def derivative(self, margins: Tensor, targets: Tensor, **extras: Tensor) -> Tensor:
        """Return the derivative of ``value`` in the margins, shaped as they are. Override it only for speed."""
        return autograd.first_derivative(self.value, margins, targets, extras, self.task == "multiclass")

    def second_derivative(self, margins: Tensor, targets: Tensor, **extras: Tensor) -> Tensor:
        """Return the second derivative of ``value``, shaped as the margins. Override it only for speed.

        For a multiclass loss it is each record's Hessian, (..., classes, classes, records).
        """
        return autograd.second_derivative(self.value, margins, targets, extras, self.task == "multiclass")

    def predict(self, margins: np.ndarray) -> np.ndarray:
        """Return a regression's mean response for margins of shape (records, outputs): by default, the margins."""
        return margins

    def probabilities(self, margins: np.ndarray) -> np.ndarray | None:
        """Return a classifier's probabilities, (records, classes), or by default None if it has none."""
        return None

    def metrics(self, margins: np.ndarray, targets: np.ndarray) -> dict[str, float]:
        """Return test metrics beyond the usual ones, by name, for margins of shape (records, outputs)."""
        return {}

    @cached_property
    def tuning(self) -> LossTuning:
        """The constants from which a private run chooses its clipping norm and learning rate."""
        return default_tuning(self.task, self.smooth)

    def __repr__(self) -> str:
        shown = [name for name in vars(self) if not name.startswith("_") and name != "tuning"]
        arguments = ", ".join(f"{name}={getattr(self, name)!r}" for name in shown)
        return f"{type(self).__name__}({arguments})"


def _default_name(class_name: str) -> str:
    """Return "pseudo_huber" for "PseudoHuberLoss", and never a reserved name."""
    stem = class_name.removesuffix("Loss") or class_name
    name = re.sub(r"(?<=[a-z0-9])(?=[A-Z])", "_", stem).lower()
    return f"custom_{name}" if name in RESERVED_NAMES else name


def _describes_another_value(kind: type[Loss], attribute: str) -> bool:
    """Return whether ``kind`` inherits ``attribute`` from a class whose ``value`` it has replaced."""
    owner = next(base for base in kind.__mro__ if attribute in vars(base))
    owners_value = getattr(owner, "value", Loss.value)
    return owners_value not in (Loss.value, kind.value)
