"""The shipped losses by name, and the step from what a user passes to a ``Loss``."""

import inspect
import math
from numbers import Real
from typing import TypeAlias

from dptorch.errors import InputError, require_choice
from dptorch.problems.losses.base import RESERVED_NAMES, TASKS, Loss
from dptorch.problems.losses.shipped import (
    AbsoluteLoss,
    BinomialLoss,
    HingeLoss,
    LogisticLoss,
    MultinomialLoss,
    PoissonLoss,
    SquaredLoss,
)

LossLike: TypeAlias = str | Loss | type[Loss]

_SHIPPED_CLASSES = (SquaredLoss, AbsoluteLoss, LogisticLoss, HingeLoss, MultinomialLoss, BinomialLoss, PoissonLoss)
LOSSES: dict[str, Loss] = {kind.name: kind() for kind in _SHIPPED_CLASSES}


def is_shipped_loss(loss: object) -> bool:
    """Return whether a name, an instance or a class is one of dptorch's own losses, with nothing overridden."""
    if isinstance(loss, str):
        loss = LOSSES.get(loss)
    if isinstance(loss, type):
        return loss in _SHIPPED_CLASSES
    return type(loss) in _SHIPPED_CLASSES and not vars(loss)


def loss_for_proportions(loss: Loss) -> str | None:
    """Return the name of the loss that extends a binary one to proportions, if there is one."""
    return BinomialLoss.name if type(loss) is LogisticLoss else None


def resolve_loss(loss: LossLike) -> Loss:
    """Return the ``Loss`` for a name, an instance or a class, or raise an error if it is badly declared."""
    if isinstance(loss, str) or loss is None:
        require_choice("loss", loss, LOSSES)
        loss = LOSSES[loss]
    if isinstance(loss, type) and issubclass(loss, Loss):
        loss = _instantiate(loss)
    if not isinstance(loss, Loss):
        raise InputError(
            f"The loss of a linear model cannot be {loss!r}. Subclass dptorch.Loss, or choose from: "
            f"{', '.join(LOSSES)}."
        )
    if not is_shipped_loss(loss):
        _require_valid_declarations(loss)
    return loss


def _instantiate(kind: type[Loss]) -> Loss:
    """Return an instance of a class whose constructor needs no arguments."""
    try:
        inspect.signature(kind).bind()
    except TypeError as error:
        raise InputError(f"{kind.__name__} takes arguments ({error}). Pass an instance of it.") from error
    return kind()


def _require_valid_declarations(loss: Loss) -> None:
    """Raise an error unless a user's loss has a ``value``, and attributes that make sense."""
    title = type(loss).__name__
    if type(loss).value is Loss.value:
        raise InputError(f"{title} must define value(margins, targets), which returns each record's loss.")
    require_choice(f"{title}.task", loss.task, TASKS)
    if not (isinstance(loss.curvature, Real) and 0 < loss.curvature < math.inf):
        raise InputError(f"{title}.curvature must be a finite number above 0, not {loss.curvature!r}.")
    if not isinstance(loss.extras, tuple | list) or not all(isinstance(name, str) for name in loss.extras):
        raise InputError(f'{title}.extras must be a tuple of names, such as ("weight",), not {loss.extras!r}.')
    if loss.name in RESERVED_NAMES and type(loss).value is not type(LOSSES[loss.name]).value:
        raise InputError(f"{title} cannot be named {loss.name!r}, as one of dptorch's own losses is. Rename it.")
    try:
        inspect.signature(loss.value).bind(None, None, **dict.fromkeys(loss.extras))
    except TypeError as error:
        raise InputError(
            f"{title}.value must take the margins, the targets and a keyword for each name in {title}.extras, "
            f"which is {tuple(loss.extras)}: {error}."
        ) from error
