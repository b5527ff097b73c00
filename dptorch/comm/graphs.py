"""The graphs that a user can ask for by name."""

import math

import networkx as nx

from dptorch._utils.limits import DEFAULT_LIMITS, Limits
from dptorch.errors import InputError, require_choice, require_count

GRAPHS = ("ring", "path", "grid", "star", "complete", "regular", "erdos_renyi", "chord_ring", "directed_ring")

_CONNECTIVITY_MARGIN = 3  # the default edge probability is so many times ln(n)/n, the threshold of connectivity


def named_graph(
    name: str,
    agents: int,
    *,
    degree: int = 4,
    probability: float | None = None,
    seed: int = 0,
    limits: Limits = DEFAULT_LIMITS,
) -> nx.Graph:
    """Return one of ``GRAPHS``, on the nodes 0 … agents − 1.

    Args:
        name: Which graph. ``chord_ring`` is a ring with one more edge, between agents 0 and 2.
        agents: The number of nodes.
        degree: The degree of a ``regular`` graph.
        probability: The edge probability of an ``erdos_renyi`` graph.
        seed: The seed of those two, which are random.
        limits: The most agents and edges that the graph may have.
    """
    require_choice("topology", name, GRAPHS)
    require_count(agents=agents)
    limits.check("agents", agents)
    if name == "path" or agents == 1:
        return nx.path_graph(agents)
    if name == "star":
        return nx.star_graph(agents - 1)
    if name == "complete":
        limits.check("edges", agents * (agents - 1) // 2)
        return nx.complete_graph(agents)
    if name == "grid":
        return _grid(agents)
    if name == "regular":
        return _random_regular(agents, degree, seed, limits)
    if name == "erdos_renyi":
        return _erdos_renyi(agents, probability, seed, limits)
    if name == "directed_ring":
        return nx.cycle_graph(agents, nx.DiGraph)
    ring = nx.cycle_graph(agents)
    if name == "chord_ring" and agents > 3:
        ring.add_edge(0, 2)
    return ring


def _grid(agents: int) -> nx.Graph:
    """Return the smallest square grid that holds the agents, filled row by row."""
    width = math.ceil(math.sqrt(agents))
    grid = nx.convert_node_labels_to_integers(nx.grid_2d_graph(width, width))
    grid.remove_nodes_from(range(agents, width * width))
    return grid


def _random_regular(agents: int, degree: int, seed: int, limits: Limits) -> nx.Graph:
    if not 0 < degree < agents or degree * agents % 2:
        raise InputError(
            f"No {degree}-regular graph has {agents} nodes. Choose a topology.degree below the number "
            "of agents, with degree × agents even."
        )
    limits.check("edges", agents * degree // 2)
    graph = nx.empty_graph(agents)  # agents are numbered in the order of the nodes, so fix that order first
    graph.add_edges_from(nx.random_regular_graph(degree, agents, seed=seed).edges)
    return graph


def _erdos_renyi(agents: int, probability: float | None, seed: int, limits: Limits) -> nx.Graph:
    if probability is None:
        probability = min(1.0, _CONNECTIVITY_MARGIN * math.log(agents) / agents)
    limits.check("edges", int(probability * agents * (agents - 1) / 2))
    return nx.fast_gnp_random_graph(agents, probability, seed=seed)
