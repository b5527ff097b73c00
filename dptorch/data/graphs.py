"""The readers of communication graphs: GML, GraphML, edge lists and adjacency matrices."""

import io
import re
from pathlib import Path
from xml.etree.ElementTree import ParseError

import networkx as nx
import numpy as np

from dptorch._utils.limits import DEFAULT_LIMITS, Limits
from dptorch.data.text import decode, read_bytes
from dptorch.errors import InputError

_HEADER_WORD = re.compile(r"source|target|from|to|src|dst|start|end|(node|agent)[ _]?[12ab]|u|v", re.I)
_MATRIX_DELIMITER = re.compile(r"[,;\s]+")
_EDGE_DELIMITER = re.compile(r"[,;\t]")
_GRAPHML_PREAMBLE = 10_000  # characters within which the root element must open
_SMALLEST_MATRIX = 3  # two rows of two numbers are an edge list


def read_graph(path: str | Path, directed: bool = False, limits: Limits = DEFAULT_LIMITS) -> nx.Graph:
    """Return the graph in a file, without weights or repeated edges. ``directed`` applies to an edge list.

    The nodes are sorted if they are whole numbers, and otherwise keep the file's order.
    """
    text, _ = decode(read_bytes(path, limits, key="topology.path"), path)
    try:
        graph = _parse_graph(text, path, directed)
    except (nx.NetworkXError, ParseError) as error:
        raise InputError(f"{path} is not a valid graph file: {error}. Check topology.path.") from error
    limits.check("agents", len(graph))
    is_numbered = all(re.fullmatch(r"-?[0-9]+", str(node)) for node in graph)
    simple = nx.DiGraph() if graph.is_directed() else nx.Graph()
    simple.add_nodes_from(sorted(graph, key=int) if is_numbered else graph)
    simple.add_edges_from(graph.edges())
    return simple


def _parse_graph(text: str, path: str | Path, directed: bool) -> nx.Graph:
    """Return the graph in the format that the text shows."""
    if "<graphml" in text[:_GRAPHML_PREAMBLE]:
        without_declaration = re.sub(r"^\s*<\?xml.*?\?>", "", text)  # its encoding no longer applies
        return nx.read_graphml(io.StringIO(without_declaration))
    gml_opening = re.search(r"\bgraph\s*\[", text)
    if gml_opening:
        # Many published GML files repeat an edge without declaring a multigraph.
        declared = f"{text[: gml_opening.end()]} multigraph 1 {text[gml_opening.end() :]}"
        return nx.parse_gml(declared.splitlines(), label="id")
    matrix = _adjacency_matrix(text)
    if matrix is not None:
        is_symmetric = (matrix == matrix.T).all()
        return nx.from_numpy_array(matrix.T, create_using=nx.Graph if is_symmetric else nx.DiGraph)
    return _parse_edge_list(text, path, directed)


def _adjacency_matrix(text: str) -> np.ndarray | None:
    """Return the text as a square matrix, if it is one that is symmetric or has a zero diagonal.

    Row i marks the agents that send to agent i.
    """
    lines = [line.strip() for line in text.strip().splitlines()]
    if len(lines) < _SMALLEST_MATRIX or len(_MATRIX_DELIMITER.split(lines[0])) != len(lines):
        return None
    try:
        matrix = np.array([_MATRIX_DELIMITER.split(line) for line in lines], dtype=float)
    except ValueError:
        return None
    if (matrix == matrix.T).all() or not matrix.diagonal().any():
        return matrix
    return None


def _parse_edge_list(text: str, path: str | Path, directed: bool) -> nx.Graph:
    """Return the graph whose edges are the first two cells of each line, without comments and a header."""
    graph = nx.DiGraph() if directed else nx.Graph()
    for number, line in enumerate(text.splitlines(), 1):
        line = line.split("#")[0].strip()
        if not line.strip(",;") or line.startswith(("%", "sep=")):
            continue
        line = line.split("{")[0]  # NetworkX writes an edge's attributes in braces
        cells = _EDGE_DELIMITER.split(line) if _EDGE_DELIMITER.search(line) else line.split()
        ends = [cell.strip().strip('"') for cell in cells[:2]]
        if len(ends) < 2 or not all(ends):
            raise InputError(f"{path}, line {number}: an edge needs two nodes, but the line is {line[:40]!r}.")
        is_header = not len(graph) and all(map(_HEADER_WORD.fullmatch, ends))
        if not is_header:
            graph.add_edge(*ends)
    return graph
