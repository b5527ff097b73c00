"""Graph files."""

import io
import re
from pathlib import Path
from xml.etree.ElementTree import ParseError

import networkx as nx
import numpy as np

from dptorch._utils.limits import DEFAULT_LIMITS, Limits
from dptorch.data.text import decode, read_bytes
from dptorch.errors import InputError

_HEADER_WORDS = re.compile(r"source|target|from|to|src|dst|start|end|(node|agent)[ _]?[12ab]|u|v", re.I)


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
