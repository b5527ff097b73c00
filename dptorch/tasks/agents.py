"""How many agents the settings imply, which records each of them holds, and the graph that joins them."""

import glob
import os
import re
from collections.abc import Sequence
from itertools import count, takewhile
from typing import Any

import networkx as nx
import numpy as np

from dptorch.comm.graphs import named_graph
from dptorch.comm.topology import Topology
from dptorch.config.keys import Config
from dptorch.data.graphs import read_graph
from dptorch.data.traces import read_trace
from dptorch.errors import InputError

DEFAULT_AGENTS = 5
_AGENT_PLACEHOLDER = re.compile(r"\{agent(:0?\d*d?)?\}")  # such as {agent} or {agent:02d}


def site_inputs(config: Config, agents: int | None) -> Sequence[Any] | None:
    """Return each agent's own file, frame or records, or None if one input is to be split among them all."""
    if config.objects.by_agent is not None:
        return config.objects.by_agent
    path = os.path.expanduser(config.data.path or "")
    if config.data.name != "file" or os.path.exists(path):
        return None
    placeholder = _AGENT_PLACEHOLDER.search(path)
    if placeholder:
        return _numbered_files(path, placeholder[0], agents)
    if re.search(r"[*?]", path):
        return _matching_files(path)
    return None


def _numbered_files(pattern: str, placeholder: str, agents: int | None) -> list[str]:
    """Fill in the agents' numbers. They count from 0, or from 1 if one process sees that there is no file 0."""

    def file_of(number: int) -> str:
        return pattern.replace(placeholder, placeholder.format(agent=number))

    sees_every_file = int(os.environ.get("WORLD_SIZE", 1)) == 1
    if agents is None and not sees_every_file:
        raise InputError("With one file for each site, every rank must know the number of sites. Set agents.")
    counts_from_one = sees_every_file and not os.path.exists(file_of(0)) and os.path.exists(file_of(1))
    first = 1 if counts_from_one else 0
    if agents is None:
        existing = list(takewhile(os.path.exists, map(file_of, count(first))))
        agents = len(existing) or 1  # with none, the reader reports the first file as missing
    return [file_of(first + agent) for agent in range(agents)]


def _matching_files(pattern: str) -> list[str]:
    files = sorted(glob.glob(pattern), key=_natural_order)
    if not files:
        raise InputError(f"No file matches {pattern}. Check data.path.")
    return files


def _natural_order(name: str) -> list[int | str]:
    """Return a sort key under which site_2 comes before site_10."""
    return [int(part) if part.isdigit() else part for part in re.split(r"(\d+)", name)]


def settle_agents(counts: dict[str, int | None]) -> int | None:
    """Return the number of agents on which all the named sources agree, or None if none of them fixes it."""
    fixed = {source: number for source, number in counts.items() if number is not None}
    if len(set(fixed.values())) > 1:
        sources = ", ".join(f"{source} gives {number}" for source, number in fixed.items())
        raise InputError(f"The number of agents is unclear: {sources}. Make them equal, or leave agents out.")
    return next(iter(fixed.values()), None)


def own_graph(config: Config) -> nx.Graph | Topology | None:
    """Return the graph that the user gave as an object or a file, or None if the settings only name a kind of graph."""
    settings = config.topology
    if config.objects.graph is not None:
        return config.objects.graph
    if (settings.name == "file") != (settings.path is not None):
        raise InputError("topology=file and topology.path go together. Give both, or neither.")
    if settings.schedule == "trace":
        return _union_of(read_trace(settings.path, config.limits))
    if settings.path is None:
        return None
    return read_graph(settings.path, settings.directed, config.limits)


def _union_of(trace: Sequence[Any]) -> nx.Graph:
    """Return the graph of every link that a time-varying graph ever has."""
    links = [link for links_of_a_round in trace for link in links_of_a_round]
    graph = nx.empty_graph(max(map(max, links)) + 1)
    graph.add_edges_from(links)
    return graph


def count_nodes(graph: nx.Graph | Topology | None) -> int | None:
    """Return the number of agents that a user's graph fixes."""
    if graph is None:
        return None
    return graph.agents if isinstance(graph, Topology) else len(graph)


def build_topology(config: Config, agents: int, graph: nx.Graph | Topology | None) -> Topology:
    """Return the user's ``graph``, or else the named one on this many agents, with its mixing weights."""
    settings = config.topology
    if settings.schedule != "fixed" and (settings.weights or settings.directed):
        raise InputError("A time-varying graph has undirected links and weights of its own. Give it no others.")
    if isinstance(graph, Topology):
        return graph
    if graph is None:
        graph = named_graph(
            settings.name,
            agents,
            degree=settings.degree,
            probability=settings.probability,
            seed=config.public_seed,
            limits=config.limits,
        )
    return Topology(graph, _mixing_weights(config))


def _mixing_weights(config: Config) -> np.ndarray | None:
    if not config.topology.weights:
        return None
    from dptorch.data.tables import read_matrix  # the readers are slow to import

    return read_matrix(config.topology.weights, config.limits, "topology.weights")


def grouping_of_units(config: Config, agents: int) -> str:
    """Return what makes a set of records one person's or one agent's, as far as the settings tell.

    Two runs protect the same units, so that their ε compose, only if this text is the same for both.
    """
    data = config.data
    if config.privacy.unit == "record":
        return ""
    if config.privacy.unit == "person":
        return f"data.id={data.id}" if data.id else "the ids that come with the data"
    if site_inputs(config, agents):
        return f"the own data of {agents} sites"
    if data.partition_column:
        return f"data.partition_column={data.partition_column}"
    if config.objects.owners is not None:
        return f"the {agents} owners that come with the data"
    is_seeded_in_secret = config.seed is not None and config.data_seed is None
    split = "the run's seed" if is_seeded_in_secret else f"data_seed={config.public_seed}"
    partition = f"dirichlet, data.alpha={data.alpha}" if data.partition == "dirichlet" else data.partition
    fraction = 0.0 if data.test_path or config.objects.test_records is not None else data.test_fraction
    return f"agents={agents} with data.partition={partition}, data.test_fraction={fraction} and {split}"
