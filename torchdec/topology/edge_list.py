"""Edge lists: two ids on each line, after any title and header."""

import re
import unicodedata
from collections import Counter
from functools import cache
from pathlib import Path

from torchdec.common.delimited import Record, split
from torchdec.common.text import excerpt, fold
from torchdec.topology.graph import Graph, id_order

_COMMENT = re.compile(r"^[ \t]*(?:[#%]|//).*|[ \t]#[ \t].*|[ \t]\{.*\}[ \t]*$", re.MULTILINE)  # or attributes
_WHOLE = re.compile(r"([-+]?[0-9]{1,30})(?:[.,]0*)?")
_EXPONENT = re.compile(r"[-+]?[0-9](\.[0-9]*)?[eE]\+[01][0-9]")  # as numpy.savetxt writes whole numbers
_SENDER = re.compile(r"(source|src|from|start|sender|tail|origin)[ _]?(node)?[ _]?(id)?|(node|id)[ _]?[1a]")
_RECEIVER = re.compile(
    r"(target|dst|dest|destination|to|end|receiver|head)[ _]?(node)?[ _]?(id)?|(node|id)[ _]?[2b]"
)
_TITLE_LINES = 20
_SAMPLE_LINES = 10_000

Id = int | str


def read_edge_list(text: str, path: Path, directed: bool) -> Graph:
    records, columns = _below_header(list(split(_COMMENT.sub("", text), path)[0]))
    if not records:
        raise ValueError(f"{path} lists no edges: write two node ids on each line")
    _refuse_other_layouts(records, path)
    ends: list[Id] = []
    id_of = cache(_id)
    for line, cells in records:
        pair = [id_of(cells[column]) for column in columns if column < len(cells)]
        if len(pair) < 2 or "" in pair:
            raise ValueError(f"{path}, line {line} is {excerpt(' '.join(cells))}: an edge needs two node ids")
        ends += pair
    uses = Counter(ends)
    words = [node for node in uses if isinstance(node, str)]
    if 4 * len(words) < len(uses) and (slip := next((word for word in words if uses[word] == 1), None)):
        raise ValueError(
            f"{path}, line {records[ends.index(slip) // 2][0]} has the id {excerpt(slip)}, where the others "
            "are whole numbers: repair the line, or start it with #"
        )
    spelling = {fold(word): word for word in sorted(words, reverse=True)}
    if len(spelling) < len(words) and max(map(len, words)) > 1:  # "Oslo" is "OSLO", but "a" is not "A"
        ends = [spelling[fold(node)] if isinstance(node, str) else node for node in ends]
    ids = sorted(set(ends), key=id_order if words else None)
    number = {node: i for i, node in enumerate(ids)}
    numbered = [number[node] for node in ends]
    return Graph.from_edges(len(ids), numbered[::2], numbered[1::2], directed=directed, ids=ids)


def _id(cell: str) -> Id:
    cell = unicodedata.normalize("NFKC", " ".join(cell.split()))
    if whole := _WHOLE.fullmatch(cell):
        return int(whole[1])
    return int(float(cell)) if _EXPONENT.fullmatch(cell) and float(cell).is_integer() else cell


def _below_header(records: list[Record]) -> tuple[list[Record], tuple[int, int]]:
    """The edges, and the columns that hold their ends."""
    for row, (_, cells) in enumerate(records[:_TITLE_LINES]):
        found = [[i for i, c in enumerate(cells) if end.fullmatch(fold(c))] for end in (_SENDER, _RECEIVER)]
        named = all(found) and not any(cells[found[0][0]] in later for _, later in records[row + 1 :])
        if named and len(cells) == len(records[-1][1]):
            edges = [record for record in records[row + 1 :] if record[1] != cells]
            return edges, (found[0][0], found[1][0])
    ids = Counter(_id(cell) for _, cells in records[:_SAMPLE_LINES] for cell in set(cells[:2]))
    numbered = 2 * sum(uses for node, uses in ids.items() if isinstance(node, int)) > ids.total()

    def is_title(cells: list[str]) -> bool:
        filled = [_id(cell) for cell in cells if cell.strip()]
        if not cells[0].strip() or isinstance(filled[0], int) or ids[filled[0]] > 1:
            return False
        damaged_edge = len(cells) == len(records[-1][1]) and len(filled) > 1 and isinstance(filled[1], int)
        return len(filled) == 1 or (numbered and not damaged_edge)

    start = 0
    while start < min(len(records), _TITLE_LINES) and is_title(records[start][1]):
        start += 1
    return records[start:], (0, 1)


def _refuse_other_layouts(records: list[Record], path: Path) -> None:
    """The first two columns of these would give another graph, and no error."""
    usual = Counter(len(cells) for _, cells in records).most_common(1)[0][0]
    if usual == len(records) > 2:
        entries = {cell.strip() for _, cells in records for cell in cells}
        if all(re.fullmatch(r"[01]?([.,][0-9]*)?([eE][-+]?[0-9]+)?", entry) for entry in entries):
            raise ValueError(f"{path} holds a matrix, not a list of edges: save it with scipy.io.mmwrite")
    for line, cells in records:
        if 1 < len(cells) < usual or any(map(str.strip, cells[max(usual, 2) :])):
            raise ValueError(
                f"{path}, line {line} has {len(cells)} cells where most have {usual}: write one edge on "
                "each line, and quote ids that hold spaces"
            )
