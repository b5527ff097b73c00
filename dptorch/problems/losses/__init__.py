"""Losses of linear models: the base class, the losses that dptorch ships, and their registry."""

from dptorch.problems.losses.base import Loss
from dptorch.problems.losses.registry import LOSSES, LossLike, is_shipped_loss, resolve_loss
from dptorch.problems.losses.tuning import LossTuning, StepConstants

__all__ = ["LOSSES", "Loss", "LossLike", "LossTuning", "StepConstants", "is_shipped_loss", "resolve_loss"]
