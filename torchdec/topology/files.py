"""Graph files: GraphML, GML, Matrix Market and edge lists. Weights and other attributes are not read."""

import io
import re
import warnings
from pathlib import Path

import networkx as nx
from scipy import sparse
from scipy.io import mminfo, mmread

from torchdec.common import limits
from torchdec.common.text import decode, parsing, read_bytes, suffix
from torchdec.topology.edge_list import read_edge_list
from torchdec.topology.graph import Graph

_GML_START = re.compile(r"^[ \t]*graph\s*\[", re.MULTILINE | re.IGNORECASE)


def read_graph(path: Path, *, directed: bool = False) -> Graph:
    """The simple graph in a file, with nodes numbered in order of id.

    GraphML and GML say whether they are directed; `directed` says it for the other formats.
    """
    content = read_bytes(path)
    declared = re.match(rb"\s*<\?xml[^>]*encoding=[\"']((?!utf)[\w-]+)", content, re.IGNORECASE)
    # Latin-1 keeps distinct ids distinct, whatever their code page, and that is all that a graph needs.
    text = decode(content, path, declared[1].decode() if declared else "latin-1")
    start, ending = text.lstrip()[:20].lower(), suffix(path)
    if start.startswith("%%matrixmarket"):
        return _matrix_market(text.lstrip(), path, directed)
    if ending == ".graphml" or start.startswith(("<?xml", "<graphml", "<!--")):
        graph = _graphml(text.lstrip(), path)
    elif ending == ".gml" or _GML_START.search(text):
        graph = _gml(text, path)
    elif ending in (".json", ".dot", ".gv", ".net", ".adjlist") or start.startswith(
        ("{", "[{", "[[", "[\n", "*vertices")
    ):
        raise ValueError(f"{path} is in a format that is not read here: save it as GraphML or an edge list")
    else:
        graph = read_edge_list(text, path, directed)
    _check_size(graph.nodes, path)
    return graph


def _graphml(text: str, path: Path) -> Graph:
    with parsing(path, "GraphML"), warnings.catch_warnings(action="ignore"):  # they are about attributes
        return Graph.from_networkx(nx.parse_graphml(text, node_type=str.strip, force_multigraph=True))


def _gml(text: str, path: Path) -> Graph:
    # Real files repeat labels and leave parallel edges undeclared, so go by id and allow them.
    text = _GML_START.sub(r"\g<0> multigraph 1 ", text, count=1)
    with parsing(path, "GML"):
        return Graph.from_networkx(nx.parse_gml(text, label="id"))


def _matrix_market(text: str, path: Path, directed: bool) -> Graph:
    """An entry in row i and column j is a link from i to j."""
    content = text.encode() + b"\n"
    with parsing(path, "Matrix Market"):
        rows, columns, entries, *_ = mminfo(io.BytesIO(content))
    if rows != columns:
        raise ValueError(f"{path} holds a {rows} × {columns} matrix: a graph needs a square one")
    _check_size(rows, path)
    if entries > 2 * len(content):
        raise ValueError(f"{path} announces {entries:,} entries and is too short for them: copy it again")
    with parsing(path, "Matrix Market"):
        senders, receivers = sparse.coo_array(mmread(io.BytesIO(content))).nonzero()
    return Graph.from_edges(rows, senders, receivers, directed=directed, ids=range(1, rows + 1))


def _check_size(nodes: int, path: Path) -> None:
    limits.at_most(limits.NODES, nodes, f"{path} has {{}} nodes", "use a part of the graph")
