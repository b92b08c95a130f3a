"""Edge lists: two ids on each line, after any title and header, and the layouts that look like them."""

import re
from collections import Counter
from functools import cache
from pathlib import Path

from torchdec.common.delimited import Record, split
from torchdec.common.text import excerpt, fold, suffix
from torchdec.topology.adjacency import read_adjacency
from torchdec.topology.graph import Graph
from torchdec.topology.ids import Id, graph_of, node_id
from torchdec.topology.notations import written_links

_COMMENT = re.compile(r"^[ \t]*(?:[#%]|//).*|[ \t]#[ \t].*|[ \t]\{.*\}[ \t]*$", re.MULTILINE)  # or attributes
_SENDER = re.compile(r"(source|src|from|start|sender|tail|origin)[ _]?(node)?[ _]?(id)?|(node|id)[ _]?[1a]")
_RECEIVER = re.compile(
    r"(target|dst|dest|destination|to|end|receiver|head)[ _]?(node)?[ _]?(id)?|(node|id)[ _]?[2b]"
)
_INDEX = re.compile(r"|index|idx|row|no\.?|nr\.?|number|unnamed: 0|id|(edge|link)[ _]?(id|no\.?|number)?")
_TITLE_LINES = 20
_SAMPLE_LINES = 10_000


def read_edge_list(text: str, path: Path, directed: bool, notes: list[str]) -> Graph:
    text = _COMMENT.sub("", text)
    if records := written_links(text, path, notes, directed):
        return read_rows(records, path, directed, notes)
    cells, delimiter = split(text, path)
    return read_rows(list(cells), path, directed, notes, spaced=delimiter == " ")


def read_rows(
    records: list[Record], path: Path, directed: bool, notes: list[str], *, spaced: bool = False
) -> Graph:
    """`spaced` says that blanks separate the cells, and so may have cut a name in two."""
    if named := _below_known_header(records):
        records, columns = named
    elif records and suffix(path) == ".adjlist":
        return _neighbours(records, directed, notes)
    elif records and (graph := read_adjacency(records, path, directed, notes)):
        return graph
    else:
        records, columns = _below_own_header(records, notes)
        if _lists_neighbours(records):
            return _neighbours(records, directed, notes)
        records = _without_counts(_transposed(records, spaced, notes), path, notes)
    if not records:
        raise ValueError(f"{path} lists no edges: write two node ids on each line")
    width = _width(records, path)
    ends = _ends(records, columns, path)
    if width > 2 and not named:
        if spaced:
            _refuse_further_ids(records, columns, {end for end in ends if isinstance(end, str)}, path)
        notes.append(f"read the links from columns {columns[0] + 1} and {columns[1] + 1} of {width}")
    return graph_of(ends, directed)


def _ends(records: list[Record], columns: tuple[int, int], path: Path) -> list[Id]:
    ends: list[Id] = []
    id_of = cache(node_id)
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
    return ends


def _below_known_header(records: list[Record]) -> tuple[list[Record], tuple[int, int]] | None:
    """The edges under names such as source and target, and the columns that hold their ends."""
    for row, (_, cells) in enumerate(records[:_TITLE_LINES]):
        found = [[i for i, c in enumerate(cells) if end.fullmatch(fold(c))] for end in (_SENDER, _RECEIVER)]
        named = all(found) and not any(cells[found[0][0]] in later for _, later in records[row + 1 :])
        short = len(records[-1][1]) - len(cells)  # by one where R wrote row names
        if named and short in (0, 1) and (not short or _counts_rows(records[row + 1 :])):
            edges = [record for record in records[row + 1 :] if record[1] != cells]
            return edges, (found[0][0] + short, found[1][0] + short)
    return None


def _below_own_header(records: list[Record], notes: list[str]) -> tuple[list[Record], tuple[int, int]]:
    """The edges under any other titles and names, and the columns that hold their ends."""
    ids = Counter(node_id(cell) for _, cells in records[:_SAMPLE_LINES] for cell in set(cells[:2]))
    numbered = 2 * sum(uses for node, uses in ids.items() if isinstance(node, int)) > ids.total()
    width = len(records[-1][1]) if records else 0

    def is_title(cells: list[str]) -> bool:
        filled = [node_id(cell) for cell in cells if cell.strip()]
        if not cells[0].strip() or isinstance(filled[0], int) or ids[filled[0]] > 1:
            return False
        damaged_edge = len(cells) == width and len(filled) > 1 and isinstance(filled[1], int)
        return len(filled) == 1 or (numbered and not damaged_edge)

    start = 0
    while start < min(len(records), _TITLE_LINES) and is_title(records[start][1]):
        start += 1
    start += _is_header(records[start:])
    header, records = records[start - 1][1] if start else [], records[start:]
    if start:
        notes.append(f"skipped the title or header {excerpt(', '.join(header))}")
    return records, (1, 2) if _has_index(header, records) else (0, 1)


def _is_header(records: list[Record]) -> bool:
    """Whether the first row names an index, or as an edge would be cut off from all the others."""
    if len(records) < 3:
        return False
    first = records[0][1]
    if len(first) > 2 and not first[0].strip():
        return any(cells[0].strip() for _, cells in records)
    if any(isinstance(node_id(cell), int) for cell in first[:2]):
        return False
    below = {cell for _, cells in records[1:] for cell in cells[:2]}
    return set(map(fold, below)).isdisjoint(map(fold, first[:2]))


def _has_index(header: list[str], records: list[Record]) -> bool:
    """Whether the first column tells the edges apart. In a weighted ring it counts up too, and is an end."""
    if not records or any(len(cells) < 3 for _, cells in records):
        return False
    if len(header) == len(records[0][1]) and _INDEX.fullmatch(fold(header[0])):
        return len({cells[0] for _, cells in records}) == len(records)
    if header[:2] == ["V1", "V2"] and len(header) < len(records[0][1]):  # R's row names have no name
        return True
    numbers = (re.match(r"\s*[-+.0-9]", cell) for _, cells in records for cell in cells[1:3])
    return not any(numbers) and _counts_rows(records)


def _counts_rows(records: list[Record]) -> bool:
    firsts = [node_id(cells[0]) for _, cells in records]
    return any(firsts == list(range(start, start + len(firsts))) for start in (0, 1))


def _lists_neighbours(records: list[Record]) -> bool:
    """Whether each node has one line, and names the very nodes that name it."""
    if len({cells[0] for _, cells in records}) < len(records) or all(len(c) < 3 for _, c in records):
        return False
    pairs = [(node_id(cells[0]), node_id(cell)) for _, cells in records for cell in cells[1:] if cell.strip()]
    return len(set(pairs)) == len(pairs) and set(pairs) == {(v, u) for u, v in pairs if u != v}


def _neighbours(records: list[Record], directed: bool, notes: list[str]) -> Graph:
    notes.append("read each line as a node and its neighbours")
    ends = [
        node_id(end) for _, cells in records for cell in cells if cell.strip() for end in (cells[0], cell)
    ]
    return graph_of(ends, directed)


def _transposed(records: list[Record], spaced: bool, notes: list[str]) -> list[Record]:
    """The links of a 2 × E `edge_index`; other records as they are."""
    if len(records) != 2:
        return records
    (line, senders), (_, receivers) = records
    ids = [set(map(node_id, cells)) for cells in (senders, receivers)]
    kinds = {type(node) if node != "" else None for node in ids[0] | ids[1]}
    alike = kinds == {int} or (kinds == {str} and not spaced)
    simple = kinds == {int} and all(u != v for u, v in zip(senders, receivers, strict=False))
    least = 3 if ids[0] == ids[1] else 4 if simple else 5  # fewer may be two edges with further columns
    if not (alike and len(senders) == len(receivers) >= least):
        return records
    notes.append("read the two rows as senders and receivers")
    return [(line, list(pair)) for pair in zip(senders, receivers, strict=True)]


def _without_counts(records: list[Record], path: Path, notes: list[str]) -> list[Record]:
    """A first line may give the numbers of nodes and of edges."""
    if len(records) < 3:
        return records
    (line, cells), *edges = records
    counts = [node_id(cell) for cell in cells if cell.strip()]
    if len(counts) > 3 or (len(counts) > 1 and counts[-1] != len(edges)):
        return records
    ids = {node_id(cell) for _, cells in edges for cell in cells[:2]}
    numbered = len(ids) > 2 and ids in (set(range(len(ids))), set(range(1, len(ids) + 1)))
    shorter = len(cells) != len(edges[0][1]) or len(counts) == 1
    n, m = len(ids), len(edges)
    if not (numbered or shorter) or counts not in ([n], [m], [n, m], [n, n, m]):
        return records
    if not shorter and ids >= set(counts[:2]) and counts[0] != counts[1]:
        raise ValueError(
            f"{path}, line {line} may be an edge, or the numbers of nodes and edges: start it with # if it "
            "counts them, or else move it further down"
        )
    notes.append(f"skipped line {line}, which counts the nodes or edges")
    return edges


def _width(records: list[Record], path: Path) -> int:
    usual = Counter(len(cells) for _, cells in records).most_common(1)[0][0]
    for line, cells in records:
        if 1 < len(cells) < usual or any(map(str.strip, cells[max(usual, 2) :])):
            raise ValueError(
                f"{path}, line {line} has {len(cells)} cells where most have {usual}: write one edge on "
                "each line and quote ids that hold spaces, or call a list of neighbours NAME.adjlist"
            )
    return usual


def _refuse_further_ids(records: list[Record], columns: tuple[int, int], names: set[str], path: Path) -> None:
    for line, cells in records:
        if names.intersection(cells[columns[1] + 1 :]):
            raise ValueError(
                f"{path}, line {line} is {excerpt(' '.join(cells))}, which has more than two ids: put a "
                "comma between names that hold spaces, or call a list of neighbours NAME.adjlist"
            )
