"""Graphs that change from round to round."""

import math
from functools import cached_property

import networkx as nx
import numpy as np

from dptorch.comm.faults import Edges
from dptorch.errors import InputError


class EdgeList:
    """Directed edges, and the links that they form when direction is ignored."""

    def __init__(self, senders: np.ndarray, recipients: np.ndarray, agents: int) -> None:
        self.senders, self.recipients, self.agents = senders, recipients, agents
        self._codes, self.link_of = np.unique(self._code(senders, recipients), return_inverse=True)

    def _code(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return np.minimum(first, second) * self.agents + np.maximum(first, second)

    @cached_property
    def links(self) -> tuple[np.ndarray, np.ndarray]:
        """Each link's lower and higher end."""
        return np.divmod(self._codes, self.agents)

    def among(self, edges: Edges) -> np.ndarray:
        """True for each edge whose link is listed."""
        first, second = np.array(list(edges), dtype=np.int64).reshape(-1, 2).T
        codes = self._code(first, second)
        if (
            strange := (first != second) & (~np.isin(codes, self._codes) | (np.maximum(first, second) >= self.agents))
        ).any():
            raise InputError(f"The trace has the edge {first[strange][0]}-{second[strange][0]}, and the graph has not.")
        return np.isin(self._codes, codes)[self.link_of]

    def matching(self, order: np.ndarray) -> np.ndarray:
        """Take the links by ``order``, (links, trials), and keep each whose ends are free. That keeps every link which
        comes before all that touch it, again and again. Returns (edges, trials)."""
        trials = order.shape[1]
        low, high = ((ends[:, None] * trials + np.arange(trials)).ravel() for ends in self.links)
        places, kept = order.ravel().argsort(kind="stable").argsort(), np.zeros(order.size, dtype=bool)
        is_taken, left = np.zeros(self.agents * trials, dtype=bool), np.arange(order.size)
        while len(left):
            first = np.full(len(is_taken), order.size)
            for ends in (low, high):
                np.minimum.at(first, ends[left], places[left])
            chosen = left[(first[low[left]] == places[left]) & (first[high[left]] == places[left])]
            kept[chosen] = is_taken[low[chosen]] = is_taken[high[chosen]] = True
            left = left[~(is_taken[low[left]] | is_taken[high[left]])]
        return kept.reshape(order.shape)[self.link_of]

    def one_peer(self, round_: int) -> np.ndarray:
        hops = _hops(self.agents)
        return (self.recipients - self.senders) % self.agents == hops[(round_ - 1) % len(hops)]

    def metropolis(self, used: np.ndarray) -> np.ndarray:
        """The weights of the graph of the ``used`` edges, (edges, trials)."""
        degrees = np.zeros((self.agents, used.shape[1]))
        np.add.at(degrees, self.recipients, used.astype(float))
        return used / (1 + np.maximum(degrees[self.senders], degrees[self.recipients]))


def _hops(agents: int) -> list[int]:
    return [2**power for power in range(max(math.ceil(math.log2(agents)), 1))]


def exponential_graph(agents: int) -> nx.Graph:
    """All the links that ``one_peer`` uses."""
    return nx.circulant_graph(agents, _hops(agents))
