"""Private preprocessing for data.schema=private: centres, scales and categories from noisy histograms.

Every set of bins follows from public values and earlier releases, and a record falls in at most one bin of each
column. So each pass is a plain Gaussian mechanism within the run's budget. The agents' histograms are summed exactly,
which lets correlated noise cancel here too. Under user-level DP, each of a person's m records counts 1/m.
"""

import json
import math
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp
import torch

from dptorch._utils.limits import DEFAULT_LIMITS, Limits
from dptorch.comm.hooks import TrafficMeter
from dptorch.comm.network import Network
from dptorch.config.keys import Config, steering_settings
from dptorch.data.columns import BUCKETS
from dptorch.data.dataset import WEIGHT
from dptorch.data.person_ids import person_weights
from dptorch.data.schema import Column, Schema
from dptorch.errors import InputError, listed
from dptorch.optim.base.defaults import rounded
from dptorch.privacy.accounting.ledger import Ledger
from dptorch.privacy.histogram_scaling import COARSE_BINS, FINE_BINS, Window, coarse_bins
from dptorch.privacy.one_off_releases import Reserve
from dptorch.tasks.learning.canary import with_a_large_person
from dptorch.tasks.learning.placement import Placement
from dptorch.tasks.optimizer import noise_for_exact_sums, noise_seed
from dptorch.tasks.task import Learned

_MISSING_NUMBER = 1.7e308  # imputed in the raw encoding, since a schema's fill value must be finite
_NO_BIN = -1
_TYPICAL_QUANTILE = 0.6  # of a canary's numbers
_NUMERIC_PASSES = ("ranges", "first zoom", "second zoom")

# The shares of the budget. That of the numeric passes is the least, within these bounds, at which the number of
# records is this many standard deviations of a bin's noise. Below about 10, an empty bin can win.
_LEAST_SHARE = 0.1
_GREATEST_SHARE = 0.5
_RECORDS_IN_STANDARD_DEVIATIONS = 20
_SHARE_OF_CATEGORIES = 0.02

LEAST_BOUND = 4.0
"""A learned scale can be far too small, as for a mostly constant column. So values are held within this many of it."""
_AMPLE_RECORDS = 300  # in standard deviations of a count's noise, beyond which that bound grows
_THRESHOLD_IN_STANDARD_DEVIATIONS = 3  # a bucket with a higher noisy count becomes a feature


@dataclass(frozen=True)
class Cells:
    """These are the unscaled cells of this rank's training records.

    Attributes:
        numbers: (records, numeric columns), with NaN for a missing cell. A numeric target is the last column.
        buckets: (records, categorical columns), with −1 for a missing cell.
        owners: Each record's agent, counted from this rank's first.
        records: The number of training records on all ranks, or under user-level DP that of their persons.
        persons: Each record's person, under user-level DP.
    """

    numbers: np.ndarray
    buckets: np.ndarray
    owners: np.ndarray
    records: int
    persons: np.ndarray | None = None

    def with_canary(self, side: int) -> "Cells":
        """Return the cells for an audit: agent 0's first record is typical on side 1, and all missing on side 0.

        Under user-level DP, many such records take the place of all those of its person.
        """
        first = int(np.argmax(self.owners == 0))
        taken = np.arange(len(self.owners))
        planted = np.array([first])
        persons = None
        if self.persons is not None:
            taken, planted = with_a_large_person(self.persons, first, side)
            persons = self.persons[taken]
        numbers = self.numbers[taken]
        buckets = self.buckets[taken]
        numbers[planted] = np.nanquantile(self.numbers, _TYPICAL_QUANTILE, axis=0) if side else np.nan
        buckets[planted] = 0 if side else _NO_BIN
        return replace(self, numbers=numbers, buckets=buckets, owners=self.owners[taken], persons=persons)

    def counts(self, bins: np.ndarray, is_counted: np.ndarray, size: int) -> np.ndarray:
        """Return how many cells that ``is_counted`` marks fall in each of ``size`` bins. All persons weigh alike."""
        weights = None
        if self.persons is not None:
            weights = np.broadcast_to(person_weights(self.persons)[:, None], bins.shape)[is_counted]
        return np.bincount(bins[is_counted], weights, minlength=size)


class _RawSchema(Schema):
    """A schema whose features are its columns' own, even if its formula names the response and the columns."""

    def terms(self, limits: Limits = DEFAULT_LIMITS) -> None:
        return None


def raw_schema(outline: Schema) -> Schema:
    """Return the encoding that loses nothing, from which ``cells_of`` reads the cells back."""
    all_buckets = list(map(str, range(BUCKETS)))
    columns = [
        replace(column, fill=_MISSING_NUMBER) if column.type == "number" else replace(column, categories=all_buckets)
        for column in outline.columns
    ]
    return _RawSchema(**vars(replace(outline, columns=columns)))


def cells_of(placement: Placement) -> Cells:
    """Return the cells of this rank's records, which were encoded by ``raw_schema``."""
    dataset = placement.dataset
    assert dataset.schema is not None
    local_agents = placement.records.network.local
    owners = np.asarray(dataset.owners)
    if not placement.keeps_data:  # every rank has read all records
        owners = owners - local_agents.start
    rows = np.flatnonzero((owners >= 0) & (owners < len(local_agents)))
    features = sp.csc_array(dataset.features[rows])

    numbers = []
    buckets = []
    start = 0
    for column in dataset.schema.columns:
        block = features[:, start : start + len(column.features)]
        if column.type == "number":
            values = block.toarray()[:, 0]
            numbers.append(np.where(values == _MISSING_NUMBER, np.nan, values))
        else:  # the position of the one indicator that is set, or −1 if none is
            buckets.append(block @ np.arange(1, BUCKETS + 1) - 1)
        start += len(column.features)
    if not dataset.labels:
        numbers.append(dataset.targets[rows])
    by_record = np.array(numbers).reshape(-1, len(rows)).T
    if WEIGHT in dataset.extras:  # a row that counts as zero holds zeros, which are not its values
        by_record[dataset.extras[WEIGHT][rows] == 0] = np.nan
    return Cells(
        numbers=by_record,
        buckets=np.array(buckets).reshape(-1, len(rows)).T.astype(int),
        owners=owners[rows],
        records=int(placement.records.counts_of("record" if dataset.persons is None else "person").sum()),
        persons=None if dataset.persons is None else dataset.persons[rows],
    )


class SchemaRelease:
    """This mechanism releases the noisy histograms from which a schema is made. Its methods are collective.

    Args:
        config: The run's settings, with the budget and the kind of noise.
        network: The agents' network, over which the histograms are summed.
        outline: The schema whose numbers and categories are to be found.
        cells: This rank's records.
        digest: The digest of those records, which a resumed run must repeat.
        is_bounded: Whether the schema bounds the encoded values.
    """

    def __init__(
        self, config: Config, network: Network, outline: Schema, cells: Cells, digest: str, is_bounded: bool = True
    ) -> None:
        budget = config.privacy.budget()
        assert budget is not None
        self.config = config
        self.network = network
        self.outline = outline
        self.cells = cells
        self._is_bounded = is_bounded
        self.noise = noise_for_exact_sums(config, network, "schema", noise_seed(config, network))
        self.shares = self._budget_shares(budget.multiplier(1))
        self.reserve = Reserve(budget.reserve(self.shares, 1), self.noise, Ledger(network.agents))
        facts = {"data": digest, "graph": network.graph_digest, "torch version": str(torch.__version__)}
        self.conditions: dict[str, object] = json.loads(json.dumps(steering_settings(config) | facts))

    def _budget_shares(self, noise_multiplier: float) -> dict[str, float]:
        """Return each pass's share of the budget, given the multiplier of one release that would spend all of it."""
        numeric_count = self.cells.numbers.shape[1]
        records = self.cells.records
        # Replacing a record changes two bins of each numeric column, in each pass.
        sensitivity = math.sqrt(2 * len(_NUMERIC_PASSES) * numeric_count)
        standard_deviation = self.noise.average_deviation * self.network.agents * sensitivity * noise_multiplier
        share = max(_LEAST_SHARE, (_RECORDS_IN_STANDARD_DEVIATIONS * standard_deviation / records) ** 2)
        if share > _GREATEST_SHARE:
            needed = math.ceil(records * math.sqrt(share / _GREATEST_SHARE))
            units = "training records" if self.cells.persons is None else "persons to train on"
            raise InputError(
                f"data.schema=private needs about {needed:,} {units} at this budget, and there are "
                f"{records:,}. Write a public schema with dptorch schema, or try privacy.noise=cancelling."
            )
        shares: dict[str, float] = {}
        if numeric_count:
            shares = dict.fromkeys(_NUMERIC_PASSES, share / len(_NUMERIC_PASSES))
        if self.cells.buckets.shape[1]:
            shares["categories"] = _SHARE_OF_CATEGORIES
        return shares

    def _release_histograms(self, name: str, bins: list[np.ndarray], size: int) -> tuple[np.ndarray, float]:
        """Return the noisy counts of all agents, as (trials, columns, size), and their noise's standard deviation.

        ``bins`` holds each record's bin in each column, or −1 for none, once for all trials or once for each.
        """
        network = self.network
        agents = len(network.local)
        columns = bins[0].shape[1]
        first_bins = (self.cells.owners[:, None] * columns + np.arange(columns)) * size
        counts = [
            self.cells.counts(first_bins + trial_bins, trial_bins != _NO_BIN, agents * columns * size)
            for trial_bins in bins
        ]
        by_trial = torch.tensor(np.stack(counts), device=network.device).view(len(bins), agents, -1)
        by_agent_and_trial = by_trial.transpose(0, 1).expand(-1, network.trials, -1).flatten(0, 1)

        record_norm = math.sqrt(columns)
        noisy = self.reserve.release(name, by_agent_and_trial, record_norm)
        has_coordinator = bool(self.config.algorithm.settings.get("coordinator"))
        total = network.sum(name, noisy, has_coordinator)[: network.trials]
        standard_deviation = self.reserve.deviation(name, record_norm) * self.noise.average_deviation * network.agents
        return total.view(-1, columns, size).cpu().numpy(), standard_deviation

    def windows(self) -> list[list[Window | None]]:
        """Release the numeric passes, and return the window that holds most values, by trial and by numeric column.

        A window is None where the noise hid the column's values.
        """
        numbers = self.cells.numbers
        if not numbers.shape[1]:
            return [[]]
        first_pass, *zooms = _NUMERIC_PASSES
        counts, standard_deviation = self._release_histograms(first_pass, [coarse_bins(numbers)], COARSE_BINS)
        windows = [
            [Window.first(column, self.cells.records, standard_deviation) for column in trial] for trial in counts
        ]
        for name in zooms:
            bins = [_fine_bins(trial, numbers) for trial in windows]
            counts, standard_deviation = self._release_histograms(name, bins, FINE_BINS)
            windows = [_zoomed(*trial, standard_deviation) for trial in zip(windows, counts, strict=True)]
        return windows

    def buckets(self) -> list[list[str]]:
        """Release the histograms of the categories, and return trial 0's filled buckets, by categorical column."""
        if not self.cells.buckets.shape[1]:
            return []
        counts, standard_deviation = self._release_histograms("categories", [self.cells.buckets], BUCKETS)
        threshold = _THRESHOLD_IN_STANDARD_DEVIATIONS * standard_deviation
        return [list(map(str, np.flatnonzero(column > threshold))) for column in counts[0]]

    def _bound(self) -> float:
        """Return the bound on the encoded values, which loosens as the budget grows."""
        noise = self.reserve.deviation(_NUMERIC_PASSES[0], 1.0) * self.noise.average_deviation * self.network.agents
        return rounded(LEAST_BOUND * max(self.cells.records / (_AMPLE_RECORDS * noise), 1.0) ** (1 / 3))

    def run(self) -> Learned:
        """Release all histograms, and return trial 0's schema with its cost in privacy and in traffic."""
        meter = self.network.register_hook(TrafficMeter())
        windows = iter(self.windows()[0])
        buckets = iter(self.buckets())
        columns = []
        hidden = []
        for outlined in self.outline.columns:
            if outlined.type == "number":
                column = _scaled_column(outlined.name, next(windows))
            else:
                column = replace(outlined, categories=next(buckets))
            if column is not None and column.features:
                columns.append(column)
            else:
                hidden.append(outlined.name)

        target = self.outline.target
        target_scaling = Column(target.name) if target.classes else _scaled_column(target.name, next(windows))
        if target_scaling is None or not columns or (hidden and self.outline.formula):
            lost = target.name if target_scaling is None else listed(hidden)
            raise InputError(
                f"The noise hid the values of {lost}, which the model needs, and that part of the budget is spent. "
                "Write a public schema with dptorch schema."
            )
        target = replace(target, center=target_scaling.center, scale=target_scaling.scale)
        schema = replace(Schema(**vars(self.outline)), columns=columns, target=target, scaling={})
        notes = [f"the schema was learned with {sum(self.shares.values()):.0%} of the budget"]
        if self._is_bounded and any(column.is_numeric for column in columns):
            schema.bound = self._bound()
            notes.append(f"its numbers are held within {schema.bound:g} scales of their centres, and so are new ones")
        if hidden:
            notes.append(f"left out, as the noise hid their values: {listed(hidden)}")
        return Learned(schema, tuple(self.reserve.events.values()), notes, (meter.messages, meter.bytes))


def _fine_bins(windows: list[Window | None], numbers: np.ndarray) -> np.ndarray:
    """Return each record's bin within each column's window, as (records, columns)."""
    bins = [
        window.fine_bins(values) if window else np.full(len(values), _NO_BIN)
        for window, values in zip(windows, numbers.T, strict=True)
    ]
    return np.column_stack(bins)


def _zoomed(windows: list[Window | None], counts: np.ndarray, standard_deviation: float) -> list[Window | None]:
    """Return one trial's windows, narrowed by the noisy counts of their fine bins."""
    return [
        window.zoomed(column, standard_deviation) if window else None
        for window, column in zip(windows, counts, strict=True)
    ]


def _scaled_column(name: str, window: Window | None) -> Column | None:
    """Return the encoding of a numeric column whose values lie mostly in the window. Its centre is also imputed."""
    if window is None:
        return None
    center, scale = window.center_and_scale()
    return Column(name, fill=center, center=center, scale=scale)
