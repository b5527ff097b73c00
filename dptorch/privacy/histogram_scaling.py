"""A column's centre and scale from noisy histograms. All of this is post-processing.

The first histogram has fixed bins at every power of 4. Each further one zooms in on the window that holds most values.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

_POWERS = 4.0 ** np.arange(-16, 25)
EDGES = np.concatenate([-_POWERS[::-1], _POWERS])
ZERO, MISSING = len(_POWERS) - 1, len(EDGES) - 1  # the bins of these two kinds of cell
COARSE_BINS, FINE_BINS = len(EDGES), 32
_HELD = 0.8


def coarse_bins(values: np.ndarray) -> np.ndarray:
    """The end bins are open, and NaN is missing."""
    return np.where(np.isnan(values), MISSING, np.searchsorted(EDGES, values, "right").clip(1, MISSING) - 1)


@dataclass(frozen=True)
class Window:
    """It holds most of the ``others``, which are neither ``zeros`` nor missing. ``far`` are the counts of the coarse
    bins that are surely not empty."""

    low: float
    high: float
    others: float
    zeros: float
    far: np.ndarray

    @classmethod
    def first(cls, counts: np.ndarray, records: int, deviation: float) -> "Window | None":
        zeros, missing = (min(counts[k], records) if counts[k] > 3 * deviation else 0.0 for k in (ZERO, MISSING))
        counts, others = counts[:MISSING].copy(), records - zeros - missing
        counts[ZERO] = 0.0
        run = _shortest_run(counts, _HELD * others - deviation * (zeros + missing > 0), deviation)
        far = np.where(counts > 5 * deviation, counts, 0.0)
        return (
            None
            if run is None or others < 3 * deviation
            else cls(EDGES[run[0]], EDGES[run[1]], max(others, 4 * deviation), zeros, far)
        )

    @property
    def edges(self) -> np.ndarray:
        margin = (self.high - self.low) / 4
        return np.linspace(self.low - margin, self.high + margin, FINE_BINS + 1)

    def fine_bins(self, values: np.ndarray) -> np.ndarray:
        """−1 for a value that is not counted."""
        bins = np.searchsorted(self.edges, values, "right") - 1
        return np.where((bins < FINE_BINS) & (np.abs(values) >= _POWERS[0]), bins, -1)

    def zoomed(self, counts: np.ndarray, deviation: float) -> "Window":
        run = _shortest_run(counts, _HELD * self.others, deviation)
        return self if run is None else replace(self, low=self.edges[run[0]], high=self.edges[run[1]])

    def center_and_scale(self) -> tuple[float, float]:
        """Where one value fills the window, the spread is that of the values which lie far from it."""
        middle, share = (self.low + self.high) / 2, self.others / (self.others + self.zeros)
        distances = np.maximum(np.maximum(EDGES[:-1] - middle, middle - EDGES[1:]), 0.0)
        spread = max(((self.high - self.low) / 2.5) ** 2, self.far @ distances**2 / self.others)
        return float(share * middle), math.sqrt(share * spread + share * (1 - share) * middle**2)


def _shortest_run(counts: np.ndarray, wanted: float, deviation: float) -> tuple[int, int] | None:
    """The fewest neighbouring bins that hold ``wanted`` and stand clear of their noise; of such runs, the fullest."""
    sums = np.concatenate([[0.0], counts.cumsum()])
    for length in range(1, len(counts) + 1):
        held = sums[length:] - sums[:-length]
        if held.max() >= max(wanted, 4 * deviation * math.sqrt(length)):
            return int(held.argmax()), int(held.argmax()) + length
    return None
