"""This module describes what autotuning is given: the request for an optimizer, and public statistics of the data."""

import math
from dataclasses import dataclass, field

from dptorch.optim.base.defaults import Settings
from dptorch.privacy.budget import Budget
from dptorch.problems.losses import Loss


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
        offset: The typical offset of a record.
    """

    has_classes: bool
    center: float = 0.0
    scale: float = 1.0
    squared_norm: float | None = None
    readable: bool = True
    typical: float | None = None
    offset: float = 0.0

    def _mean_count(self) -> float:
        return self.center if self.center > 0 else 1.0

    def start(self, loss: Loss) -> float:
        """Return the intercept at which a model predicts the target's mean."""
        if loss.has_log_link:
            return math.log(self._mean_count()) - self.offset
        return self.center - self.offset

    def residual_scale(self, loss: Loss) -> float:
        """Return the typical size of the loss's derivative. However rare counts are, one event moves it by 1."""
        if self.has_classes or loss.has_logit_link:
            return 1.0
        return max(self.scale, 1.0) if loss.has_log_link else self.scale

    def margin_scale(self, loss: Loss) -> float:
        """Return the change of the margins that moves a prediction by the target's scale, or by a factor e at most."""
        if loss.has_log_link:
            return min(self.scale / self._mean_count(), 1.0)
        return self.residual_scale(loss)

    def excess_curvature(self, loss: Loss) -> float:
        """Return the typical second derivative over the declared one. Under a log link it is the size-biased mean."""
        if not loss.has_log_link:
            return 1.0
        mean = self._mean_count()
        return max(mean + self.scale**2 / mean - 1, mean)  # the 1 is the Poisson noise's part in that variance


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
        is_adaptive: Whether a private run's defaults use an ample budget, and follow what is released.
    """

    rounds: int
    settings: Settings
    arguments: Settings = field(default_factory=dict)
    resumed: Settings = field(default_factory=dict)
    budget: Budget | None = None
    seed: int | None = None
    noise_seed: int | None = None
    public_seed: int = 0
    is_adaptive: bool = True
