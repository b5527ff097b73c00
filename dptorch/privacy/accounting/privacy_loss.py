"""This module rounds the privacy loss distribution (PLD) of one sampled Gaussian release pessimistically to a grid.

The method is that of Doroshenko and others, "Connect the Dots: Tighter Discrete Approximations of Privacy Loss
Distributions", 2022, https://arxiv.org/abs/2207.04380. Masses are held as logarithms, so that far tails survive.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import log_ndtr, ndtri_exp, softmax

from dptorch.privacy.accounting.events import Gaussian

ROUNDING = 2.0**-50  # eight units of float64's rounding: the error allowed to one elementary step

_LARGE_LOG_SINH = 30  # above this, arcsinh(y) is ln 2y to full precision, and y itself may overflow


@dataclass(frozen=True)
class DominatingPair:
    """These are the distributions of a release's output x on two adjacent inputs, in the worst case.

        P = (1 − q) N(0, 1) + q N(``up``, 1)        Q = (1 − q) N(0, 1) + q N(−``down``, 1)

    Here q is the sampling ``rate``. One of the two shifts is 0, or they are equal. The privacy loss ln(P(x)/Q(x))
    rises with x.
    """

    rate: float
    up: float
    down: float

    @classmethod
    def of(cls, event: Gaussian, adding: bool) -> "DominatingPair":
        """Return the pair of ``event``. Under ``add_remove``, ``adding`` says that Q has the record, and P lacks it."""
        shift = 1 / event.noise_multiplier
        if event.adjacency == "replace":
            return cls(event.drawn_rate, shift / 2, shift / 2)
        if adding:
            return cls(event.drawn_rate, 0.0, shift)
        return cls(event.drawn_rate, shift, 0.0)

    @property
    def log_absent(self) -> float:
        """Return ln(1 − q), the log of the probability that the record is not sampled."""
        return math.log1p(-self.rate) if self.rate < 1 else -math.inf

    def loss(self, x: float) -> float:
        """Return the privacy loss of the output ``x``."""
        return float(self._log_density_ratio(x, self.up) - self._log_density_ratio(x, -self.down))

    def _log_density_ratio(self, x: float, mean: float) -> float:
        """Return the log of the density of (1 − q) N(0, 1) + q N(``mean``, 1) over that of N(0, 1), at ``x``."""
        return np.logaddexp(self.log_absent, math.log(self.rate) + mean * (x - mean / 2))

    def span(self, log_tail: float) -> tuple[float, float]:
        """Return two losses between which lies all of P but a mass of e^``log_tail`` on each side."""
        reach_if_absent = _upper_quantile(log_tail - math.log(2))
        reach_if_sampled = _upper_quantile(log_tail - math.log(2 * self.rate))
        highest_output = max(reach_if_absent, self.up + reach_if_sampled)
        return self.loss(-reach_if_absent), self.loss(highest_output)

    def outputs(self, losses: np.ndarray) -> np.ndarray:
        """Return the outputs that have these ``losses``. They are infinite for a loss that no output reaches."""
        if not self.up:
            mirrored = DominatingPair(self.rate, self.down, 0.0)
            return -mirrored.outputs(-losses)
        offset = self.up**2 / 2 - math.log(self.rate)
        if not self.down:
            return (losses + _log_complement(self.log_absent - losses) + offset) / self.up
        # With equal shifts μ, sinh(μx − loss/2) = (1 − q)/q · e^(μ²/2) · sinh(loss/2).
        half_loss = np.abs(losses) / 2
        log_sinh = self.log_absent + offset + half_loss + _log_complement(-2 * half_loss) - math.log(2)
        angle = np.where(log_sinh > _LARGE_LOG_SINH, log_sinh + math.log(2), np.arcsinh(np.exp(log_sinh)))
        return np.sign(losses) * (half_loss + angle) / self.up

    def log_masses(self, edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the logs of the masses of P and of Q between neighbouring ``edges``."""
        centred = _log_normal_masses(edges)

        def of_mixture(mean: float) -> np.ndarray:
            if not mean:
                return centred
            return np.logaddexp(self.log_absent + centred, math.log(self.rate) + _log_normal_masses(edges - mean))

        return of_mixture(self.up), of_mixture(-self.down)


@dataclass(frozen=True)
class DiscreteLosses:
    """This is a privacy loss distribution on a grid. A cell is the interval between two neighbouring points.

    Attributes:
        start: Point i of the grid is the loss (``start`` + i) × ``spacing``.
        spacing: The width of a cell.
        log_masses: The log of the mass at each point. An infinite loss has the rest.
        upper_shares: The share of each cell's mass that went to its upper end.
        heights: How far each cell's own loss lies above its lower end.
        log_cell_masses: The log of each cell's mass.
    """

    start: int
    spacing: float
    log_masses: np.ndarray
    upper_shares: np.ndarray
    heights: np.ndarray
    log_cell_masses: np.ndarray

    @property
    def values(self) -> np.ndarray:
        """Return the loss at each point of the grid."""
        return (self.start + np.arange(len(self.log_masses))) * self.spacing

    def excess(self, tilt: float) -> tuple[float, float]:
        """Estimate what the grid adds to the loss's mean and variance, under a weight of e^(``tilt`` × loss)."""
        shares = self.upper_shares
        weights = softmax(self.log_cell_masses + tilt * (self.values[:-1] + shares * self.spacing))
        mean = float(weights @ (shares * self.spacing - self.heights))
        variance = float(weights @ (shares * (1 - shares))) * self.spacing**2
        return mean, variance


@np.errstate(all="ignore")
def discretise(pair: DominatingPair, spacing: float, log_tail: float) -> DiscreteLosses:
    """Return the pair's privacy loss on a grid of ``spacing``, rounded so that ε can only rise.

    Each cell's mass is split between its two ends so that both P and Q keep their totals. The true pair is then a
    post-processing of the result. A mass of at most e^``log_tail`` lies above the grid, which the caller must charge
    to δ. What lies below the grid moves up to its start.
    """
    lowest, highest = pair.span(log_tail)
    start = math.floor(lowest / spacing) - 1
    grid = np.arange(start, math.ceil(highest / spacing) + 2) * spacing
    edges = np.maximum.accumulate(pair.outputs(grid))

    log_p, log_q = pair.log_masses(np.append(-np.inf, edges))
    log_below_grid = log_p[0]
    log_p = log_p[1:]
    log_q = log_q[1:]

    heights = log_p - log_q - grid[:-1]
    # Rounding may have lowered a height, so its greatest error is added. A share in doubt goes wholly to the upper end.
    errors = ROUNDING * (4 + np.abs(log_p) + np.abs(log_q)) * (1 + 1 / np.diff(edges))
    upper_shares = np.expm1(-heights - errors) / math.expm1(-spacing)
    upper_shares = np.nan_to_num(upper_shares, nan=1.0).clip(0, 1)

    from_cell_below = np.append(log_below_grid, log_p + np.log(upper_shares))
    from_cell_above = np.append(log_p + np.log1p(-upper_shares), -np.inf)
    log_masses = np.logaddexp(from_cell_below, from_cell_above)
    return DiscreteLosses(start, spacing, log_masses, upper_shares, np.nan_to_num(heights).clip(0, spacing), log_p)


def _upper_quantile(log_mass: float) -> float:
    """Return a point above which N(0, 1) has a mass of at most e^``log_mass``, and at most 1/e."""
    return -float(ndtri_exp(min(log_mass, -1)))


def _log_complement(log_mass: np.ndarray) -> np.ndarray:
    """Return ln(1 − mass), with a mass above 1 taken as 1."""
    return np.log(-np.expm1(np.fmin(log_mass, 0)))


def _log_normal_masses(edges: np.ndarray) -> np.ndarray:
    """Return the log of the mass of N(0, 1) between neighbouring ``edges``.

    Differences are taken in the nearer tail, where they do not cancel.
    """
    log_tails = log_ndtr(-np.abs(edges))
    larger = np.maximum(log_tails[:-1], log_tails[1:])
    smaller = np.minimum(log_tails[:-1], log_tails[1:])
    log_masses = larger + _log_complement(smaller - larger)
    spans_zero = (edges[:-1] < 0) & (edges[1:] > 0)
    log_masses[spans_zero] = np.log1p(-np.exp(larger[spans_zero]) - np.exp(smaller[spans_zero]))
    return log_masses
