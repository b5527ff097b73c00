"""The agents' records, stacked so that one tensor operation serves every agent."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from dptorch._utils.arrays import MatrixLike
from dptorch._utils.digests import array_digest
from dptorch.comm.network import Network
from dptorch.data.dataset import extras_digest
from dptorch.data.ordered_datasets import lists_classes, seems_sorted_by_class
from dptorch.data.partition import even_owners
from dptorch.data.person_ids import checked_persons, even_owners_by_person, require_one_agent_each
from dptorch.data.persons import Persons, count_persons
from dptorch.data.ragged_batches import Tiles, filled_places, pays_to_tile
from dptorch.data.stacking import Features, checked_extras, concatenate, place_in_blocks
from dptorch.data.torch_datasets import Batch, Collate, Source, Zipped, is_pair, is_structured, resolve_tuples, rows_of
from dptorch.errors import InputError

_SORTED_BY_CLASS = (
    "The data set seems to be sorted by class, and each agent gets a consecutive run of it, so the partition is far "
    "from IID. Shuffle the data set, or give owners."
)


@dataclass
class Records:
    """The records of this process's agents. Make them with ``split``, ``local`` or ``from_dataset``.

    They are held in blocks of equal length, padded with zeros: one for each local agent, or one for each row if every
    trial has its own data. Very unequal agents are held in ``tiles``, and are padded only if ``features``,
    ``targets`` or ``extras`` is read.

    Args:
        network: The network whose agents hold them.
        features: (blocks, length, ...), or a scipy matrix with blocks × length rows.
        targets: (blocks, length, ...).
        counts: The number of records of every agent in the network, which is public unless persons are protected.
            After ``local`` with ``persons``, only those of the local agents are true.
        source: A data set, if the features are only the numbers of its items.
        extras: Further numbers for each record by name, each (blocks, length). A linear model applies a ``weight``
            and an ``offset``. Any other is read only by a ``Loss`` that declares it.
        persons: Which records belong to one person. Only a budget with ``unit="person"`` reads them.
    """

    network: Network
    features: Features
    targets: Tensor
    counts: np.ndarray
    source: Source | None = None
    extras: dict[str, Tensor] = field(default_factory=dict)
    persons: Persons | None = None

    is_shuffled = False  # whether ``from_dataset`` has chosen the owners at random

    @classmethod
    def from_dataset(
        cls,
        network: Network,
        dataset: Any,
        owners: ArrayLike | None = None,
        *,
        collate: Collate | None = None,
        persons: ArrayLike | None = None,
    ) -> "Records":
        """Spread a torch Dataset over the agents, for a module. It is read lazily, so random transforms stay fresh.

        An item is (inputs, target), or a dict with "labels". In a private run ``collate`` gets one item at a time.
        A ``DataLoader`` gives its data set and its collate function. ``owners`` and ``persons`` are as in ``split``,
        but a data set with ``class_to_idx``, such as an ``ImageFolder``, is dealt out in a fixed random order.
        """
        source = dataset if isinstance(dataset, Source) else Source(dataset, collate)
        is_open = owners is None and persons is None and network.agents > 1
        shuffles = is_open and lists_classes(source.items)
        if shuffles:
            owners = even_owners(len(source), network.agents, seed=0)
        elif is_open and seems_sorted_by_class(source):
            warnings.warn(_SORTED_BY_CLASS, stacklevel=2)
        records = cls._split_source(network, source, owners, None, persons)
        records.is_shuffled = shuffles
        return records

    @classmethod
    def split(
        cls,
        network: Network,
        features: MatrixLike | Mapping[str, Any],
        targets: ArrayLike | Mapping[str, Any],
        owners: ArrayLike | None = None,
        *,
        per_trial: bool = False,
        extras: Mapping[str, ArrayLike] | None = None,
        persons: ArrayLike | None = None,
    ) -> "Records":
        """Give record i to agent ``owners[i]``; by default, consecutive runs of nearly equal length.

        Owners may be names, which then stand for the agents in sorted order.

        Each of the ``extras`` has one number for each record. With ``per_trial``, features and targets have a leading
        axis over the trials. For a module, either may also be a dict or tuple of tensors, or a list of tensors of
        unequal shapes. A tuple holds several inputs if each of its parts has an entry for every record, and
        otherwise it holds the records.

        ``persons`` has an id, which is text or a number, for each record. A person's records must have one owner, and
        by default the agents get nearly equal numbers of persons.
        """
        sides: tuple[Any, Any] = (features, targets)
        if not per_trial:
            (sides,) = resolve_tuples([sides], None if owners is None else np.size(owners))
            if any(map(is_structured, sides)):
                return cls._split_source(network, Source(Zipped(*sides)), owners, extras, persons)
        feature_shape, target_shape = map(np.shape, sides)
        axis = int(per_trial)
        total = feature_shape[axis]
        numbers = None if persons is None else checked_persons(persons, total)
        if owners is None and numbers is not None:
            owners = even_owners_by_person(numbers, network.agents)
        owners = even_owners(total, network.agents) if owners is None else np.asarray(owners)
        if owners.dtype.kind in "OUS":
            owners = np.unique(owners, return_inverse=True)[1]
        if not total == target_shape[axis] == len(owners):
            sizes = f"{total} rows of features, {target_shape[axis]} targets and {len(owners)} owners"
            raise InputError(f"There are {sizes}. Give one of each for every record.")
        if not total or owners.min() < 0 or owners.max() >= network.agents:
            raise InputError(f"owners must name an agent from 0 to {network.agents - 1} for each record.")
        if per_trial and feature_shape[0] != network.trials:
            raise InputError(f"per_trial needs data for {network.trials} trials, not {feature_shape[0]}.")
        counts = np.bincount(owners, minlength=network.agents)
        checked = checked_extras(extras, total, network.trials if per_trial else None)
        records = cls._stacked(network, *sides, checked, owners, counts, per_trial)
        if numbers is not None:
            require_one_agent_each(numbers, owners)
            person_counts = count_persons(numbers, owners, network.agents)
            local_numbers = numbers[_local_rows(network, owners)]
            records.persons = Persons(network, local_numbers, person_counts, counts, records.tiles, hides_records=False)
        return records

    @classmethod
    def local(
        cls,
        network: Network,
        parts: Sequence[Any],
        *,
        extras: Mapping[str, ArrayLike] | None = None,
        persons: ArrayLike | None = None,
    ) -> "Records":
        """Take one (features, targets) pair, or one Dataset, for each local agent. Only the counts go to other ranks.

        Each of the ``extras`` has one number for each record of these agents, in the order of ``parts``, and
        ``persons`` has one id for each. With ``persons``, only the numbers of persons go to other ranks. That none of
        them also has records at another rank cannot be checked.
        """
        if not all(map(is_pair, parts)):
            sources = [Source(Zipped(*part) if is_pair(part) else part) for part in parts]
            collate = next((source.collate for source in sources if source.collate), None)
            return cls._local_sources(network, [source.items for source in sources], extras, persons, collate)
        parts = resolve_tuples(parts)
        if any(is_structured(side) for part in parts for side in part):
            return cls._local_sources(network, [Zipped(*part) for part in parts], extras, persons)
        own_counts = [np.shape(features)[0] for features, _ in parts]
        target_counts = [np.shape(targets)[0] for _, targets in parts]
        if len(parts) != len(network.local) or own_counts != target_counts:
            raise InputError(f"Give features and as many targets for each of {len(network.local)} agents.")
        checked = checked_extras(extras, sum(own_counts))
        features, targets = map(concatenate, zip(*parts, strict=True))
        owners = np.repeat(network.local, own_counts)
        if persons is None:
            counts = np.concatenate(network.all_gather(own_counts))
            return cls._stacked(network, features, targets, checked, owners, counts, per_trial=False)

        numbers = checked_persons(persons, len(owners))
        require_one_agent_each(numbers, owners)
        own_persons = count_persons(numbers, owners, network.agents)[network.local]
        person_counts = np.concatenate(network.all_gather(own_persons.tolist()))
        counts = _with_stand_ins(network, own_counts)
        records = cls._stacked(network, features, targets, checked, owners, counts, per_trial=False)
        records.persons = Persons(network, numbers, person_counts, counts, records.tiles, network.ranks > 1)
        return records

    @classmethod
    def _split_source(
        cls,
        network: Network,
        source: Source,
        owners: ArrayLike | None,
        extras: Mapping[str, ArrayLike] | None,
        persons: ArrayLike | None,
    ) -> "Records":
        """Split the numbers of a data set's items in place of the items."""
        records = cls.split(network, np.arange(len(source)), np.zeros(len(source)), owners, **_given(extras, persons))
        records.source = source
        return records

    @classmethod
    def _local_sources(
        cls,
        network: Network,
        parts: Sequence[Any],
        extras: Mapping[str, ArrayLike] | None,
        persons: ArrayLike | None,
        collate: Collate | None = None,
    ) -> "Records":
        """Join the local agents' data sets, and give each agent the numbers of its items."""
        source = Source(torch.utils.data.ConcatDataset(parts), collate)
        ends = np.cumsum([len(part) for part in parts])
        numbers = np.split(np.arange(len(source)), ends[:-1])
        records = cls.local(network, [(own, own) for own in numbers], **_given(extras, persons))
        records.source = source
        return records

    @classmethod
    def _stacked(
        cls,
        network: Network,
        features: MatrixLike,
        targets: ArrayLike,
        extras: dict[str, Tensor],
        owners: np.ndarray,
        counts: np.ndarray,
        per_trial: bool,
    ) -> "Records":
        """Put the local agents' records into blocks, by tile if that saves enough padding and else by agent."""
        tiles = Tiles(network, counts) if pays_to_tile(counts) and not per_trial else None
        filled = filled_places(network, counts, tiles)
        places = np.flatnonzero(filled)
        local_rows = _local_rows(network, owners)

        def stack(values: MatrixLike) -> Features:
            stacked = place_in_blocks(values, local_rows, places, filled.shape, per_trial)
            return stacked.to(network.device) if isinstance(stacked, Tensor) else stacked

        stacked_extras = {name: stack(values) for name, values in extras.items()}
        if tiles:
            return TiledRecords(tiles, stack(features), stack(targets), counts, stacked_extras)
        records = cls(network, stack(features), stack(targets), counts)
        records.extras = stacked_extras
        return records

    def counts_of(self, unit: str) -> np.ndarray:
        """Return every agent's count that is public when this ``unit`` is protected: of persons, or else of records."""
        if unit == "person":
            if self.persons is None:
                raise InputError("unit='person' needs the person of each record. Give persons to Records.")
            return self.persons.counts
        if self.persons is not None and self.persons.hides_records:
            raise InputError(
                "With persons, Records.local keeps the numbers of records from the other ranks, and only a budget "
                "with unit='person' can do without them. Give that budget, or leave persons out."
            )
        return self.counts

    @property
    def tiles(self) -> Tiles | None:
        return None

    @property
    def blocks(self) -> tuple[Features, Tensor]:
        """The features and the targets as they are held: by agent, or by tile."""
        return self.features, self.targets

    @property
    def extra_blocks(self) -> dict[str, Tensor]:
        """The extras as they are held: by agent, or by tile."""
        return self.extras

    def with_blocks(self, features: Features, targets: Tensor) -> "Records":
        """Return records with other features and targets in the same layout, and with the same extras and persons."""
        return Records(self.network, features, targets, self.counts, extras=self.extras, persons=self.persons)

    def _as_arrays(self) -> "Records":
        """Return these records for a model that takes one array.

        A tuple of n rows of n numbers is also n inputs for n records, and was read so. Only the rows suit such a model.
        """
        rows = rows_of(self.source) if self.source else None
        if rows is None:
            return self
        filled = filled_places(self.network, self.counts, self.tiles)
        numbers = torch.as_tensor(self.blocks[0]).cpu().numpy()[filled]
        features, targets = (
            place_in_blocks(concatenate(side), numbers, np.flatnonzero(filled), filled.shape) for side in rows
        )
        return self.with_blocks(features.to(self.network.device), targets.to(self.network.device))

    @property
    def length(self) -> int:
        """The number of records of the largest agent."""
        return self.targets.shape[1]

    @cached_property
    def digest(self) -> str:
        """A hash that recognises these records. It is as secret as they are."""
        return digest_of(self.features, self.targets, self.extras)

    def block_of_row(self) -> Tensor:
        """Return each row's block among the padded ones, (rows, 1), to index them beside record positions."""
        rows = self.network.rows
        blocks = len(self.network.local) if self.tiles else len(self.targets)
        return torch.arange(rows, device=self.network.device)[:, None] // (rows // blocks)

    def locate(self, index: Tensor) -> tuple[Tensor, Tensor]:
        """Return where ``blocks`` holds the records at these positions, (rows, records)."""
        if self.tiles:
            return self.tiles.locate(index)
        return self.block_of_row(), index

    def batches(self, row: int, positions: Tensor) -> list[Batch]:
        """Return one row's records at these positions, in as many batches as their shapes need."""
        if self.tiles:
            first_tile = int(self.tiles.first[row // self.network.trials])
            places = (first_tile + positions // self.tiles.length, positions % self.tiles.length)
        else:
            rows_per_block = self.network.rows // len(self.targets)
            places = (positions.new_tensor(row // rows_per_block), positions)
        features, targets = (side[places] for side in self.blocks)
        extras = {name: values[places] for name, values in self.extra_blocks.items()}
        if not self.source:
            return [Batch(list(range(len(positions))), features, targets, extras)]
        batches = self.source.batches(features.tolist())
        if not extras:
            return batches
        return [
            replace(batch, extras={name: values[batch.places] for name, values in extras.items()}) for batch in batches
        ]


class TiledRecords(Records):
    """Records that are held by tile. The padded form is made only when it is read."""

    def __init__(
        self, tiles: Tiles, features: Features, targets: Tensor, counts: np.ndarray, extras: dict[str, Tensor]
    ) -> None:
        self.network = tiles.network
        self.counts = counts
        self._tiles = tiles
        self._blocks = (features, targets)
        self._extra_blocks = extras

    @property
    def tiles(self) -> Tiles:
        return self._tiles

    @property
    def blocks(self) -> tuple[Features, Tensor]:
        return self._blocks

    @property
    def extra_blocks(self) -> dict[str, Tensor]:
        return self._extra_blocks

    def with_blocks(self, features: Features, targets: Tensor) -> Records:
        records = TiledRecords(self.tiles, features, targets, self.counts, self._extra_blocks)
        records.persons = self.persons
        return records

    @property
    def length(self) -> int:
        return int(self.counts.max())

    @cached_property
    def features(self) -> Features:  # type: ignore[override]
        return self._padded(self._blocks[0])

    @cached_property
    def targets(self) -> Tensor:  # type: ignore[override]
        return self._padded(self._blocks[1])

    @cached_property
    def extras(self) -> dict[str, Tensor]:  # type: ignore[override]
        return {name: self._padded(values) for name, values in self._extra_blocks.items()}

    def _padded(self, by_tile: Features) -> Features:
        """Return one block for each local agent, as long as the largest agent's."""
        rows = np.flatnonzero(self.tiles.filled.cpu())
        filled = filled_places(self.network, self.counts, None)
        flat = by_tile.flatten(0, 1) if isinstance(by_tile, Tensor) else by_tile
        return place_in_blocks(flat, rows, np.flatnonzero(filled), filled.shape)


def _local_rows(network: Network, owners: np.ndarray) -> np.ndarray:
    """Return the records of the local agents, for one agent after the other."""
    rows = np.flatnonzero((owners >= network.local.start) & (owners < network.local.stop))
    return rows[np.argsort(owners[rows], kind="stable")]


def _given(extras: Mapping[str, ArrayLike] | None, persons: ArrayLike | None) -> dict[str, Any]:
    """Return those of the two arguments that were given, since a subclass's ``split`` or ``local`` may take neither."""
    options: dict[str, Any] = {"extras": extras} if extras else {}
    if persons is not None:
        options["persons"] = persons
    return options


def _with_stand_ins(network: Network, own_counts: list[int]) -> np.ndarray:
    """Return the local agents' numbers of records, with their mean in the place of every other agent's."""
    counts = np.full(network.agents, max(sum(own_counts) // len(own_counts), 1))
    counts[network.local] = own_counts
    return counts


def digest_of(features: Features, targets: Tensor, extras: Mapping[str, Tensor] | None = None) -> str:
    """Return a hash of blocks of records, which is as secret as they are."""
    digest = array_digest(features if sp.issparse(features) else features.cpu(), targets.cpu())
    return digest + extras_digest({name: values.cpu() for name, values in (extras or {}).items()})
