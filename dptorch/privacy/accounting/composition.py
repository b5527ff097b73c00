"""This module composes the privacy losses of many sampled releases, by an FFT whose every error is charged to δ.

The total privacy loss is the sum of the releases' losses, so its distribution is a convolution, and
δ(ε) = E (1 − e^(ε − loss))₊. An FFT's rounding is relative to the largest mass, and would swamp the tail that decides
δ. So each mass is first multiplied by e^(λ·loss). This exponential tilting commutes with convolution, and for the right
tilt λ it moves the bulk of the mass to near ε.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import fft
from scipy.optimize import minimize_scalar
from scipy.signal import lfilter

from dptorch.privacy.accounting.events import Gaussian
from dptorch.privacy.accounting.privacy_loss import ROUNDING, DiscreteLosses, DominatingPair, discretise

_MOST_CELLS = 1 << 19  # in the grid of one release
_MOST_POINTS = 1 << 22  # in the FFT of all releases together
_MOST_COARSENINGS = 4  # attempts to fit the FFT within that size
_TAIL_SHARE = 1e-6  # of δ, set aside for losses above the grid
_MASS_OUTSIDE_WINDOW = 1e-16  # the tilted mass on each side of the FFT's window
_LEAST_EXPONENT = -700  # e to a lower power would be subnormal, which is slow
_SOLVER_ERROR = 1e-12  # the relative error allowed to the solution for ε
_ESTIMATE_ROUNDING_STEPS = 1e3  # for each release, the steps of rounding by which the lower estimate raises δ
_RESOLVED_FALL = 0.5  # a grid resolves δ if ln δ falls by less than this across a cell

# Two Chernoff bounds are minimised over the log of their order, times the grid's spacing. Any order gives a valid
# bound, so these ranges and tolerances affect only how tight it is.
_TILT_RANGE = (-20, 1)
_TILT_TOLERANCE = 0.02
_WINDOW_ORDER_RANGE = (-18, 3)
_WINDOW_ORDER_TOLERANCE = 0.2

_Parts = list[tuple[DiscreteLosses, int]]
"""Each kind of release, on one common grid, with how often it is made."""


class Bracket(NamedTuple):
    """A bracket holds the result of a composition.

    Attributes:
        upper: A bound on ε.
        lower: An estimate of ε from below. It serves only to judge the bound.
        spacing: The spacing of the grid that was used.
    """

    upper: float
    lower: float
    spacing: float


@dataclass(frozen=True)
class _TiltedTotal:
    """This is the tilted distribution of the total privacy loss.

    The loss (``start`` + i) × ``spacing`` has the mass ``masses[i]`` × e^(``log_scale`` − ``tilt`` × loss).
    """

    start: int
    spacing: float
    masses: np.ndarray
    tilt: float
    log_scale: float
    error: float  # the most by which the FFT can have moved δ, in the units of ``masses``


@np.errstate(all="ignore")
def compose(releases: Mapping[Gaussian, int], delta: float, spacing: float) -> Bracket:
    """Bracket the ε of ``releases`` on a grid of ``spacing``, or on a coarser one if that would be too large.

    Replacing a record is symmetric. Adding and removing one are not, so the worse of the two counts.
    """
    is_symmetric = next(iter(releases)).adjacency == "replace"
    directions = (False,) if is_symmetric else (False, True)
    brackets = []
    for adding in directions:
        pairs = [(DominatingPair.of(event, adding), count) for event, count in releases.items()]
        brackets.append(_compose_one_direction(pairs, delta, spacing))
    return Bracket(
        upper=max(bracket.upper for bracket in brackets),
        lower=max(bracket.lower for bracket in brackets),
        spacing=max(bracket.spacing for bracket in brackets),
    )


def _compose_one_direction(pairs: list[tuple[DominatingPair, int]], delta: float, spacing: float) -> Bracket:
    """Bracket the ε of ``pairs``, each with its count. The bound is infinite if no grid is small enough."""
    releases = sum(count for _, count in pairs)
    log_tail = math.log(delta) + math.log(_TAIL_SHARE / releases)
    # One share of δ pays for the tails, and a second for sums over the grid. The masses' relative error is paid too.
    mass_error = releases * ROUNDING * (32 - 4 * log_tail)
    log_delta = math.log(delta) + math.log1p(-2 * _TAIL_SHARE) - mass_error

    widest_span = max(float(np.ptp(pair.span(log_tail))) for pair, _ in pairs)
    spacing *= _coarsening(widest_span / spacing / _MOST_CELLS)
    for _ in range(_MOST_COARSENINGS):
        parts = [(discretise(pair, spacing, log_tail), count) for pair, count in pairs]
        tilt = _best_tilt(parts, log_delta)
        start, size = _window(parts, tilt)
        if size <= _MOST_POINTS:
            return _bracket(parts, _convolve(parts, tilt, start, size), log_delta)
        spacing *= _coarsening(size / _MOST_POINTS)
    return Bracket(math.inf, 0.0, math.inf)


def _coarsening(excess: float) -> float:
    """Return the least power of 2 that shrinks a grid which is ``excess`` times too large."""
    return 2.0 ** math.ceil(math.log2(max(excess, 1)))


def _spacing_of(parts: _Parts) -> float:
    losses, _ = parts[0]
    return losses.spacing


def _log_moment(parts: _Parts, order: float) -> float:
    """Return ln E e^(``order`` × the total loss)."""
    total = 0.0
    for losses, count in parts:
        exponents = losses.log_masses + order * losses.values
        largest = exponents.max()
        terms = np.exp((exponents - largest).clip(min=_LEAST_EXPONENT))
        total += count * (largest + math.log(terms.sum()))
    return total


def _best_tilt(parts: _Parts, log_delta: float) -> float:
    """Return the order of the best Chernoff bound on ε. Any other tilt would be valid too."""

    def chernoff_epsilon(log_tilt: float) -> float:
        tilt = math.exp(log_tilt)
        return (_log_moment(parts, tilt) - log_delta - math.log1p(tilt)) / tilt - math.log1p(1 / tilt)

    log_inverse_spacing = -math.log(_spacing_of(parts))
    bounds = tuple(log_inverse_spacing + end for end in _TILT_RANGE)
    best = minimize_scalar(chernoff_epsilon, bounds=bounds, options={"xatol": _TILT_TOLERANCE})
    return math.exp(best.x)


def _window(parts: _Parts, tilt: float) -> tuple[int, int]:
    """Return the start and the size of the piece of the grid on which to convolve.

    By Chernoff bounds, it leaves out a tilted mass of at most ``_MASS_OUTSIDE_WINDOW`` on each side.
    """
    spacing = _spacing_of(parts)
    log_scale = _log_moment(parts, tilt)

    def chernoff_cells(log_order: float, sign: int) -> float:
        order = math.exp(log_order) / spacing
        log_moment = _log_moment(parts, tilt + sign * order) - log_scale
        return (log_moment - math.log(_MASS_OUTSIDE_WINDOW)) / order / spacing

    def reach(sign: int) -> float:
        options = {"xatol": _WINDOW_ORDER_TOLERANCE}
        return minimize_scalar(chernoff_cells, bounds=_WINDOW_ORDER_RANGE, args=(sign,), options=options).fun

    cells_below_zero = reach(-1)
    cells_above_zero = reach(1)
    # Both ends get a spare cell, and are rounded outwards.
    return math.floor(-cells_below_zero) - 1, math.ceil(cells_above_zero + cells_below_zero) + 4


def _convolve(parts: _Parts, tilt: float, start: int, size: int) -> _TiltedTotal:
    """Return the tilted distribution of the total loss on a window, with a bound on the FFT's error.

    What lies outside the window wraps around into it, which only adds mass.
    """
    size = fft.next_fast_len(size, real=True)
    spacing = _spacing_of(parts)
    coefficient_error = ROUNDING * math.log2(size)  # of one Fourier coefficient, when the masses sum to 1

    spectrum = np.array(1 + 0j)
    magnitude_bound = np.array(1.0)  # on each coefficient of the spectrum, exact or computed
    error_growth = np.array(1.0)  # the factor by which the powers multiply a coefficient's error, over that bound
    log_scale = 0.0
    for losses, count in parts:
        own_log_scale = _log_moment([(losses, 1)], tilt)
        masses = np.exp(losses.log_masses + tilt * losses.values - own_log_scale)
        wrapped_points = (losses.start + np.arange(len(masses))) % size
        own_spectrum = fft.rfft(np.bincount(wrapped_points, masses, size))
        own_bound = np.abs(own_spectrum) + coefficient_error
        spectrum = spectrum * own_spectrum ** float(count)
        magnitude_bound = magnitude_bound * own_bound ** float(count)
        error_growth = error_growth + count / own_bound
        log_scale = log_scale + count * own_log_scale

    # |aⁿ − bⁿ| ≤ n |a − b| max(|a|, |b|)ⁿ⁻¹ for each coefficient, then Parseval, then Cauchy–Schwarz.
    error = coefficient_error * math.sqrt(2 / size) * float(np.linalg.norm(magnitude_bound * error_growth))
    error *= _weight_norm(tilt, spacing, size)
    masses = np.roll(fft.irfft(spectrum, size), -start % size).clip(min=0)
    return _TiltedTotal(start, spacing, masses, tilt, log_scale, error + 2 * _MASS_OUTSIDE_WINDOW)


def _weight_norm(tilt: float, spacing: float, size: int) -> float:
    """Return a bound on the ℓ2 norm of e^(−λt)(1 − e^−t), which is the weight in δ of the tilted mass at ε + t."""
    integral = 1 / (2 * tilt * (2 * tilt + 1) * (tilt + 1))
    return math.sqrt(min(integral / spacing + (1 + tilt) ** -2, size))


def _solve(total: _TiltedTotal, log_delta: float, error: float) -> tuple[float, float]:
    """Return the ε beyond which E (1 − e^(ε − loss))₊ plus ``error`` stays within δ, and −d ln δ/dε there."""
    spacing = total.spacing
    decay = math.exp(-total.tilt * spacing)
    # These are −dδ/dε and δ at each point, from the top of the grid down. The recursions add only positive terms.
    derivatives = lfilter([1], [1, -decay * math.exp(-spacing)], total.masses[::-1])
    deltas = lfilter([0, -decay * math.expm1(-spacing)], [1, -decay], derivatives)
    epsilons = (total.start + np.arange(len(derivatives))[::-1]) * spacing

    slack = np.exp(log_delta - total.log_scale + total.tilt * epsilons) - error / decay - deltas
    violations = np.flatnonzero(~(slack >= 0))  # a NaN counts as a violation
    if not len(violations):  # ε lies below the window, so its bottom is a bound, and 0 an estimate from below
        return (epsilons[-1] if error > 0 else 0.0), 0.0
    if violations[0] == 0:
        return math.inf, 0.0

    last_safe = violations[0] - 1
    step_down = min(-np.log1p(-np.fmin(slack[last_safe] / derivatives[last_safe], 1)), spacing)
    log_derivative = derivatives[last_safe] * math.exp(-step_down) / (slack[last_safe] + deltas[last_safe])
    return float(epsilons[last_safe] - step_down), float(log_derivative)


def _grid_excess(parts: _Parts, tilt: float, log_derivative: float) -> float:
    """Estimate how much the grid has raised ε, where s = ``log_derivative`` is −d ln δ/dε.

    Noise of mean m and variance v on the loss raises ε by m + vs/2, to second order.
    """
    spacing = _spacing_of(parts)
    excess = spacing * min(1, spacing * (1 + log_derivative))  # for a single large loss
    for losses, count in parts:
        moments = [losses.excess(0), losses.excess(tilt)]
        excess += count * max(mean + variance * log_derivative / 2 for mean, variance in moments)
    if spacing * max(tilt, log_derivative) < _RESOLVED_FALL:
        return excess
    # The second order holds only on a grid that resolves the fall of δ. On another, each release may add a whole cell.
    return max(excess, spacing * sum(count for _, count in parts))


def _bracket(parts: _Parts, total: _TiltedTotal, log_delta: float) -> Bracket:
    """Solve for ε twice: with every error against us for the bound, and in our favour for the estimate."""
    releases = sum(count for _, count in parts)

    upper, _ = _solve(total, log_delta, total.error)
    upper += abs(upper) * _SOLVER_ERROR + releases * 4 * ROUNDING  # the cells' edges are rounded too

    lower, log_derivative = _solve(total, log_delta + releases * ROUNDING * _ESTIMATE_ROUNDING_STEPS, -total.error)
    lower -= _grid_excess(parts, total.tilt, log_derivative)
    if not 0 < lower < math.inf:
        lower = 0.0
    return Bracket(max(float(upper), 0.0), lower, total.spacing)
