"""data.schema=private: centres, scales and categories from noisy histograms, within the budget.

Every set of bins follows from public values and earlier releases, and a record falls in at most one bin of each
column. So these are plain Gaussian releases, and they are summed exactly, which lets their noise cancel too.
"""

import hashlib
import json
import math
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp
import torch

from dptorch.comm.hooks import TrafficMeter
from dptorch.comm.network import Network
from dptorch.config.keys import Config, steering_settings
from dptorch.data.schema import BUCKETS, Column, Schema
from dptorch.errors import InputError, listed
from dptorch.privacy.accounting.ledger import Ledger
from dptorch.privacy.correlated_noise.cancelling import CancellingNoise
from dptorch.privacy.histogram_scaling import COARSE_BINS, FINE_BINS, Window, coarse_bins
from dptorch.privacy.noise import IndependentNoise, Noise
from dptorch.privacy.one_off_releases import Reserve
from dptorch.tasks.learning.placement import Placement
from dptorch.tasks.optimizer import noise_seed
from dptorch.tasks.task import Learned

_NO_VALUE = 1.7e308
_PASSES = ("ranges", "first zoom", "second zoom")
_LEAST_SHARE, _MOST_SHARE, _SHARE_OF_CATEGORIES = 0.1, 0.5, 0.02
_RECORDS_IN_DEVIATIONS = 20  # below about 10, a false bin can win


@dataclass(frozen=True)
class Cells:
    """This rank's training records. A missing number is NaN, and a missing category is bucket −1. A numeric target
    is the last of the ``numbers``. ``owners`` count from this rank's first agent, and ``records`` is N."""

    numbers: np.ndarray
    buckets: np.ndarray
    owners: np.ndarray
    records: int

    def with_canary(self, side: int) -> "Cells":
        """For an audit: agent 0's first record is typical, or has every cell missing."""
        numbers, buckets, row = self.numbers.copy(), self.buckets.copy(), int(np.argmax(self.owners == 0))
        numbers[row], buckets[row] = (np.nanquantile(numbers, 0.6, axis=0), 0) if side else (np.nan, -1)
        return replace(self, numbers=numbers, buckets=buckets)


def raw_schema(outline: Schema) -> Schema:
    """The encoding from which ``cells_of`` reads the cells back."""
    buckets = list(map(str, range(BUCKETS)))
    columns = [
        replace(c, fill=_NO_VALUE) if c.type == "number" else replace(c, categories=buckets) for c in outline.columns
    ]
    return replace(outline, columns=columns)


def cells_of(placement: Placement) -> Cells:
    dataset, local = placement.dataset, placement.records.network.local
    assert dataset.schema is not None
    owners = np.asarray(dataset.owners) - (0 if placement.keeps_data else local.start)
    own = np.flatnonzero((owners >= 0) & (owners < len(local)))
    features, numbers, buckets, start = sp.csc_array(dataset.features[own]), [], [], 0
    for column in dataset.schema.columns:
        block = features[:, start : start + len(column.features)]
        if column.type == "number":
            numbers.append(np.where((values := block.toarray()[:, 0]) == _NO_VALUE, np.nan, values))
        else:
            buckets.append(block @ np.arange(1, BUCKETS + 1) - 1)
        start += len(column.features)
    numbers += [] if dataset.labels else [dataset.targets[own]]
    sides = (np.array(side).reshape(-1, len(own)).T for side in (numbers, buckets))
    return Cells(next(sides), next(sides).astype(int), owners[own], int(placement.records.counts.sum()))


class SchemaRelease:
    def __init__(self, config: Config, network: Network, outline: Schema, cells: Cells, digest: str) -> None:
        self.config, self.network, self.outline, self.cells = config, network, outline, cells
        self.noise = self._noise()
        self.shares = self._shares()
        budget = config.privacy.budget()
        assert budget is not None
        self.reserve = Reserve(budget.reserve(self.shares, 1), self.noise, Ledger(network.agents))
        facts = {"data": digest, "graph": network.graph_digest, "torch version": str(torch.__version__)}
        self.conditions: dict[str, object] = json.loads(json.dumps(steering_settings(config) | facts))

    def _noise(self) -> Noise:
        """With keys of its own, apart from the training's."""
        privacy, seed = self.config.privacy, noise_seed(self.config, self.network)
        seed = None if seed is None else int(hashlib.sha256(f"schema {seed}".encode()).hexdigest(), 16)
        if privacy.noise == "independent":
            return IndependentNoise(self.network, seed)
        return CancellingNoise(self.network, privacy.adversary, None, None, seed, privacy.coalition)

    def _shares(self) -> dict[str, float]:
        budget, columns = self.config.privacy.budget(), self.cells.numbers.shape[1]
        assert budget is not None
        deviation = self.noise.average_deviation * self.network.agents * math.sqrt(6 * columns) * budget.multiplier(1)
        share = max(_LEAST_SHARE, (_RECORDS_IN_DEVIATIONS * deviation / self.cells.records) ** 2)
        if share > _MOST_SHARE:
            needed = math.ceil(self.cells.records * math.sqrt(share / _MOST_SHARE))
            raise InputError(
                f"data.schema=private needs about {needed:,} training records at this budget, and there are "
                f"{self.cells.records:,}. Write a public schema with dptorch schema, or try privacy.noise=cancelling."
            )
        shares = dict.fromkeys(_PASSES if columns else (), share / len(_PASSES))
        return shares | ({"categories": _SHARE_OF_CATEGORIES} if self.cells.buckets.shape[1] else {})

    def _histograms(self, name: str, bins: list[np.ndarray], size: int) -> tuple[np.ndarray, float]:
        """The noisy pooled counts, (trials, columns, size), and their deviation.

        ``bins`` holds each record's bin in each column, or −1, once for all trials or once for each.
        """
        network, columns, counts = self.network, bins[0].shape[1], []
        for own in bins:
            places = (self.cells.owners[:, None] * columns + np.arange(columns)) * size + own
            counts.append(np.bincount(places[own >= 0], minlength=len(network.local) * columns * size))
        sums = torch.tensor(np.stack(counts), device=network.device).view(len(bins), len(network.local), -1)
        sums = sums.transpose(0, 1).expand(-1, network.trials, -1).flatten(0, 1)
        noisy = self.reserve.release(name, sums, math.sqrt(columns))
        total = network.sum(name, noisy, bool(self.config.algorithm.settings.get("coordinator")))[: network.trials]
        deviation = self.reserve.deviation(name, math.sqrt(columns)) * self.noise.average_deviation * network.agents
        return total.view(-1, columns, size).cpu().numpy(), deviation

    def windows(self) -> list[list[Window | None]]:
        """By trial and by numeric column."""
        numbers = self.cells.numbers
        if not numbers.shape[1]:
            return [[]]
        counts, deviation = self._histograms(_PASSES[0], [coarse_bins(numbers)], COARSE_BINS)
        found = [[Window.first(own, self.cells.records, deviation) for own in trial] for trial in counts]
        for name in _PASSES[1:]:
            counts, deviation = self._histograms(name, [_fine_bins(trial, numbers) for trial in found], FINE_BINS)
            pairs = (zip(*trial, strict=True) for trial in zip(found, counts, strict=True))
            found = [[window and window.zoomed(own, deviation) for window, own in trial] for trial in pairs]
        return found

    def buckets(self) -> list[list[str]]:
        """Trial 0's, by categorical column."""
        if not self.cells.buckets.shape[1]:
            return []
        counts, deviation = self._histograms("categories", [self.cells.buckets], BUCKETS)
        return [list(map(str, np.flatnonzero(own > 3 * deviation))) for own in counts[0]]

    def run(self) -> Learned:
        meter = self.network.register_hook(TrafficMeter())
        windows, buckets, target = iter(self.windows()[0]), iter(self.buckets()), self.outline.target
        found = [
            _number(column.name, next(windows))
            if column.type == "number"
            else replace(column, categories=next(buckets))
            for column in self.outline.columns
        ]
        columns = [column for column in found if column and column.features]
        units = Column(target.name) if target.classes else _number(target.name, next(windows))
        if units is None or not columns:
            raise InputError(
                "The noise hid the target or every column, and that part of the budget is spent. Write a public schema "
                "with dptorch schema."
            )
        schema = replace(self.outline, columns=columns, target=replace(target, center=units.center, scale=units.scale))
        notes = [f"the schema was learned with {sum(self.shares.values()):.0%} of the budget"]
        if lost := [c.name for c in self.outline.columns if c.name not in {kept.name for kept in columns}]:
            notes.append(f"left out, as the noise hid their values: {listed(lost)}")
        return Learned(schema, tuple(self.reserve.events.values()), notes, (meter.messages, meter.bytes))


def _fine_bins(windows: list[Window | None], numbers: np.ndarray) -> np.ndarray:
    pairs = zip(windows, numbers.T, strict=True)
    return np.column_stack(
        [window.fine_bins(values) if window else np.full(len(values), -1) for window, values in pairs]
    )


def _number(name: str, window: Window | None) -> Column | None:
    if window is None:
        return None
    center, scale = window.center_and_scale()
    return Column(name, fill=center, center=center, scale=scale)
