"""This module estimates a column's centre and scale from noisy histograms. The estimates are post-processing.

The first, coarse histogram has fixed edges at plus and minus every power of 4. Each further, fine one zooms in on the
window that holds most of the values. Throughout, ``deviation`` is the standard deviation of the noise on a count.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

_POWERS = 4.0 ** np.arange(-16, 25)
_SMALLEST_NONZERO = _POWERS[0]  # a value of smaller magnitude counts as zero

EDGES = np.concatenate([-_POWERS[::-1], _POWERS])
COARSE_BINS = len(EDGES)  # one between each two edges, and one for missing values
ZERO_BIN = len(_POWERS) - 1
MISSING_BIN = COARSE_BINS - 1
FINE_BINS = 32

_WINDOW_SHARE = 0.8  # of the values that are neither zero nor missing, which a window must hold
_WINDOW_STDS = 2.5  # the central 80% of a normal distribution spans about this many standard deviations
_MARGINS_PER_WINDOW = 4  # the fine bins reach beyond each end of a window by its width over this

# A count is told from noise when it exceeds this many standard deviations. The more counts are looked at, the more
# it takes.
_CLEAR_COUNT = 3
_CLEAR_RUN = 4
_CLEAR_FAR_BIN = 5


def coarse_bins(values: np.ndarray) -> np.ndarray:
    """Return the coarse bin of each value. The bins at both ends are unbounded, and NaN is a missing value."""
    bins = np.searchsorted(EDGES, values, "right").clip(1, MISSING_BIN) - 1
    return np.where(np.isnan(values), MISSING_BIN, bins)


@dataclass(frozen=True)
class Window:
    """A window is an interval that holds most of a column's values that are neither zero nor missing.

    Attributes:
        low: Its lower end.
        high: Its upper end.
        others: The estimated number of values that are neither zero nor missing.
        zeros: The estimated number of zeros.
        far: The counts of the coarse bins that are surely not empty, and 0 for the rest.
    """

    low: float
    high: float
    others: float
    zeros: float
    far: np.ndarray

    @classmethod
    def first(cls, counts: np.ndarray, records: int, deviation: float) -> "Window | None":
        """Return the window that the noisy ``counts`` of the coarse histogram show, or None if noise hides it."""

        def count_if_clear(bin_: int) -> float:
            return min(counts[bin_], records) if counts[bin_] > _CLEAR_COUNT * deviation else 0.0

        zeros = count_if_clear(ZERO_BIN)
        missing = count_if_clear(MISSING_BIN)
        others = records - zeros - missing
        other_counts = counts[:MISSING_BIN].copy()
        other_counts[ZERO_BIN] = 0.0

        wanted = _WINDOW_SHARE * others
        if zeros + missing > 0:  # then the number of others is itself noisy
            wanted -= deviation
        run = _shortest_run(other_counts, wanted, deviation)
        if run is None or others < _CLEAR_COUNT * deviation:
            return None
        start, stop = run
        far = np.where(other_counts > _CLEAR_FAR_BIN * deviation, other_counts, 0.0)
        return cls(EDGES[start], EDGES[stop], max(others, _CLEAR_RUN * deviation), zeros, far)

    @property
    def edges(self) -> np.ndarray:
        """Return the edges of the fine bins, which cover the window and a margin on each side."""
        margin = (self.high - self.low) / _MARGINS_PER_WINDOW
        return np.linspace(self.low - margin, self.high + margin, FINE_BINS + 1)

    def fine_bins(self, values: np.ndarray) -> np.ndarray:
        """Return the fine bin of each value, or −1 for one that is zero, missing or outside the bins."""
        bins = np.searchsorted(self.edges, values, "right") - 1
        is_counted = (bins < FINE_BINS) & (np.abs(values) >= _SMALLEST_NONZERO)
        return np.where(is_counted, bins, -1)

    def zoomed(self, counts: np.ndarray, deviation: float) -> "Window":
        """Return the window that the noisy ``counts`` of the fine bins show, or this one if they show none."""
        run = _shortest_run(counts, _WINDOW_SHARE * self.others, deviation)
        if run is None:
            return self
        start, stop = run
        return replace(self, low=self.edges[start], high=self.edges[stop])

    def center_and_scale(self) -> tuple[float, float]:
        """Return estimates of the column's mean and standard deviation, as a mixture of the zeros and the others.

        Where one value fills the window, the others' variance is that of the values which lie far from it.
        """
        middle = (self.low + self.high) / 2
        distances = np.maximum(np.maximum(EDGES[:-1] - middle, middle - EDGES[1:]), 0.0)  # to each coarse bin
        variance_from_width = ((self.high - self.low) / _WINDOW_STDS) ** 2
        variance_from_far_bins = self.far @ distances**2 / self.others
        variance = max(variance_from_width, variance_from_far_bins)
        share = self.others / (self.others + self.zeros)
        return float(share * middle), math.sqrt(share * variance + share * (1 - share) * middle**2)


def _shortest_run(counts: np.ndarray, wanted: float, deviation: float) -> tuple[int, int] | None:
    """Return the start and stop of the fewest neighbouring bins that hold ``wanted`` and stand clear of their noise.

    Of several such runs it returns the fullest, and None if there is none.
    """
    cumulative = np.concatenate([[0.0], counts.cumsum()])
    for length in range(1, len(counts) + 1):
        totals = cumulative[length:] - cumulative[:-length]
        if totals.max() >= max(wanted, _CLEAR_RUN * deviation * math.sqrt(length)):
            start = int(totals.argmax())
            return start, start + length
    return None
