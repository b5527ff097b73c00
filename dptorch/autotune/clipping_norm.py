"""These rules choose the clipping norm C of a private run that is given none, from public statistics alone.

A short norm biases the gradient, and a long one needs more noise. So C grows with the signal's quality q:

    C = u√S · min(clip_gain · (q/100)^⅓, clip_cap)

Here S = E‖x‖², u is the target's scale, and the constants belong to the loss. Where no rule applies, C is 1.

Once the budget is ample, the cap gives way. C then grows as √q, or with shortened rows as their norm R does, which is
q^⅕. The noise still vanishes, and now the bias does too.
"""

import math

from dptorch.optim.base.defaults import rounded
from dptorch.optim.base.tuning import Signal
from dptorch.problems.losses import LossTuning, StepConstants

PLAIN_CLIP = 1.0
ROW_GROWTH = 0.2
"""The power of the quality at which the norm of shortened rows grows."""

_REFERENCE_QUALITY = 100  # at which the clipping norm is ``clip_gain`` times a typical gradient's
_SHORTENED_SHARE = 0.7  # rows are shortened to this share of their typical norm
_CLIENT_LEVEL_DIVISOR = 3  # a record's gradient is about a third of u√S long
# These two were fitted on four public tables.
_MODULE_CLIP_SHARE = 0.7  # of a typical row's norm
_AMPLE_PRECISION = 80.0  # for each unit of ‖x‖²; at this precision a module affords that whole share


def linear_clip(
    signal: Signal, tuning: LossTuning, constants: StepConstants, typical_norm: float
) -> tuple[float, float | None]:
    """Return a linear model's clipping norm C, and the norm R to which its rows are shortened, if they are.

    Args:
        signal: The run's public statistics.
        tuning: What the loss says of itself.
        constants: Its constants for the kind of algorithm.
        typical_norm: The norm √S of a typical row, which is 1 after whitening.
    """
    units = typical_norm * (signal.target_scale if tuning.clip_scales_with_target else 1.0)
    if signal.records_in_a_unit:  # an agent's mean gradient is mostly its records' sampling noise
        return rounded(units / _CLIENT_LEVEL_DIVISOR / math.sqrt(signal.records_in_a_unit)), None
    if constants.shortens_rows:
        growth = signal.surplus(constants.rows_grow_from) ** ROW_GROWTH
        share = _share(constants, signal.quality, growth)
        return rounded(_SHORTENED_SHARE * units * share), rounded(_SHORTENED_SHARE * typical_norm * growth)
    surplus = signal.surplus()
    return rounded(units * _share(constants, signal.quality / surplus) * math.sqrt(surplus)), None


def _share(constants: StepConstants, quality: float, growth: float = 1.0) -> float:
    """Return the clipping norm as a share of a typical gradient's, under a cap that has grown by ``growth``."""
    return min(constants.clip_gain * (quality / _REFERENCE_QUALITY) ** (1 / 3), constants.clip_cap * growth)


def tabular_module_clip(squared_norm: float, precision: float) -> float:
    """Return the clipping norm of a module that classifies a table's rows, whose typical ‖x‖² is ``squared_norm``.

    A norm far below a row's biases the module against a rare class, but a longer one needs more records.
    """
    share = min(precision / squared_norm / _AMPLE_PRECISION, 1.0)
    return max(rounded(_MODULE_CLIP_SHARE * math.sqrt(squared_norm) * share), PLAIN_CLIP)
