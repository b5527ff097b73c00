"""Very unequal agents keep their records in tiles of one length, so that none is padded to the largest."""

import math

import numpy as np
import torch
from torch import Tensor

from dptorch._utils.random_streams import Stream
from dptorch.comm.network import Network

_MOST_PADDING, _FREE_ROWS = 1.5, 1000
_TILES_IN_A_MEAN_AGENT = 4  # so padding adds at most a quarter


def pays_to_tile(counts: np.ndarray) -> bool:
    return bool(len(counts) * counts.max() > _MOST_PADDING * counts.sum() + _FREE_ROWS)


class Tiles:
    """Each agent has as many consecutive tiles as its records fill, and at least one.

    A tensor by tile has a row for each local tile and trial, as one by agent has for each local agent and trial.
    """

    def __init__(self, network: Network, counts: np.ndarray) -> None:
        self.network, self.length = network, math.ceil(counts.mean() / _TILES_IN_A_MEAN_AGENT)
        each = np.maximum(-(-counts // self.length), 1)
        bounds = np.concatenate([[0], each.cumsum()])
        self._slots, self._total = range(bounds[network.local.start], bounds[network.local.stop]), int(bounds[-1])
        self.first = bounds[network.local] - self._slots.start
        owners = np.repeat(np.arange(len(network.local)), each[network.local])
        self._owners = torch.as_tensor(owners, device=network.device)
        filled = counts[network.local][owners] - (np.arange(len(owners)) - self.first[owners]) * self.length
        self.filled = (
            torch.arange(self.length, device=network.device) < torch.as_tensor(filled).to(self._owners)[:, None]
        )

    def __len__(self) -> int:
        return len(self._slots)

    def present(self) -> Tensor:
        """(rows by tile, length): True for a record, and False for padding."""
        return self.filled.repeat_interleave(self.network.trials, dim=0)

    def spread(self, by_agent: Tensor) -> Tensor:
        """Each agent's rows, once for each of its tiles."""
        return by_agent.unflatten(0, (len(self.first), -1)).index_select(0, self._owners).flatten(0, 1)

    def collect(self, by_tile: Tensor) -> Tensor:
        """The sum over each agent's tiles."""
        values = by_tile.unflatten(0, (len(self), -1))
        return values.new_zeros(len(self.first), *values.shape[1:]).index_add_(0, self._owners, values).flatten(0, 1)

    def locate(self, index: Tensor) -> tuple[Tensor, Tensor]:
        """The tile and the place of each agent's record positions, (rows, records)."""
        first = torch.as_tensor(self.first, device=index.device).repeat_interleave(self.network.trials)[:, None]
        return (first + index // self.length).clamp_(max=len(self) - 1), index % self.length

    def stream(self, purpose: str, seed: int | None) -> Stream:
        """A random stream with one slot for each row by tile."""
        trials = self.network.trials
        return Stream(purpose, seed, range(self._slots.start * trials, self._slots.stop * trials), self._total * trials)
