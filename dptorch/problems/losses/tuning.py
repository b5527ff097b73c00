"""The constants from which a private run chooses its clipping norm and learning rate for a loss.

They were fitted on public tables, as ``python -m benchmarks.defaults`` shows. The formulas that use them are in
``autotune``.
"""

from dataclasses import dataclass, replace


@dataclass(frozen=True)
class StepConstants:
    """The constants of one family of algorithms on one loss.

    With the signal's quality q, the target's scale u, S = E‖x‖², and T noisy gradients whose mean has standard
    deviation s,

        clipping norm = u√S · min(clip_gain · (q/100)^⅓, clip_cap)
        learning rate = min(max_lr, distance · u/(T·s)) / √S

    Args:
        clip_gain: The clipping norm at q = 100, as a share of a typical per-sample gradient's norm.
        clip_cap: The largest such share.
        max_lr: The largest learning rate, for rows of norm 1.
        distance: How far from the start the optimum is expected to lie, in the target's units.
        average: The share of the last rounds whose iterates are averaged.
        shortens_rows: Whether each per-sample gradient is first multiplied by min(1, R/‖x‖), where R stands for u√S.
            That factor ignores the label, whereas clipping alone biases a weak signal on rows of unequal norm.
        rows_grow_from: The quality q beyond which R grows, so that no bias remains in the limit.
    """

    clip_gain: float
    clip_cap: float
    max_lr: float
    distance: float
    average: float
    shortens_rows: bool = False
    rows_grow_from: float = 300.0


@dataclass(frozen=True)
class LossTuning:
    """All that the tuning of a private run needs to know of a loss.

    Args:
        first_order: The constants of every algorithm but ``dp_newton``.
        newton: The constants of ``dp_newton``, which takes only smooth losses.
        newton_momentum: The default momentum of ``dp_newton``.
        newton_rounds: Its default number of rounds.
        clip_scales_with_target: Whether the derivative grows with the target, so that the clipping norm must too.
        lr_scales_with_target: Whether the derivative is bounded although the target has units, so that the largest
            learning rate must grow with the target instead.
        adaptive_newton: The constants of ``dp_newton`` if its step follows the spread of the margins, which is then the
            unit of their ``distance``. None keeps the step as it is.
        margin_spreads: The least and the greatest standard deviation that the true margins are expected to have. For a
            regression their unit is the target's scale.
    """

    first_order: StepConstants
    newton: StepConstants
    newton_momentum: float = 0.8
    newton_rounds: int = 40
    clip_scales_with_target: bool = False
    lr_scales_with_target: bool = False
    adaptive_newton: StepConstants | None = None
    margin_spreads: tuple[float, float] = (0.3, 2.0)


SMOOTH_REGRESSION = LossTuning(
    first_order=StepConstants(clip_gain=0.8, clip_cap=3.0, max_lr=1.0, distance=0.6, average=0.5),
    newton=StepConstants(clip_gain=0.85, clip_cap=3.0, max_lr=1.0, distance=0.65, average=0.75),
    newton_momentum=0.5,
    newton_rounds=20,
    clip_scales_with_target=True,
    margin_spreads=(0.15, 1.0),
)
COUNTS = LossTuning(
    first_order=StepConstants(clip_gain=2.0, clip_cap=3.0, max_lr=1.0, distance=0.6, average=0.5),
    newton=StepConstants(clip_gain=2.0, clip_cap=3.0, max_lr=1.0, distance=0.65, average=0.75),
    newton_momentum=0.6,
    clip_scales_with_target=True,
    margin_spreads=(0.15, 1.0),
)
NON_SMOOTH_REGRESSION = LossTuning(
    first_order=StepConstants(clip_gain=0.8, clip_cap=1.0, max_lr=0.5, distance=0.6, average=0.5),
    newton=SMOOTH_REGRESSION.newton,
    lr_scales_with_target=True,
)
SMOOTH_BINARY = LossTuning(
    first_order=StepConstants(clip_gain=1.55, clip_cap=1.0, max_lr=8.0, distance=1.4, average=0.75, shortens_rows=True),
    newton=StepConstants(clip_gain=1.55, clip_cap=1.0, max_lr=4.0, distance=1.6, average=0.75, shortens_rows=True),
    adaptive_newton=StepConstants(
        clip_gain=1.07, clip_cap=1.0, max_lr=4.0, distance=1.3, average=0.75, shortens_rows=True, rows_grow_from=25.0
    ),
)
NON_SMOOTH_BINARY = replace(
    SMOOTH_BINARY,
    first_order=StepConstants(clip_gain=1.45, clip_cap=1.0, max_lr=2.0, distance=1.5, average=0.75, shortens_rows=True),
)
MULTICLASS = LossTuning(
    first_order=StepConstants(clip_gain=1.45, clip_cap=1.0, max_lr=8.0, distance=2.5, average=0.75, shortens_rows=True),
    newton=StepConstants(clip_gain=0.75, clip_cap=1.0, max_lr=4.0, distance=1.4, average=0.5, shortens_rows=True),
)


def default_tuning(task: str, smooth: bool) -> LossTuning:
    """Return the constants that were fitted for the shipped loss with this task and smoothness."""
    if task == "multiclass":
        return MULTICLASS
    if task == "binary":
        return SMOOTH_BINARY if smooth else NON_SMOOTH_BINARY
    return SMOOTH_REGRESSION if smooth else NON_SMOOTH_REGRESSION
