"""Node ids as files spell them."""

import re
import unicodedata
from collections.abc import Sequence

from torchdec.common.text import fold
from torchdec.topology.graph import Graph, id_order

_WHOLE = re.compile(r"([-+]?[0-9]{1,30})(?:[.,]0*)?")
_EXPONENT = re.compile(r"[-+]?[0-9](\.[0-9]*)?[eE]\+[01][0-9]")  # as numpy.savetxt writes whole numbers

Id = int | str


def node_id(cell: str) -> Id:
    cell = unicodedata.normalize("NFKC", " ".join(cell.split()))
    if whole := _WHOLE.fullmatch(cell):
        return int(whole[1])
    return int(float(cell)) if _EXPONENT.fullmatch(cell) and float(cell).is_integer() else cell


def graph_of(ends: Sequence[Id], directed: bool, nodes: Sequence[Id] = ()) -> Graph:
    """`ends` has each link's sender and receiver in turn. `nodes` may add some that have no link."""
    same = {node: node for node in (*ends, *nodes)}
    words = [node for node in same if isinstance(node, str)]
    if not nodes and max(map(len, words), default=0) > 1:  # "Oslo" is "OSLO", but "a" is not "A"
        spelling = {fold(word): word for word in sorted(words, reverse=True)}
        same.update((word, spelling[fold(word)]) for word in words)
    ids = sorted(set(same.values()), key=id_order if words else None)
    number = {node: i for i, node in enumerate(ids)}
    numbered = [number[same[node]] for node in ends]
    return Graph.from_edges(len(ids), numbered[::2], numbered[1::2], directed=directed, ids=ids)
