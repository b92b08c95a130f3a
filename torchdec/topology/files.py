"""Graph files: which format each is in. Weights and other attributes are not read."""

import io
import re
import warnings
from dataclasses import replace
from pathlib import Path

import networkx as nx
import numpy as np
from scipy import sparse
from scipy.io import mminfo, mmread

from torchdec.common import limits
from torchdec.common.archives import read_content, zip_format
from torchdec.common.json_values import is_json, parse_json
from torchdec.common.text import decode, legacy_code_page, parsing, suffix
from torchdec.common.workbook import read_sheet
from torchdec.topology.edge_list import read_edge_list, read_rows
from torchdec.topology.graph import Graph
from torchdec.topology.node_link import read_json_graph

_GML_START = re.compile(r"^[ \t]*graph\s*\[", re.MULTILINE | re.IGNORECASE)
_DOT_START = re.compile(r"^\s*(strict\s+)?(di)?graph\b[^\n{]*\s*\{")


def read_graph(path: Path, *, directed: bool = False) -> Graph:
    """The simple graph in a file, with nodes numbered in order of id.

    GraphML, GML and node-link JSON say whether they are directed; `directed` says it for the other formats.
    """
    content, path, notes = read_content(path)
    graph = _read(content, path, directed, notes)
    _check_size(graph.nodes, path)
    return replace(graph, notes=tuple(notes))


def _read(content: bytes, path: Path, directed: bool, notes: list[str]) -> Graph:
    if zip_format(content, path) == "xlsx":
        records, said = read_sheet(content, path)
        notes += said
        margin = min(next(i for i, cell in enumerate(cells) if cell) for _, cells in records)
        return read_rows([(line, cells[margin:]) for line, cells in records], path, directed, notes)
    if content.startswith(b"\x93NUMPY"):
        with parsing(path, "a matrix of numbers; arrays of objects are never unpickled"):
            rows = [list(map(str, row)) for row in np.load(io.BytesIO(content), allow_pickle=False).tolist()]
        return read_json_graph(rows, path, directed, notes)
    declared = re.match(rb"\s*<\?xml[^>]*encoding=[\"']((?!utf)[\w-]+)", content, re.IGNORECASE)
    # Failing all else, Latin-1 keeps distinct ids distinct, whatever their code page.
    text = decode(content, path, declared[1].decode() if declared else legacy_code_page(content) or "latin-1")
    start, ending = text.lstrip()[:20].lower(), suffix(path)
    if start.startswith("%%matrixmarket"):
        return _matrix_market(text.lstrip(), path, directed)
    if ending == ".graphml" or start.startswith(("<?xml", "<graphml", "<!--")):
        return _graphml(text.lstrip(), path)
    if ending in (".dot", ".gv", ".net") or start.startswith("*vertices") or _DOT_START.match(text):
        raise ValueError(
            f"{path} is DOT or Pajek, which is not read here: save it as GraphML or an edge list"
        )
    if ending == ".gml" or _GML_START.search(text):
        return _gml(text, path)
    if ending == ".json" or is_json(text):
        return read_json_graph(parse_json(text, path), path, directed, notes)
    return read_edge_list(text, path, directed, notes)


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
