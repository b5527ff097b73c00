"""Time-varying graphs: traces, random matchings and the one-peer exponential graph."""

import math
from functools import cached_property

import networkx as nx
import numpy as np

from dptorch.comm.faults import Edges
from dptorch.errors import InputError


class EdgeList:
    """The directed edges of a fixed graph, from which a time-varying graph picks some in each round.

    A *link* is an edge whose direction is ignored, so i → j and j → i share one. ``link_of`` gives each edge's link.
    """

    def __init__(self, senders: np.ndarray, recipients: np.ndarray, agents: int) -> None:
        self.senders = senders
        self.recipients = recipients
        self.agents = agents
        self._link_codes, self.link_of = np.unique(self._link_code(senders, recipients), return_inverse=True)

    def _link_code(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """Return one number for each pair of agents, which is the same in both directions."""
        return np.minimum(first, second) * self.agents + np.maximum(first, second)

    @cached_property
    def links(self) -> tuple[np.ndarray, np.ndarray]:
        """Each link's lower-numbered end, and its higher-numbered end."""
        return np.divmod(self._link_codes, self.agents)

    def among(self, edges: Edges) -> np.ndarray:
        """Return whether each edge's link is among the ``edges`` that a trace lists. Self-loops there are ignored."""
        first, second = np.array(list(edges), dtype=np.int64).reshape(-1, 2).T
        listed_codes = self._link_code(first, second)
        is_in_graph = np.isin(listed_codes, self._link_codes) & (np.maximum(first, second) < self.agents)
        is_unknown = (first != second) & ~is_in_graph
        if is_unknown.any():
            edge = f"{first[is_unknown][0]}-{second[is_unknown][0]}"
            raise InputError(f"The trace has the edge {edge}, and the graph has not.")
        return np.isin(self._link_codes, listed_codes)[self.link_of]

    def matching(self, order: np.ndarray) -> np.ndarray:
        """Return which edges are in the greedy matching, as (edges, trials).

        That matching takes the links by increasing ``order``, which is (links, trials), and keeps each whose ends are
        still free. To avoid a loop over links, each pass here keeps every link that comes before all that touch it.
        """
        trials = order.shape[1]
        # The trials are treated as one graph, in which each agent has a node for each trial.
        low, high = ((ends[:, None] * trials + np.arange(trials)).ravel() for ends in self.links)
        turns = order.ravel().argsort(kind="stable").argsort()
        is_kept = np.zeros(order.size, dtype=bool)
        is_matched = np.zeros(self.agents * trials, dtype=bool)
        open_links = np.arange(order.size)
        while len(open_links):
            open_turns = turns[open_links]
            first_turn = np.full(len(is_matched), order.size)
            for ends in (low, high):
                np.minimum.at(first_turn, ends[open_links], open_turns)
            is_first = (first_turn[low[open_links]] == open_turns) & (first_turn[high[open_links]] == open_turns)
            chosen = open_links[is_first]
            is_kept[chosen] = True
            is_matched[low[chosen]] = True
            is_matched[high[chosen]] = True
            open_links = open_links[~(is_matched[low[open_links]] | is_matched[high[open_links]])]
        return is_kept.reshape(order.shape)[self.link_of]

    def one_peer(self, round_: int) -> np.ndarray:
        """Return which edges the one-peer graph uses in a round. Agent i sends to i + 1, then i + 2, i + 4, ..."""
        offsets = _exponential_offsets(self.agents)
        return (self.recipients - self.senders) % self.agents == offsets[(round_ - 1) % len(offsets)]

    def metropolis(self, used: np.ndarray) -> np.ndarray:
        """Return the Metropolis weights of the graph of the ``used`` edges. Both are (edges, trials)."""
        degrees = np.zeros((self.agents, used.shape[1]))
        np.add.at(degrees, self.recipients, used.astype(float))
        return used / (1 + np.maximum(degrees[self.senders], degrees[self.recipients]))


def exponential_graph(agents: int) -> nx.Graph:
    """Return the graph of all the links that ``one_peer`` uses.

    See Ying and others, "Exponential Graph is Provably Efficient for Decentralized Deep Training" (2021).
    """
    return nx.circulant_graph(agents, _exponential_offsets(agents))


def _exponential_offsets(agents: int) -> list[int]:
    """Return the powers of two below the number of agents, and at least the first."""
    count = max(math.ceil(math.log2(agents)), 1)
    return [2**power for power in range(count)]
