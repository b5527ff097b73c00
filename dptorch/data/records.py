"""The agents' records, stacked so that one tensor operation serves every agent."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias, cast

import numpy as np
import scipy.sparse as sp
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from dptorch._utils.arrays import MatrixLike
from dptorch._utils.digests import array_digest
from dptorch.comm.network import Network
from dptorch.data.partition import even_owners
from dptorch.data.ragged_batches import Tiles, pays_to_tile
from dptorch.data.torch_datasets import Batch, Collate, Source, Zipped, is_structured
from dptorch.errors import InputError

Features: TypeAlias = Tensor | sp.csr_array


@dataclass
class Records:
    """This process's records. Make them with ``split``, ``local`` or ``from_dataset``.

    They are held in blocks of equal length, padded with zeros: one for each local agent, or one for each row if every
    trial has its own data. Very unequal agents are held in ``tiles``, and are padded only if ``features`` or
    ``targets`` is read.

    Args:
        network: The network whose agents hold them.
        features: (blocks, length, ...), or a scipy matrix with blocks × length rows.
        targets: (blocks, length, ...).
        counts: The public number of records of every agent in the network.
        source: A data set, if the features are only the numbers of its items.
    """

    network: Network
    features: Features
    targets: Tensor
    counts: np.ndarray
    source: Source | None = None  # if there is one, the features are numbers of its items

    @classmethod
    def from_dataset(
        cls, network: Network, dataset: Any, owners: ArrayLike | None = None, *, collate: Collate | None = None
    ) -> "Records":
        """For a module: a torch Dataset, which is read lazily, so that its random transforms are fresh in each round.

        An item is (inputs, target), or a dict with "labels". In a private run ``collate`` gets one item at a time.
        """
        source = dataset if isinstance(dataset, Source) else Source(dataset, collate)
        records = cls.split(network, np.arange(len(source)), np.zeros(len(source)), owners)
        records.source = source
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
    ) -> "Records":
        """Give record i to agent ``owners[i]``; by default, consecutive runs of nearly equal length.

        With ``per_trial``, features and targets have a leading axis over the trials. For a module, either may also be a
        dict or tuple of tensors, or a list of tensors of unequal shapes.
        """
        if not per_trial and (is_structured(features) or is_structured(targets)):
            return cls.from_dataset(network, Zipped(features, targets), owners)
        features, targets = cast(MatrixLike, features), cast(ArrayLike, targets)
        axis = int(per_trial)
        total = np.shape(features)[axis]
        owners = even_owners(total, network.agents) if owners is None else np.asarray(owners)
        if not total == np.shape(targets)[axis] == len(owners):
            sizes = f"{total} rows of features, {np.shape(targets)[axis]} targets and {len(owners)} owners"
            raise InputError(f"There are {sizes}. Give one of each for every record.")
        if not total or owners.min() < 0 or owners.max() >= network.agents:
            raise InputError(f"owners must name an agent from 0 to {network.agents - 1} for each record.")
        if per_trial and np.shape(features)[0] != network.trials:
            raise InputError(f"per_trial needs data for {network.trials} trials, not {np.shape(features)[0]}.")
        counts = np.bincount(owners, minlength=network.agents)
        return cls._stacked(network, features, targets, owners, counts, per_trial)

    @classmethod
    def local(cls, network: Network, parts: Sequence[tuple[MatrixLike, ArrayLike]]) -> "Records":
        """From one (features, targets) pair for each local agent. Only the counts go to other ranks."""
        if any(is_structured(side) for part in parts for side in part):
            return cls._local_items(network, [Zipped(*part) for part in parts])
        own = [np.shape(features)[0] for features, _ in parts]
        if len(parts) != len(network.local) or own != [np.shape(targets)[0] for _, targets in parts]:
            raise InputError(f"Give features and as many targets for each of {len(network.local)} agents.")
        counts = np.concatenate(network.all_gather(own))
        features, targets = (
            sp.vstack(side) if sp.issparse(side[0]) else torch.cat([_tensor(part) for part in side])
            for side in zip(*parts, strict=True)
        )
        return cls._stacked(network, features, targets, np.repeat(network.local, own), counts, False)

    @classmethod
    def _local_items(cls, network: Network, parts: Sequence[Any]) -> "Records":
        source = Source(torch.utils.data.ConcatDataset(parts))
        numbers = np.split(np.arange(len(source)), np.cumsum(list(map(len, parts)))[:-1])
        records = cls.local(network, [(own, own) for own in numbers])
        records.source = source
        return records

    @classmethod
    def _stacked(
        cls,
        network: Network,
        features: MatrixLike,
        targets: ArrayLike,
        owners: np.ndarray,
        counts: np.ndarray,
        per_trial: bool,
    ) -> "Records":
        tiles = Tiles(network, counts) if pays_to_tile(counts) and not per_trial else None
        blocks, length = (len(tiles), tiles.length) if tiles else (len(network.local), int(counts.max()))
        mine = np.flatnonzero((owners >= network.local.start) & (owners < network.local.stop))
        mine = mine[np.argsort(owners[mine], kind="stable")]
        places = np.flatnonzero(tiles.filled.cpu() if tiles else np.arange(length) < counts[network.local][:, None])

        def stack(values: MatrixLike) -> Features:
            stacked = _placed(values, mine, places, (blocks, length), per_trial)
            return stacked.to(network.device) if isinstance(stacked, Tensor) else stacked

        if tiles:
            return TiledRecords(tiles, stack(features), stack(targets), counts)
        return cls(network, stack(features), stack(targets), counts)

    @property
    def tiles(self) -> Tiles | None:
        return None

    @property
    def blocks(self) -> tuple[Features, Tensor]:
        """The features and the targets as they are held: by agent, or by tile."""
        return self.features, self.targets

    def with_blocks(self, features: Features, targets: Tensor) -> "Records":
        return Records(self.network, features, targets, self.counts)

    @property
    def length(self) -> int:
        return self.targets.shape[1]

    @cached_property
    def digest(self) -> str:
        """Recognises these records. It is as secret as they are."""
        return digest_of(self.features, self.targets)

    def block_of_row(self) -> Tensor:
        """(rows, 1), to index blocks beside record positions."""
        rows = self.network.rows
        blocks = len(self.network.local) if self.tiles else len(self.targets)
        return torch.arange(rows, device=self.network.device)[:, None] // (rows // blocks)

    def locate(self, index: Tensor) -> tuple[Tensor, Tensor]:
        """Where ``blocks`` holds the records at these positions, (rows, records)."""
        return self.tiles.locate(index) if self.tiles else (self.block_of_row(), index)

    def batches(self, row: int, positions: Tensor) -> list[Batch]:
        """One row's records at these positions."""
        if self.tiles:
            places = (
                int(self.tiles.first[row // self.network.trials]) + positions // self.tiles.length,
                positions % self.tiles.length,
            )
        else:
            places = positions.new_tensor(row // (self.network.rows // len(self.targets))), positions
        features, targets = (side[places] for side in self.blocks)
        return (
            self.source.batches(features.tolist())
            if self.source
            else [Batch(list(range(len(positions))), features, targets)]
        )


class TiledRecords(Records):
    def __init__(self, tiles: Tiles, features: Features, targets: Tensor, counts: np.ndarray) -> None:
        self.network, self.counts = tiles.network, counts
        self._tiles, self._blocks = tiles, (features, targets)

    @property
    def tiles(self) -> Tiles:
        return self._tiles

    @property
    def blocks(self) -> tuple[Features, Tensor]:
        return self._blocks

    def with_blocks(self, features: Features, targets: Tensor) -> Records:
        return TiledRecords(self.tiles, features, targets, self.counts)

    @property
    def length(self) -> int:
        return int(self.counts.max())

    @cached_property
    def features(self) -> Features:  # type: ignore[override]
        return self._padded(self._blocks[0])

    @cached_property
    def targets(self) -> Tensor:  # type: ignore[override]
        return self._padded(self._blocks[1])

    def _padded(self, values: Features) -> Features:
        own = self.counts[self.network.local]
        rows, places = np.flatnonzero(self.tiles.filled.cpu()), np.flatnonzero(np.arange(self.length) < own[:, None])
        flat = values.flatten(0, 1) if isinstance(values, Tensor) else values
        return _placed(flat, rows, places, (len(own), self.length), False)


def digest_of(features: Features, targets: Tensor) -> str:
    return array_digest(features if sp.issparse(features) else features.cpu(), targets.cpu())


def _placed(
    values: MatrixLike, rows: np.ndarray, places: np.ndarray, shape: tuple[int, int], per_trial: bool
) -> Features:
    """Blocks of this ``shape``, which hold those ``rows`` of ``values`` at these flat ``places``, and else zeros."""
    size, total = shape[0] * shape[1], np.shape(values)[int(per_trial)]
    if sp.issparse(values):
        return sp.csr_array((np.ones(len(rows)), (places, rows)), shape=(size, total)) @ sp.csr_array(values)
    dense = _tensor(values) if per_trial else _tensor(values)[None]
    if not (len(rows) == size == total and (rows == places).all()):
        padded = dense.new_zeros(len(dense), size, *dense.shape[2:])
        padded[:, places] = dense[:, rows]
        dense = padded
    return dense.unflatten(1, shape).transpose(0, 1).flatten(0, 1)


def _tensor(values: ArrayLike) -> Tensor:
    if isinstance(values, Tensor):
        return values.detach()
    array = np.asarray(values)
    if array.dtype.kind not in "fiub":
        raise InputError(f"Features and targets must be numbers, not {array.dtype}. Encode them first.")
    return torch.from_numpy(np.require(array, requirements=["W", "C"]))
