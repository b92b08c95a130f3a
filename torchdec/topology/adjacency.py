"""Adjacency matrices in rows of cells, with or without the nodes' names above and beside them."""

import math
from functools import cache
from itertools import dropwhile
from pathlib import Path

import numpy as np

from torchdec.common.delimited import Record
from torchdec.common.text import excerpt, fold
from torchdec.topology.graph import Graph
from torchdec.topology.ids import Id, graph_of, node_id

_WORDS = {"true": 1, "yes": 1, "x": 1} | dict.fromkeys(
    ("", "-", "–", "false", "no", "na", "n/a", "nan", "inf"), 0
)


def read_adjacency(records: list[Record], path: Path, directed: bool, notes: list[str]) -> Graph | None:
    """None for cells that are no matrix. An entry in row i and column j is a link from i to j."""
    found = _find(records, path)
    if found is None:
        return None
    ids, matrix = found
    links = matrix != 0
    notes.append("read an adjacency matrix" + (", without its weights" if (matrix[links] != 1).any() else ""))
    if not directed and (links != links.T).any():
        notes.append("read its one-way entries as two-way links; --directed keeps their direction")
    return graph_of([ids[end] for end in np.argwhere(links).ravel().tolist()], directed, ids)


def _find(records: list[Record], path: Path) -> tuple[list[Id], np.ndarray] | None:
    width = len(records[-1][1])
    if len(records) > width + 20:
        return None
    records = list(dropwhile(lambda record: _is_title(record[1]), records)) or records
    top, *below = rows = [cells for _, cells in records]
    if any(len(cells) != width for cells in below) or width < 3:
        return None
    above, beside = [node_id(cell) for cell in top], [node_id(cells[0]) for cells in below]
    size = width - 1
    names = above[-size:]
    if len(top) in (size, width) and len(beside) == len(set(names)) == size and set(names) == set(beside):
        matrix = _entries([cells[1:] for cells in below])
        plain = len(top) == width and isinstance(above[0], int)  # the corner is an entry, or an edge's end
        if not plain and np.isnan(matrix).any() and size > 2:
            row, column = np.argwhere(np.isnan(matrix))[0]
            raise ValueError(
                f"{path}, line {records[row + 1][0]} has {excerpt(below[row][column + 1])} in an adjacency "
                "matrix: write a number, and 0 for no link"
            )
        if not plain and not np.isnan(matrix).any():
            return names, matrix[[beside.index(name) for name in names]]
    shared = {name for name in above[1:] if isinstance(name, str)}.intersection(beside)
    if len(shared) > 1 and not np.isnan(_entries([cells[1:] for cells in below])).any():
        odd = ", ".join(excerpt(str(name)) for name in sorted(set(names) ^ set(beside), key=str)[:4])
        raise ValueError(
            f"{path} is a matrix whose rows and columns differ in their names ({odd or 'repeated'}): "
            "give each node one row and one column"
        )
    if len(top) != width:
        return None
    layouts: list[tuple[list[Id], list[list[str]]]] = [
        (list(range(width)), rows),
        (above, below),
        ([above[0], *beside], [cells[1:] for cells in rows]),
        (names, [cells[1:] for cells in below] if beside == list(range(size)) else []),  # under pandas' index
    ]
    for ids, cells in layouts:
        if len(set(ids)) == len(cells) == len(ids) > 2 and len(cells[0]) == len(ids):
            matrix = _entries(cells)
            if np.isnan(matrix).any():
                continue
            if (matrix == matrix.T).all() or not matrix.diagonal().any() or (abs(matrix) < 2).all():
                return ids, matrix
            if len(ids) > 4 and cells is rows:
                raise ValueError(
                    f"{path} may hold a matrix or a list of edges: give a matrix a diagonal of zeros, or a "
                    "list the header source,target"
                )
    if width > 3 and len(rows) > 2 and {cell.strip() for cells in below for cell in cells} == {"0", "1"}:
        raise ValueError(f"{path} holds a {len(rows)} × {width} matrix: a graph needs a square one")
    return None


def _is_title(cells: list[str]) -> bool:
    return any(map(str.isalpha, cells[0])) and not "".join(cells[1:]).strip()


def _entries(rows: list[list[str]]) -> np.ndarray:
    """NaN for a cell that is no entry."""

    @cache
    def entry(cell: str) -> float:
        try:
            return _WORDS[fold(cell)] if fold(cell) in _WORDS else float(cell.replace(",", "."))
        except ValueError:
            return math.nan

    return np.array([list(map(entry, cells)) for cells in rows], dtype=np.float64)
