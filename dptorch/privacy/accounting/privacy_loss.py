"""The privacy loss of one sampled Gaussian release, rounded pessimistically to a grid."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import log_ndtr, ndtri_exp, softmax

from dptorch.privacy.accounting.events import Gaussian

ROUNDING = 2.0**-50  # eight units of float64's rounding: the error allowed to one elementary step


@dataclass(frozen=True)
class Pair:
    """The outputs on adjacent inputs: (1 − q) N(0, 1) + q N(``up``, 1), and the same with N(−``down``, 1).

    One shift is 0, or the two are equal. The loss, the log of the first density over the second, rises with x.
    """

    rate: float
    up: float
    down: float

    @classmethod
    def of(cls, event: Gaussian, adding: bool) -> "Pair":
        rate, shift = event.drawn_rate, 1 / event.noise_multiplier
        if event.adjacency == "replace":
            return cls(rate, shift / 2, shift / 2)
        return cls(rate, 0.0, shift) if adding else cls(rate, shift, 0.0)

    @property
    def log_absent(self) -> float:
        return math.log1p(-self.rate) if self.rate < 1 else -math.inf

    def loss(self, x: float) -> float:
        first, second = (math.log(self.rate) + mean * (x - mean / 2) for mean in (self.up, -self.down))
        return float(np.logaddexp(self.log_absent, first) - np.logaddexp(self.log_absent, second))

    def span(self, log_tail: float) -> tuple[float, float]:
        """Losses between which lies all but e^``log_tail`` of the mass on each side."""
        absent, present = (-float(ndtri_exp(min(log_tail - math.log(w), -1))) for w in (2, 2 * self.rate))
        return self.loss(-absent), self.loss(max(absent, self.up + present))

    def outputs(self, losses: np.ndarray) -> np.ndarray:
        """The inverse of ``loss``, infinite beyond its range."""
        if not self.up:
            return -Pair(self.rate, self.down, 0.0).outputs(-losses)
        offset = self.up**2 / 2 - math.log(self.rate)
        if not self.down:
            return (losses + _log_complement(self.log_absent - losses) + offset) / self.up
        half = np.abs(losses) / 2  # sinh(μx − loss/2) = (1 − q)/q · e^(μ²/2) · sinh(loss/2)
        log_sinh = self.log_absent + offset + half + _log_complement(-2 * half) - math.log(2)
        angle = np.where(log_sinh > 30, log_sinh + math.log(2), np.arcsinh(np.exp(log_sinh)))
        return np.sign(losses) * (half + angle) / self.up

    def log_masses(self, edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each of the two distributions' mass between neighbouring ``edges``."""
        absent = _log_normal_masses(edges)
        first, second = (
            np.logaddexp(self.log_absent + absent, math.log(self.rate) + _log_normal_masses(edges - m)) if m else absent
            for m in (self.up, -self.down)
        )
        return first, second


@dataclass(frozen=True)
class Losses:
    """Loss (``start`` + i) × ``spacing`` has mass e^``log_masses[i]``, and an infinite loss has the rest."""

    start: int
    spacing: float
    log_masses: np.ndarray
    shares: np.ndarray  # of each cell's mass, at its upper end
    heights: np.ndarray  # of each cell's own loss over its lower end
    log_cells: np.ndarray

    @property
    def values(self) -> np.ndarray:
        return (self.start + np.arange(len(self.log_masses))) * self.spacing

    def excess(self, tilt: float) -> tuple[float, float]:
        """About what the grid adds to the loss's mean and variance, under a weight of e^(``tilt`` × loss)."""
        weights = softmax(self.log_cells + tilt * (self.values[:-1] + self.shares * self.spacing))
        mean = weights @ (self.shares * self.spacing - self.heights)
        return float(mean), float(weights @ (self.shares * (1 - self.shares))) * self.spacing**2


@np.errstate(all="ignore")
def discretise(pair: Pair, spacing: float, log_tail: float) -> Losses:
    """Split each cell's mass between its two ends so that both distributions keep their totals.

    The true pair is a post-processing of the result (Doroshenko and others, 2022, "Connect the dots"). At most
    e^``log_tail`` lies above the grid, which the caller must charge to δ. What lies below moves up to its start.
    """
    low, high = pair.span(log_tail)
    start = math.floor(low / spacing) - 1
    grid = np.arange(start, math.ceil(high / spacing) + 2) * spacing
    edges = np.maximum.accumulate(pair.outputs(grid))
    first, second = pair.log_masses(np.append(-np.inf, edges))
    below, first, second = first[0], first[1:], second[1:]
    heights = first - second - grid[:-1]
    errors = ROUNDING * (4 + np.abs(first) + np.abs(second)) * (1 + 1 / np.diff(edges))
    shares = np.nan_to_num(np.expm1(-heights - errors) / math.expm1(-spacing), nan=1.0).clip(0, 1)
    log_masses = np.logaddexp(np.append(below, first + np.log(shares)), np.append(first + np.log1p(-shares), -np.inf))
    return Losses(start, spacing, log_masses, shares, np.nan_to_num(heights).clip(0, spacing), first)


def _log_complement(log_mass: np.ndarray) -> np.ndarray:
    return np.log(-np.expm1(np.fmin(log_mass, 0)))


def _log_normal_masses(edges: np.ndarray) -> np.ndarray:
    """Differences are taken in the nearer tail, where they do not cancel."""
    tails = log_ndtr(-np.abs(edges))
    larger, smaller = np.maximum(tails[:-1], tails[1:]), np.minimum(tails[:-1], tails[1:])
    masses = larger + _log_complement(smaller - larger)
    central = (edges[:-1] < 0) & (edges[1:] > 0)
    masses[central] = np.log1p(-np.exp(larger[central]) - np.exp(smaller[central]))
    return masses
