"""Named holders of rows: the files of a folder, and how their names meet a graph's."""

import re
from collections import Counter
from collections.abc import Hashable, Sequence
from pathlib import Path

from torchdec.data.preprocessing.survey import listed
from torchdec.data.table import name_key
from torchdec.topology.graph import id_order

_NOT_DATA = re.compile(
    r"^(\.|~\$|_|readme|licen[cs]e|thumbs\.db|desktop\.ini)|labels.idx1"
    r"|\.(md|rst|pdf|docx?|pptx?|html?|png|jpe?g|py|ipynb|toml|ya?ml|names)$",
    re.IGNORECASE,
)
_TRAINING = re.compile(r"(?<![a-z])train(ing)?(?![a-z])", re.IGNORECASE)
_TESTING = re.compile(r"(?<![a-z])(test(ing)?|val(id(ation)?)?|dev|holdout)(?![a-z])|\.t$", re.IGNORECASE)


def list_files(folder: Path, test: Path, notes: list[str], *, splits_are_nodes: bool) -> list[Path]:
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
        if marked and (training or site_name(path).lower() == "test" or path.with_suffix("") in files):
            rest = [other for other in files if other != path]
            raise ValueError(
                f"{path} looks like rows for testing, and would be trained on as a node: pass --data "
                f"{rest[0] if len(rest) == 1 else folder} --test {path}, or rename it if it is a node's"
            )
    if others := sorted({p.name for p in entries if p.name[0] != "."} - {p.name for p in files}):
        notes.append(f"not taken for nodes: {listed(others)}")
    return files


def site_name(path: Path) -> str:
    return Path(re.sub(r"\.(gz|bz2|xz|zip)$", "", path.name)).stem


def order_by_name(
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
