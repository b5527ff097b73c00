"""Ragged batches: very unequal agents keep their records in tiles of one length, so none is padded to the largest."""

import math

import numpy as np
import torch
from torch import Tensor

from dptorch._utils.random_streams import Stream
from dptorch.comm.network import Network

_MOST_PADDING = 1.5  # padded records per real one, beyond which tiles are faster
_FREE_ROWS = 1000  # so much padding costs less than the tiles' bookkeeping
_TILES_IN_A_MEAN_AGENT = 4  # so padding adds at most a quarter


def pays_to_tile(counts: np.ndarray) -> bool:
    """Return whether padding every agent to the largest would waste too much."""
    return bool(len(counts) * counts.max() > _MOST_PADDING * counts.sum() + _FREE_ROWS)


class Tiles:
    """The layout in which each agent has as many consecutive tiles as its records fill, and at least one.

    A tensor by tile has a row for each local tile and trial, as one by agent has for each local agent and trial.

    Attributes:
        length: The number of records in a tile.
        first: Each local agent's first tile, counted among the local ones.
        filled: A mask of shape (local tiles, length) that is True for a record and False for padding.
    """

    def __init__(self, network: Network, counts: np.ndarray) -> None:
        self.network = network
        self.length = math.ceil(counts.mean() / _TILES_IN_A_MEAN_AGENT)
        tiles_per_agent = np.maximum((counts + self.length - 1) // self.length, 1)
        starts = np.concatenate([[0], tiles_per_agent.cumsum()])
        self._total = int(starts[-1])
        self._slots = range(starts[network.local.start], starts[network.local.stop])
        self.first = starts[network.local] - self._slots.start

        owners = np.repeat(np.arange(len(network.local)), tiles_per_agent[network.local])
        self._owners = torch.as_tensor(owners, device=network.device)
        earlier_tiles = np.arange(len(owners)) - self.first[owners]
        records_left = torch.as_tensor(counts[network.local][owners] - earlier_tiles * self.length).to(self._owners)
        self.filled = torch.arange(self.length, device=network.device) < records_left[:, None]

    def __len__(self) -> int:
        return len(self._slots)

    def present(self) -> Tensor:
        """Return ``filled`` for every trial, (rows by tile, length)."""
        return self.filled.repeat_interleave(self.network.trials, dim=0)

    def spread(self, by_agent: Tensor) -> Tensor:
        """Repeat each agent's rows once for each of its tiles."""
        return by_agent.unflatten(0, (len(self.first), -1)).index_select(0, self._owners).flatten(0, 1)

    def collect(self, by_tile: Tensor) -> Tensor:
        """Return the sum over each agent's tiles."""
        values = by_tile.unflatten(0, (len(self), -1))
        sums = values.new_zeros(len(self.first), *values.shape[1:])
        return sums.index_add_(0, self._owners, values).flatten(0, 1)

    def locate(self, index: Tensor) -> tuple[Tensor, Tensor]:
        """Return the tile, and the place in it, of each agent's record positions, (rows, records)."""
        first = torch.as_tensor(self.first, device=index.device).repeat_interleave(self.network.trials)[:, None]
        tiles = (first + index // self.length).clamp_(max=len(self) - 1)  # a position in the padding may lie beyond
        return tiles, index % self.length

    def stream(self, purpose: str, seed: int | None) -> Stream:
        """Return a random stream with one slot for each row by tile."""
        trials = self.network.trials
        local_rows = range(self._slots.start * trials, self._slots.stop * trials)
        return Stream(purpose, seed, local_rows, self._total * trials)


def filled_places(network: Network, counts: np.ndarray, tiles: Tiles | None) -> np.ndarray:
    """Return a mask of shape (local agents or tiles, length) that is True for a record and False for padding."""
    if tiles:
        return tiles.filled.cpu().numpy()
    return np.arange(counts.max()) < counts[network.local][:, None]
