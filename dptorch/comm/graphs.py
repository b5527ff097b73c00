"""Named graphs and graph files."""

import io
import math
import re
from pathlib import Path
from xml.etree.ElementTree import ParseError

import networkx as nx
import numpy as np

from dptorch.data.limits import DEFAULT_LIMITS, Limits
from dptorch.data.text import decode, read_bytes
from dptorch.errors import InputError, require_choice, require_count

GRAPHS = ("ring", "path", "grid", "star", "complete", "regular", "erdos_renyi", "chord_ring", "directed_ring")
_HEADER_WORDS = re.compile(r"source|target|from|to|src|dst|start|end|(node|agent)[ _]?[12ab]|u|v", re.I)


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


def read_graph(path: str | Path, directed: bool = False, limits: Limits = DEFAULT_LIMITS) -> nx.Graph:
    """GML, GraphML, an edge list or an adjacency matrix. Whole-number nodes are sorted; others keep their order."""
    content = read_bytes(path, limits, key="topology.path")
    text, _ = decode(content, path)
    try:
        if "<graphml" in text[:10_000]:
            graph = nx.read_graphml(io.StringIO(re.sub(r"^\s*<\?xml.*?\?>", "", text)))
        elif opening := re.search(r"\bgraph\s*\[", text):
            # Many published GML files repeat an edge without declaring a multigraph.
            declared = f"{text[: opening.end()]} multigraph 1 {text[opening.end() :]}"
            graph = nx.parse_gml(declared.splitlines(), label="id")
        else:
            graph = _edge_list(text, path, directed)
    except (nx.NetworkXError, ParseError) as error:
        raise InputError(f"{path} is not a valid graph file: {error}. Check topology.path.") from error
    limits.check("agents", len(graph))
    numbered = all(re.fullmatch(r"-?[0-9]+", str(node)) for node in graph)
    simple = nx.DiGraph() if graph.is_directed() else nx.Graph()
    simple.add_nodes_from(sorted(graph, key=int) if numbered else graph)
    simple.add_edges_from(graph.edges())
    return simple


def _adjacency_matrix(text: str) -> np.ndarray | None:
    """A square table of numbers that is symmetric or has a zero diagonal. Row i marks those who send to i."""
    lines = text.strip().splitlines()
    if len(lines) < 3 or len(re.split(r"[,;\s]+", lines[0].strip())) != len(lines):
        return None
    try:
        matrix = np.array([re.split(r"[,;\s]+", line.strip()) for line in lines], dtype=float)
    except ValueError:
        return None
    return matrix if (matrix == matrix.T).all() or not matrix.diagonal().any() else None


def _edge_list(text: str, path: str | Path, directed: bool) -> nx.Graph:
    if (matrix := _adjacency_matrix(text)) is not None:
        return nx.from_numpy_array(matrix.T, create_using=nx.Graph if (matrix == matrix.T).all() else nx.DiGraph)
    graph = nx.DiGraph() if directed else nx.Graph()
    for number, line in enumerate(text.splitlines(), 1):
        line = line.split("#")[0].strip()
        if not line.strip(",;") or line.startswith(("%", "sep=")):
            continue
        line = line.split("{")[0]  # networkx writes edge attributes in braces
        cells = re.split(r"[,;\t]", line) if re.search(r"[,;\t]", line) else line.split()
        ends = [cell.strip().strip('"') for cell in cells[:2]]
        if len(ends) < 2 or not all(ends):
            raise InputError(f"{path}, line {number}: an edge needs two nodes, but the line is {line[:40]!r}.")
        if len(graph) or not all(_HEADER_WORDS.fullmatch(end) for end in ends):
            graph.add_edge(*ends)
    return graph
