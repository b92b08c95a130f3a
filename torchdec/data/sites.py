"""Named holders of rows: the files of a folder or the values of a column, and the node of each."""

import re
from collections import Counter
from collections.abc import Hashable, Sequence
from functools import partial
from pathlib import Path

import numpy as np

from torchdec.common import limits
from torchdec.common.text import listed
from torchdec.data.partitions import rows_by_owner
from torchdec.data.preprocessing.census import merge_levels
from torchdec.data.preprocessing.columns import codes_of
from torchdec.data.table import Column, name_key
from torchdec.network.network import Network
from torchdec.topology.graph import id_order

_NOT_DATA = re.compile(
    r"^(\.|~\$|_|readme|licen[cs]e|thumbs\.db|desktop\.ini)|labels.idx1"
    r"|\.(md|rst|pdf|docx?|pptx?|html?|png|jpe?g|py|ipynb|toml|ya?ml|names)$",
    re.IGNORECASE,
)
_TRAINING = re.compile(r"(?<![a-z])train(ing)?(?![a-z])", re.IGNORECASE)
_TESTING = re.compile(r"(?<![a-z])(test(ing)?|val(id(ation)?)?|dev|holdout)(?![a-z])|\.t$", re.IGNORECASE)


class Sites:
    """Empty, unless the data says who holds its rows. After `meet`, everything is in order of node.

    Attributes:
        names: of all sites.
        files: of a folder. After `meet`, only this rank's.
        rows: each site's, where a column names them.
    """

    def __init__(self, notes: list[str], *, by_name: bool) -> None:
        self._notes, self._by_name = notes, by_name
        self.names: list[str] = []
        self.files: list[Path] = []
        self.rows: list[np.ndarray] = []

    def list_folder(self, folder: Path, test: Path) -> None:
        self.files = _list_files(
            folder, test.expanduser().resolve(), self._notes, splits_are_nodes=not self._by_name
        )

    def split_by(self, column: Column) -> None:
        holders, merged = merge_levels([column.spellings()])
        if "" in holders:
            where = column.describe(column.levels().index(""))
            raise ValueError(f"{where}, so the row belongs to no node: fill the cell")
        what = f"the column {column.name!r} has {{}} values"
        limits.at_most(limits.NODES, len(holders), what, "name another")
        order = sorted(holders, key=id_order)
        self._column, self.names = column.name, [str(holders[level]) for level in order]
        self.rows = rows_by_owner(codes_of(column, order))
        self._notes += [f"in {column.name}, read {listed(merged)}"] if merged else []

    def meet(self, net: Network) -> None:
        """Give each node its site. Every rank must call this."""
        if self.rows:
            order = _order_by_name(self.names, net.node_ids, self._notes, strict=self._by_name)
            self.names, self.rows = [self.names[i] for i in order], [self.rows[i] for i in order]
            self._notes.append(f"{self._column} → node: {_numbered(self.names)}")
        elif self.files:
            self._keep_own_files(net)

    def _keep_own_files(self, net: Network) -> None:
        """A rank sees either all nodes' files, or, on a host of its own, just those of its nodes."""
        files, here = self.files, net.local_nodes
        pair = partial(_order_by_name, ids=net.node_ids, strict=self._by_name)
        with net.transport.together():
            if len(files) not in (net.nodes, len(here)):
                raise ValueError(
                    f"{files[0].parent} holds {len(files)} files: give one for each of the {net.nodes} "
                    f"nodes, or for each of this rank's {len(here)}"
                )
            if len(files) == net.nodes:
                order = pair(list(map(_site_name, files)), notes=[])
                self.files = [files[i] for i in order[here.start : here.stop]]
        by_rank = net.transport.gather_objects([path.name for path in self.files])
        names = [name for own in by_rank for name in own]
        if len(set(names)) < len(names):
            raise ValueError(f"several nodes have a file of one name ({listed(names)}): give each its own")
        stems = [_site_name(Path(name)) for name in names]
        self.names = stems if len(set(stems)) == len(stems) else names
        if pair(stems, notes=self._notes) != list(range(net.nodes)):
            raise ValueError(
                f"the ranks hold the files {listed(names)}, but the graph's nodes come in the order "
                f"{listed(net.node_ids)}: give each rank the files of its nodes"
            )
        self._notes.append(f"file → node: {_numbered(names)}")


def _list_files(folder: Path, test: Path, notes: list[str], *, splits_are_nodes: bool) -> list[Path]:
    """A file for each node, in natural order."""
    entries = sorted(folder.iterdir(), key=lambda path: id_order(path.name))
    files = [p for p in entries if not (p.is_dir() or _NOT_DATA.search(p.name) or p.resolve() == test)]
    if any(path.suffix != ".txt" for path in files):
        files = [path for path in files if not (path.suffix == ".txt" and _is_prose(path))]
    if not files:
        raise ValueError(f"the folder {folder} holds no data files: put one in it for each node")
    training = [path for path in files if _TRAINING.search(path.name)]
    for path in () if splits_are_nodes else files:
        marked = _TESTING.search(path.name) and path not in training
        if marked and (training or _site_name(path).lower() == "test" or path.with_suffix("") in files):
            rest = [other for other in files if other != path]
            raise ValueError(
                f"{path} looks like rows for testing, and would be trained on as a node: pass --data "
                f"{rest[0] if len(rest) == 1 else folder} --test {path}, or rename it if it is a node's"
            )
    if others := sorted({p.name for p in entries if p.name[0] != "."} - {p.name for p in files}):
        notes.append(f"not taken for nodes: {listed(others)}")
    return files


def _site_name(path: Path) -> str:
    return Path(re.sub(r"\.(gz|bz2|xz|zip)$", "", path.name)).stem


def _order_by_name(
    sites: Sequence[str], ids: Sequence[Hashable], notes: list[str], *, strict: bool
) -> list[int]:
    """For each node of the graph, the position of its site. Without a name in common, they pair in order."""
    in_order, nodes = list(range(len(sites))), list(map(str, ids))
    numbers = list(map(str, in_order))
    if not strict or nodes == numbers or len(nodes) != len(sites):
        return in_order
    for key in (str, _loosely):
        position = {key(site): i for i, site in enumerate(sites)}
        if len(position) == len(sites) and position.keys() == set(map(key, nodes)):
            return [position[key(node)] for node in nodes]
    shared = position.keys() & set(map(_loosely, nodes))
    if shared and list(sites) != numbers:
        lone_sites, lone_nodes = ([n for n in side if _loosely(n) not in shared] for side in (sites, nodes))
        raise ValueError(
            f"sites meet the graph's nodes by name, but only the data has {listed(lone_sites) or 'repeats'}, "
            f"and only the graph has {listed(lone_nodes) or 'repeats'}: spell them alike"
        )
    notes.append("the graph's nodes are not named like the sites, so they are paired in order")
    return in_order


def _numbered(names: list[str]) -> str:
    return listed(f"{name} → {node}" for node, name in enumerate(names))


def _loosely(name: str) -> str:
    return str(int(name)) if name.isdecimal() else name_key(name)


def _is_prose(path: Path) -> bool:
    """Most lines of a table hold a number, or as many separators as each other."""
    with path.open("rb") as file:
        lines = [line for line in file.read(20_000).replace(b"\0", b"").splitlines() if line.strip()]
    for mark in b",;\t|":
        counts = Counter(line.count(mark) for line in lines if mark in line)
        if counts and max(counts.values()) > max(1, len(lines) // 2):
            return False
    letters, digits = (
        len(re.findall(kind, b" ".join(lines[1:] or lines))) for kind in (rb"[A-Za-z]{2,}", rb"\d+")
    )
    return letters > 2 * digits
