"""The ε of many sampled releases, by an FFT whose every error is charged to δ.

An FFT's rounding is relative to the largest mass, and would swamp the tail that decides δ. So each mass is first
multiplied by e^(λ·loss). That commutes with convolution, and for the right λ it moves the bulk to near ε.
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
from dptorch.privacy.accounting.privacy_loss import ROUNDING, Losses, Pair, discretise

_MOST_CELLS = 1 << 19  # for one release
_MOST_POINTS = 1 << 22  # for all together
_TAIL_SHARE = 1e-6  # of δ, for losses above the grid
_OUTSIDE = 1e-16  # the tilted mass on each side of the FFT's window

_Parts = list[tuple[Losses, int]]


class Bracket(NamedTuple):
    """``upper`` is a bound on ε. ``lower`` is an estimate from below, and serves only to judge the bound."""

    upper: float
    lower: float
    spacing: float


@np.errstate(all="ignore")
def compose(releases: Mapping[Gaussian, int], delta: float, spacing: float) -> Bracket:
    """On a grid of ``spacing``, or a coarser one if that would be too large."""
    directions = (False,) if next(iter(releases)).adjacency == "replace" else (False, True)
    found = [_one_way([(Pair.of(e, adding), n) for e, n in releases.items()], delta, spacing) for adding in directions]
    return Bracket(*map(max, zip(*found, strict=True)))


def _one_way(pairs: list[tuple[Pair, int]], delta: float, spacing: float) -> Bracket:
    count = sum(n for _, n in pairs)
    log_tail = math.log(delta) + math.log(_TAIL_SHARE / count)
    # The second share is for sums over the grid, and the last term for the relative error of the masses.
    log_delta = math.log(delta) + math.log1p(-2 * _TAIL_SHARE) - count * ROUNDING * (32 - 4 * log_tail)
    spacing *= _coarsening(max(float(np.ptp(pair.span(log_tail))) for pair, _ in pairs) / spacing / _MOST_CELLS)
    for _ in range(4):
        parts = [(discretise(pair, spacing, log_tail), n) for pair, n in pairs]
        tilt = _best_tilt(parts, log_delta)
        start, size = _window(parts, tilt)
        if size <= _MOST_POINTS:
            return _bracket(parts, _convolve(parts, tilt, start, size), log_delta)
        spacing *= _coarsening(size / _MOST_POINTS)
    return Bracket(math.inf, 0.0, math.inf)


def _coarsening(excess: float) -> float:
    return 2.0 ** math.ceil(math.log2(max(excess, 1)))


def _log_moment(parts: _Parts, order: float) -> float:
    """ln E e^(order × the total loss)."""
    total = 0.0
    for losses, count in parts:
        exponents = losses.log_masses + order * losses.values
        top = exponents.max()
        total += count * (top + math.log(np.exp((exponents - top).clip(min=-700)).sum()))
    return total


def _best_tilt(parts: _Parts, log_delta: float) -> float:
    """The order of the best Chernoff bound. Any other would be valid too."""

    def bound(log_tilt: float) -> float:
        tilt = math.exp(log_tilt)
        return (_log_moment(parts, tilt) - log_delta - math.log1p(tilt)) / tilt - math.log1p(1 / tilt)

    most = -math.log(parts[0][0].spacing)
    return math.exp(minimize_scalar(bound, bounds=(most - 20, most + 1), options={"xatol": 0.02}).x)


def _window(parts: _Parts, tilt: float) -> tuple[int, int]:
    """The start and size of a piece of the grid that leaves out at most ``_OUTSIDE`` on each side, by Chernoff."""
    spacing, log_scale = parts[0][0].spacing, _log_moment(parts, tilt)

    def reach(log_order: float, sign: int) -> float:
        order = math.exp(log_order) / spacing
        return (_log_moment(parts, tilt + sign * order) - log_scale - math.log(_OUTSIDE)) / order / spacing

    down, up = (minimize_scalar(reach, bounds=(-18, 3), args=(s,), options={"xatol": 0.2}).fun for s in (-1, 1))
    return math.floor(-down) - 1, math.ceil(up + down) + 4


@dataclass(frozen=True)
class _Tilted:
    """A total loss of (``start`` + i) × ``spacing`` has mass ``masses[i]`` × e^(``log_scale`` − ``tilt`` × loss)."""

    start: int
    spacing: float
    masses: np.ndarray
    tilt: float
    log_scale: float
    error: float  # the most by which the FFT can have moved δ, in the units of ``masses``


def _convolve(parts: _Parts, tilt: float, start: int, size: int) -> _Tilted:
    """What lies outside the window wraps around into it, which only adds mass."""
    size, spacing = fft.next_fast_len(size, real=True), parts[0][0].spacing
    step_error = ROUNDING * math.log2(size)  # of one coefficient, when the masses sum to 1
    spectrum, ceiling, growth, log_scale = np.array(1 + 0j), np.array(1.0), np.array(1.0), 0.0
    for losses, count in parts:
        scale = _log_moment([(losses, 1)], tilt)
        masses = np.exp(losses.log_masses + tilt * losses.values - scale)
        one = fft.rfft(np.bincount((losses.start + np.arange(len(masses))) % size, masses, size))
        most = np.abs(one) + step_error
        spectrum, ceiling = spectrum * one ** float(count), ceiling * most ** float(count)
        growth, log_scale = growth + count / most, log_scale + count * scale
    # |aⁿ − bⁿ| ≤ n |a − b| max(|a|, |b|)ⁿ⁻¹ for each coefficient, then Parseval, then Cauchy–Schwarz.
    error = step_error * math.sqrt(2 / size) * float(np.linalg.norm(ceiling * growth))
    error *= _weight_norm(tilt, spacing, size)
    masses = np.roll(fft.irfft(spectrum, size), -start % size).clip(min=0)
    return _Tilted(start, spacing, masses, tilt, log_scale, error + 2 * _OUTSIDE)


def _weight_norm(tilt: float, spacing: float, size: int) -> float:
    """A bound on the ℓ2 norm of e^(−λt)(1 − e^−t), the weight in δ of the tilted mass at ε + t."""
    integral = 1 / (2 * tilt * (2 * tilt + 1) * (tilt + 1))
    return math.sqrt(min(integral / spacing + (1 + tilt) ** -2, size))


def _solve(total: _Tilted, log_delta: float, error: float) -> tuple[float, float]:
    """The ε beyond which E (1 − e^(ε − loss))₊ plus ``error`` stays within δ, and the slope of −ln δ there."""
    spacing, decay = total.spacing, math.exp(-total.tilt * total.spacing)
    # At each point of the grid, −dδ/dε and δ: recursions from the top that add only positive terms.
    slopes = lfilter([1], [1, -decay * math.exp(-spacing)], total.masses[::-1])
    deltas = lfilter([0, -decay * math.expm1(-spacing)], [1, -decay], slopes)
    values = (total.start + np.arange(len(slopes))[::-1]) * spacing
    room = np.exp(log_delta - total.log_scale + total.tilt * values) - error / decay - deltas
    over = np.flatnonzero(~(room >= 0))  # a NaN counts against us
    if not len(over):
        return (values[-1] if error > 0 else 0.0), 0.0
    if not over[0]:
        return math.inf, 0.0
    last = over[0] - 1
    back = min(-np.log1p(-np.fmin(room[last] / slopes[last], 1)), spacing)
    return float(values[last] - back), float(slopes[last] * math.exp(-back) / (room[last] + deltas[last]))


def _grid_excess(parts: _Parts, tilt: float, slope: float) -> float:
    """An estimate: noise of mean m and variance v on the loss raises ε by m + v × slope / 2, to second order."""
    spacing = parts[0][0].spacing
    excess = spacing * min(1, spacing * (1 + slope))  # for a single large loss
    for losses, count in parts:
        excess += count * max(mean + variance * slope / 2 for mean, variance in map(losses.excess, (0, tilt)))
    # The second order holds only on a grid that resolves the fall of δ.
    return excess if spacing * max(tilt, slope) < 0.5 else max(excess, spacing * sum(n for _, n in parts))


def _bracket(parts: _Parts, total: _Tilted, log_delta: float) -> Bracket:
    upper, _ = _solve(total, log_delta, total.error)
    count, spacing = sum(n for _, n in parts), total.spacing
    lower, slope = _solve(total, log_delta + count * ROUNDING * 1e3, -total.error)
    lower -= _grid_excess(parts, total.tilt, slope)
    upper += abs(upper) * 1e-12 + count * 4 * ROUNDING  # the cells' edges are rounded too
    return Bracket(max(float(upper), 0.0), lower if 0 < lower < math.inf else 0.0, spacing)
