"""Graphs in JSON: nodes and links as networkx and d3 write them, neighbours by node, or rows."""

from pathlib import Path
from typing import Any

from torchdec.common.delimited import cell_text
from torchdec.common.text import excerpt
from torchdec.topology.edge_list import read_rows
from torchdec.topology.graph import Graph
from torchdec.topology.ids import Id, graph_of, node_id


def read_json_graph(value: Any, path: Path, directed: bool, notes: list[str]) -> Graph:
    if isinstance(value, list) and value and all(isinstance(row, list) and row for row in value):
        rows = [[cell_text(cell) for cell in row] for row in value]
        return read_rows([r for r in enumerate(rows, 1) if any(map(str.strip, r[1]))], path, directed, notes)
    value = {"links": value} if isinstance(value, list) else value if isinstance(value, dict) else {}
    links, nodes = value.get("links", value.get("edges")), value.get("nodes", [])
    if isinstance(links, list) and isinstance(nodes, list):
        stated = value.get("directed")
        return _node_link(nodes, links, path, stated if isinstance(stated, bool) else directed)
    if value and "nodes" not in value and all(map(_is_list_of_ids, value.values())):
        ends = [_id(end) for node, others in value.items() for other in others for end in (node, other)]
        if set(ends[1::2]) & set(ids := list(map(_id, value))):
            return graph_of(ends, directed, ids)
    raise ValueError(f'{path} is JSON without a list of "links" or "edges": save it as node-link JSON')


def _node_link(nodes: list[Any], links: list[Any], path: Path, directed: bool) -> Graph:
    ids = [_id(n.get("id", n.get("name", i)) if isinstance(n, dict) else n) for i, n in enumerate(nodes)]
    if len(known := set(ids)) < len(ids):
        raise ValueError(f"{path} has several nodes with one id: give each its own")
    ends = [end for number, link in enumerate(links, start=1) for end in _ends(link, number, path)]
    if ids and not known.issuperset(ends):
        unnamed = not any(isinstance(node, dict) and "id" in node for node in nodes)
        by_position = unnamed or all(isinstance(node, str) for node in ids)  # as in d3's earlier files
        if not (by_position and set(ends) <= set(range(len(ids)))):
            unknown = next(end for end in ends if end not in known)
            raise ValueError(f"{path} has a link to {excerpt(str(unknown))}, which is not a node: add it")
        ends = [ids[int(end)] for end in ends]
    return graph_of(ends, directed, ids)


def _ends(link: Any, number: int, path: Path) -> list[Id]:
    pair = link[:2] if isinstance(link, list) else []
    if isinstance(link, dict):
        pair = [link.get("source", link.get("from")), link.get("target", link.get("to"))]
    if len(pair) < 2 or None in pair:
        raise ValueError(f'{path}, link {number} is {excerpt(str(link))}: give it a "source" and a "target"')
    return [_id(end.get("id") if isinstance(end, dict) else end) for end in pair]


def _is_list_of_ids(value: Any) -> bool:
    return isinstance(value, list) and all(isinstance(item, int | str) for item in value)


def _id(value: Any) -> Id:
    return node_id(str(value))
