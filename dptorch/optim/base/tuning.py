"""This module describes how strong a private run's gradients are against their noise.

The rules that turn this into defaults are in ``autotune/clipping_norm.py`` and ``autotune/step_size.py``.
"""

import math
from dataclasses import dataclass, field

from dptorch._compat.optim_names import tuning_names

__getattr__ = tuning_names

AMPLE_QUALITY = 300.0
"""Beyond this quality the noise is small beside the bias from clipping and from stopping early."""


@dataclass(frozen=True)
class Signal:
    """This holds the public statistics from which a private linear model gets its defaults.

    With N records at an agent and a clipping norm C, the whole run's noise on the mean gradient has the standard
    deviation s = 2C/p. Here p = Nμ/κ is the precision, where one record shifts the run's releases by μ standard
    deviations, and averaging over the agents scales the noise by κ.

    Args:
        loss: The name of the loss.
        target_scale: The scale u of a numeric target, or 1 for classes.
        squared_norm: The typical ‖x‖² of a row, S.
        size: The number of parameters, d.
        precision: The precision p.
        releases: The number T of noisy gradients in the run.
        records_in_a_unit: An agent's mean number of records under client-level DP, and otherwise None.
        curvature: How many times more curved the loss is than it declares, as it is for large counts.
        margin_scale: The unit of the margins, if it is not the target's scale.
        offset: A record's typical offset.
        is_adaptive: Whether the defaults use an ample budget to remove their bias, and follow what is released.
    """

    loss: str
    target_scale: float
    squared_norm: float
    size: int
    precision: float
    releases: int
    records_in_a_unit: float | None = None
    curvature: float = 1.0
    margin_scale: float | None = None
    is_adaptive: bool = False
    offset: float = 0.0

    @property
    def quality(self) -> float:
        """Return q = p/√(dS), a signal-to-noise ratio for the whole run."""
        return self.precision * math.sqrt((self.records_in_a_unit or 1) / (self.size * self.squared_norm))

    def surplus(self, enough: float = AMPLE_QUALITY) -> float:
        """Return by what factor the quality exceeds ``enough``, and at least 1. Clipping loosens as this grows."""
        if not self.is_adaptive or self.records_in_a_unit:
            return 1.0
        return max(self.quality / enough, 1.0)


@dataclass(frozen=True)
class Tuning:
    """This holds what was chosen for a private linear model: the budget's two norms, and the algorithm's settings."""

    clip: float
    row_norm: float | None = None
    settings: dict[str, float] = field(default_factory=dict)
