"""This module describes what autotuning is given: the request for an optimizer, and public statistics of the data."""

from dataclasses import dataclass, field

from dptorch.optim.base.defaults import Settings
from dptorch.privacy.budget import Budget


@dataclass(frozen=True)
class PublicStatistics:
    """These are the statistics of the data that defaults may depend on, even in a private run.

    Args:
        has_classes: Whether the target is a class, and not a number.
        center: The mean of a numeric target. It and ``scale`` steer the start and the step alone.
        scale: The spread of a numeric target.
        squared_norm: The ‖x‖² of a typical record, if its features are not of unit scale.
        readable: Whether a run without a budget may read the curvature from the records.
        typical: The ‖x‖² that a private run expects, in which a categorical column counts once.
    """

    has_classes: bool
    center: float = 0.0
    scale: float = 1.0
    squared_norm: float | None = None
    readable: bool = True
    typical: float | None = None


@dataclass(frozen=True)
class OptimizerSpec:
    """This is what a run asks of its optimizer.

    Args:
        rounds: The rounds that it will take, or their cap.
        settings: The values of the algorithm's keys. Autotuning may choose one that is None.
        arguments: More arguments, which reach the constructor as they are.
        resumed: The settings of a run that is being resumed, which stand in for today's defaults.
        budget: The privacy budget, if there is one.
        seed: The seed of the algorithm's own random draws.
        noise_seed: The seed of the privacy noise, or None for secure noise.
        public_seed: The seed of a random start, which is no secret.
    """

    rounds: int
    settings: Settings
    arguments: Settings = field(default_factory=dict)
    resumed: Settings = field(default_factory=dict)
    budget: Budget | None = None
    seed: int | None = None
    noise_seed: int | None = None
    public_seed: int = 0
