"""Named graphs."""

import math

import networkx as nx

from dptorch._utils.limits import DEFAULT_LIMITS, Limits
from dptorch.errors import InputError, require_choice, require_count

GRAPHS = ("ring", "path", "grid", "star", "complete", "regular", "erdos_renyi", "chord_ring", "directed_ring")


def named_graph(
    name: str,
    agents: int,
    *,
    degree: int = 4,
    probability: float | None = None,
    seed: int = 0,
    limits: Limits = DEFAULT_LIMITS,
) -> nx.Graph:
    """One of ``GRAPHS`` on nodes 0 … agents − 1. ``seed`` draws the random ones."""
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
        width = math.ceil(math.sqrt(agents))
        grid = nx.convert_node_labels_to_integers(nx.grid_2d_graph(width, width))
        grid.remove_nodes_from(range(agents, width * width))
        return grid
    if name == "regular":
        if not 0 < degree < agents or degree * agents % 2:
            raise InputError(
                f"No {degree}-regular graph has {agents} nodes. Choose a topology.degree below the number "
                "of agents, with degree × agents even."
            )
        limits.check("edges", agents * degree // 2)
        graph = nx.empty_graph(agents)
        graph.add_edges_from(nx.random_regular_graph(degree, agents, seed=seed).edges)
        return graph
    if name == "erdos_renyi":
        chance = min(1.0, 3 * math.log(agents) / agents) if probability is None else probability
        limits.check("edges", int(chance * agents * (agents - 1) / 2))
        return nx.fast_gnp_random_graph(agents, chance, seed=seed)
    ring = nx.cycle_graph(agents, nx.DiGraph if name == "directed_ring" else nx.Graph)
    if name == "chord_ring" and agents > 3:
        ring.add_edge(0, 2)
    return ring
