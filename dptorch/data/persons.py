"""The persons behind the agents' records, laid out as the records are, for user-level DP."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from dptorch._utils.digests import array_digest
from dptorch.comm.network import Network
from dptorch.data.person_ids import person_weights
from dptorch.data.ragged_batches import Tiles, filled_places


class _Layout(NamedTuple):
    """Each record's weight, and the place of its person in a flattened mask of persons. Both are (rows, length)."""

    weights: Tensor
    places: Tensor


class Persons:
    """Which person each local record belongs to. Each agent counts its own persons from 0, in the order of their ids.

    Args:
        network: The agents' network.
        persons: The person of each local record, for one agent after the other, in the order in which it holds them.
        counts: The public number of persons of every agent in the network.
        record_counts: The numbers of records by which the blocks are laid out. They are not public.
        tiles: The ragged batches, if the records are held in them.
        hides_records: Whether the ranks have kept their numbers of records to themselves.
    """

    def __init__(
        self,
        network: Network,
        persons: np.ndarray,
        counts: np.ndarray,
        record_counts: np.ndarray,
        tiles: Tiles | None,
        hides_records: bool,
    ) -> None:
        self.network = network
        self.counts = counts
        self.hides_records = hides_records
        self._record_counts = record_counts
        self._tiles = tiles
        self._agents = np.repeat(np.arange(len(network.local)), record_counts[network.local])

        # Persons are ranked by agent and then by id, and each agent's first rank is subtracted.
        _, ranks = np.unique(self._agents * (persons.max(initial=0) + 1) + persons, return_inverse=True)
        own_counts = counts[network.local]
        self._numbers = ranks - (own_counts.cumsum() - own_counts)[self._agents]
        self._weights = person_weights(ranks)
        self._layouts: dict[bool, _Layout] = {}

    @property
    def digest(self) -> str:
        """A hash that recognises which records belong together. It is as secret as they are."""
        return array_digest(self._numbers, self.counts)

    @property
    def most_records(self) -> int:
        """The largest number of records of a local person."""
        return round(1 / self._weights.min(initial=1))

    def weights(self, sampled: Tensor | None, by_tile: bool) -> Tensor:
        """Return 1/m for each of the m records of a sampled person, and 0 for the other records and for padding.

        Args:
            sampled: A mask of persons, (rows, the largest count), or None for all of them.
            by_tile: Whether the result has a row for each tile, and not for each agent.
        """
        if by_tile not in self._layouts:
            self._layouts[by_tile] = self._lay_out(self._tiles if by_tile else None)
        layout = self._layouts[by_tile]
        if sampled is None:
            return layout.weights
        return layout.weights * sampled.take(layout.places)

    def _lay_out(self, tiles: Tiles | None) -> _Layout:
        network = self.network
        filled = filled_places(network, self._record_counts, tiles)

        def for_each_trial(by_record: np.ndarray) -> Tensor:
            blocks = np.zeros(filled.shape, by_record.dtype)
            blocks[filled] = by_record
            return torch.as_tensor(blocks, device=network.device).repeat_interleave(network.trials, dim=0)

        trials = torch.arange(network.trials, device=network.device).repeat(len(filled))[:, None]
        rows = for_each_trial(self._agents) * network.trials + trials
        return _Layout(for_each_trial(self._weights), rows * int(self.counts.max()) + for_each_trial(self._numbers))


def count_persons(persons: np.ndarray, owners: np.ndarray, agents: int) -> np.ndarray:
    """Return each agent's number of persons, where every person has one agent."""
    _, first_records = np.unique(persons, return_index=True)
    return np.bincount(owners[first_records], minlength=agents)
