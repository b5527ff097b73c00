"""How many agents a config implies, which files they hold, and the graph that joins them."""

import glob
import os
import re
from itertools import count, takewhile

import networkx as nx
import numpy as np

from dptorch.comm.graphs import named_graph
from dptorch.comm.topology import Topology
from dptorch.config.keys import Config
from dptorch.data.graphs import read_graph
from dptorch.data.traces import read_trace
from dptorch.errors import InputError

DEFAULT_AGENTS = 5


def site_files(config: Config, agents: int | None) -> list[str] | None:
    """One path for each agent, if data.path is a pattern. ``{agent}`` counts from 0, or from 1 if need be."""
    path = os.path.expanduser(config.data.path or "")
    if config.data.name != "file" or os.path.exists(path):
        return None
    if placeholder := re.search(r"\{agent(:0?\d*d?)?\}", path):

        def named(number: int) -> str:
            return path.replace(placeholder[0], placeholder[0].format(agent=number))

        alone = int(os.environ.get("WORLD_SIZE", 1)) == 1  # a rank cannot see the other sites' files
        first = int(alone and not os.path.exists(named(0)) and os.path.exists(named(1)))
        if agents is None and not alone:
            raise InputError("With one file for each site, every rank must know the number of sites. Set agents.")
        agents = agents or len(list(takewhile(os.path.exists, map(named, count(first))))) or 1
        return [named(first + agent) for agent in range(agents)]
    if not re.search(r"[*?]", path):
        return None
    files = sorted(glob.glob(path), key=lambda f: [int(p) if p.isdigit() else p for p in re.split(r"(\d+)", f)])
    if not files:
        raise InputError(f"No file matches {path}. Check data.path.")
    return files


def settle_agents(counts: dict[str, int | None]) -> int | None:
    """The number of agents, from every source that fixes it."""
    fixed = {source: number for source, number in counts.items() if number is not None}
    if len(set(fixed.values())) > 1:
        sources = ", ".join(f"{source} gives {number}" for source, number in fixed.items())
        raise InputError(f"The number of agents is unclear: {sources}. Make them equal, or leave agents out.")
    return next(iter(fixed.values()), None)


def graph_from_file(config: Config) -> nx.Graph | None:
    settings = config.topology
    if (settings.name == "file") != (settings.path is not None):
        raise InputError("topology=file and topology.path go together. Give both, or neither.")
    if settings.schedule == "trace":
        links = [link for links in read_trace(settings.path, config.limits) for link in links]
        graph = nx.empty_graph(max(map(max, links)) + 1)
        graph.add_edges_from(links)
        return graph
    return None if settings.path is None else read_graph(settings.path, settings.directed, config.limits)


def build_topology(config: Config, agents: int, graph: nx.Graph | None) -> Topology:
    settings, weights = config.topology, None
    if settings.schedule != "fixed" and (settings.weights or settings.directed):
        raise InputError("A changing graph has undirected links and weights of its own. Give it no others.")
    if graph is None:
        graph = named_graph(
            settings.name,
            agents,
            degree=settings.degree,
            probability=settings.probability,
            seed=config.public_seed,
            limits=config.limits,
        )
    if settings.weights:
        from dptorch.data.tables.cells.numbers import read_numbers
        from dptorch.data.tables.readers import read_table

        table = read_table(settings.weights, limits=config.limits, key="topology.weights")
        weights = np.column_stack([read_numbers(table, column) for column in range(len(table.names))])
    return Topology(graph, weights)
