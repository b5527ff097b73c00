"""These rules choose the step size, or learning rate, of a run that is given none.

An algorithm declares the step λL at which it is stable, where L is the curvature of the local losses. Then

    a linear model without noise    takes stable/L;
    a private linear model          takes min(stable · max_lr/√S,  stable/l2,  D·u/(T·s·√S));
    a module                        takes a fixed step, shortened if the algorithm is less stable than plain descent;
    a private module                takes the same, but no more than its noise allows.

Here S = E‖x‖², u is the target's scale, and the mean of the T noisy gradients has the standard deviation s. The
constants max_lr and D belong to the loss. The short step of a private run is its regulariser: the noise wanders about
as far as the optimum is likely to lie. With a budget, every figure that these rules read is public.
"""

import math

import torch

from dptorch.autotune.inputs import PublicStatistics
from dptorch.optim.base.defaults import Defaults, Settings, Situation, rounded
from dptorch.optim.base.optimizer import AgentOptimizer
from dptorch.optim.base.tuning import Signal
from dptorch.privacy.budget import Budget
from dptorch.privacy.mechanism import GaussianMechanism
from dptorch.problems.linear.objective import LinearObjective
from dptorch.problems.losses import LossTuning, StepConstants

_CAUTIOUS_SHARE = 0.5  # of the mixing room, for an algorithm that declares no stable step
_SAFE_STEP = 1.5  # times 1/(curvature · S), where 2 is the limit of stability if all columns are alike
_TINY = 1e-300  # stands in for an ℓ2 weight of 0 as a divisor

_MODULE_STEP = 0.2
_CLIPPED_MODULE_STEP = 0.6  # a clipped gradient is short, and cannot blow up
_LEAST_STEEPNESS = 4  # of a squared error, against a cross-entropy
_ADAM_STEP = 3e-3  # Adam normalises the gradient, so one step suits most problems
_EFFECTIVE_MODULE_SIZE = 1600  # a neural network tolerates noise as a linear model of about this size would
_EXPECTED_DISTANCE = 2.0  # from the start to the optimum, for features and a target of unit scale
_LOGIT_SCALE = 2.0  # stands in for the target's scale in a classifier


def stable_step(defaults: Defaults, situation: Situation) -> float:
    """Return the λL that an algorithm declares, or else a cautious one."""
    if defaults.stable_step is not None:
        return defaults.stable_step
    if situation.topology is None:
        return 1.0
    return _CAUTIOUS_SHARE * situation.mixing_room


def curvature(
    kind: type[AgentOptimizer],
    objective: LinearObjective,
    budget: Budget | None,
    private: bool,
    statistics: PublicStatistics,
) -> float:
    """Return the curvature L of a linear model's local losses, by which its stable step is divided.

    It is read from the records only where that gives nothing away. Otherwise it follows from the public ‖x‖².
    """
    l2 = float(torch.as_tensor(objective.l2, dtype=torch.float64).max())
    squared_norm = statistics.squared_norm or objective.width
    loss_curvature = objective.loss.curvature * statistics.excess_curvature(objective.loss)
    if budget is None and statistics.readable:
        largest = max(objective.network.all_gather(objective.curvature()))
        total = (largest + l2) or 1.0
    elif private:  # a long step on a clipped gradient cannot blow up, so the root is on the bold side
        total = loss_curvature * squared_norm**0.25 + l2
    else:
        total = loss_curvature * squared_norm + l2
    if not has_bounded_gradients(kind, objective, private):
        return total
    gradient_bound = 1.0
    if private and budget is not None and objective.loss.smooth:
        gradient_bound = budget.clip or 1.0
    return (total - l2) / max(statistics.scale / gradient_bound, 1) + l2


def has_bounded_gradients(kind: type[AgentOptimizer], objective: LinearObjective, private: bool) -> bool:
    """Return whether the algorithm steps along gradients that are clipped, or that come from a non-smooth loss.

    Those do not grow with the target, so the step and the start must suit the target's units.
    """
    return kind.traits.scheduled and (private or not objective.loss.smooth)


def private_linear_step(
    signal: Signal, tuning: LossTuning, stable: float, l2: float, clip: float, curvature: float | None = None
) -> float:
    """Return a private linear model's step: the least of what the loss, the ℓ2 term and the noise allow."""
    constants = tuning.first_order
    for_the_loss = stable * longest_linear_step(signal, tuning, constants, curvature)
    for_the_penalty = stable / max(l2, _TINY)
    for_the_noise = step_for_the_noise(signal, constants.distance, clip) / math.sqrt(signal.squared_norm)
    return min(for_the_loss, for_the_penalty, for_the_noise)


def longest_linear_step(
    signal: Signal, tuning: LossTuning, constants: StepConstants, curvature: float | None = None
) -> float:
    """Return max_lr/√S. A gradient that does not grow with the target needs a step that does.

    That step is bold, and may oscillate on correlated columns. So with an ample budget it falls as the rounds grow, to
    one that is safe for a smooth loss of this ``curvature``.
    """
    units = signal.target_scale if tuning.lr_scales_with_target else 1.0
    bold = constants.max_lr * units / math.sqrt(signal.squared_norm) / signal.curvature
    safe = _SAFE_STEP / (curvature * signal.curvature * signal.squared_norm) if curvature else 0.0
    return max(bold / math.sqrt(signal.surplus()), min(safe, bold))


def step_for_the_noise(signal: Signal, distance: float, clip: float) -> float:
    """Return D·u/(T·s), the step on rows of norm 1 at which the noise wanders the ``distance`` D."""
    return distance * (signal.margin_scale or signal.target_scale) * signal.precision / (signal.releases * 2 * clip)


def plain_module_step(private: bool, statistics: PublicStatistics) -> float:
    """Return the step that suits plain gradient descent on a module, whose curvature is unknown."""
    if private:
        return _CLIPPED_MODULE_STEP
    if statistics.has_classes:
        return _MODULE_STEP
    steepness = 2 * math.hypot(statistics.center, statistics.scale)  # a squared error steepens with its target
    return _MODULE_STEP / max(steepness, _LEAST_STEEPNESS)


def longest_private_module_step(mechanism: GaussianMechanism, statistics: PublicStatistics) -> float:
    """Return the step at which the noise in the agents' mean wanders about as far as a module's optimum lies."""
    standard_deviation = mechanism.deviation * mechanism.noise.average_deviation
    releases = mechanism.max_releases or 1
    units = _LOGIT_SCALE if statistics.has_classes else statistics.scale
    return units * (_EXPECTED_DISTANCE / (standard_deviation * math.sqrt(_EFFECTIVE_MODULE_SIZE * releases)))


def momentum_factor(settings: Settings) -> float:
    """Return 1 − β, which offsets the factor 1/(1 − β) by which momentum lengthens a step."""
    return 1 - (settings.get("momentum") or 0)


def accelerated_step(plain_step: float, settings: Settings) -> float:
    """Return the learning rate under the settings' momentum or Adam, given the one without."""
    if settings.get("adam"):
        return _ADAM_STEP
    return rounded(plain_step * momentum_factor(settings))
