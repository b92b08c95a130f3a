"""Links as people and programs write them in text: `a -> b`, `a - b`, `(a, b)` and `a: b c`."""

import re
from collections.abc import Callable
from functools import partial
from itertools import pairwise
from pathlib import Path

from torchdec.common.delimited import Record
from torchdec.common.text import excerpt

_ARROW = re.compile(r"(<[-=]{1,3}>?|[-=]{1,3}>|[→←↔⟶⇒]|--)")
_DASH = re.compile(r"(?<=[\s,;])([-–—])(?=[\s,;])|([–—])")
_HYPHENED = re.compile(r"([\w.]+)-([\w.]+)")
_TUPLE = re.compile(r"\[?[(\[]([^()\[\]]*,[^()\[\]]*)[)\]][,\]]?")
_NEIGHBOURS = re.compile(r"([^:,;\t]+):(?:\s+|$|(?=[^:]*$))\[?([^:]*?)\]?,?")
_WEIGHT = re.compile(r"[\s,;:]\(?[-+]?[0-9.]+\)?$")
_SEPARATED = re.compile(r"[,;\t|]|^[0-9]+ +[0-9]+")
_MARGIN = " \t,;\"'"


def written_links(text: str, path: Path, notes: list[str], directed: bool) -> list[Record] | None:
    """A record for each link, or None unless the lines below any title use one of these notations."""
    if text.lstrip().startswith("[("):  # a list that Python printed
        text = re.sub(r"\), *\(", ")\n(", text)
    lines = [(number, line.strip()) for number, line in enumerate(text.split("\n"), start=1)]
    lines = [(number, line) for number, line in lines if line.strip("[]") and not line.startswith("```")]
    sample = [line for _, line in lines[:200]]

    def mostly(test: Callable[[str], object]) -> bool:
        return 2 * sum(map(bool, map(test, sample))) > len(sample)

    if mostly(_TUPLE.fullmatch):
        return [(n, _ids(found[1]) if (found := _TUPLE.fullmatch(line)) else [line]) for n, line in lines]
    if mostly(_HYPHENED.fullmatch):
        return [(number, line.split("-")) for number, line in lines]
    for link in (_ARROW, _DASH):
        if mostly(partial(_joins, link)):
            if not directed and mostly(re.compile(r"^[^<]*>|[→⟶⇒]").search):
                notes.append("read the arrows as two-way links; --directed keeps their direction")
            return _chains(lines, link, path)
    if mostly(lambda line: _NEIGHBOURS.fullmatch(line) and re.match(r"[^:]*:(\s|$|[^\s,;]*$)", line)):
        return [(number, pair) for number, line in lines for pair in _neighbours(line)]
    return None


def _ids(text: str) -> list[str]:
    return [cell.strip(_MARGIN) for cell in (text.split(",") if "," in text else text.split())]


def _neighbours(line: str) -> list[list[str]]:
    if not (found := _NEIGHBOURS.fullmatch(line)):
        return [[line]]
    node = found[1].strip(_MARGIN)
    return [[node, other] for other in _ids(found[2]) or [node]]


def _parts(link: re.Pattern[str], line: str) -> list[str]:
    """Ids, with the signs between them."""
    return [part.strip(_MARGIN) for part in link.split(re.sub(r"\[.*\];?$", "", line)) if part is not None]


def _joins(link: re.Pattern[str], line: str) -> bool:
    """A dash may also be a part of a name, or an empty cell, in a list with other separators."""
    parts = _parts(link, line)
    ends = [*parts[:-1:2], _WEIGHT.sub("", parts[-1])]
    if len(parts) < 3 or not all(end.strip("-–—") for end in ends):
        return False
    return ">" in parts[1] or not any(map(_SEPARATED.search, ends))


def _chains(lines: list[tuple[int, str]], link: re.Pattern[str], path: Path) -> list[Record]:
    chains = [(number, _parts(link, line)) for number, line in lines]
    linked = [parts for _, parts in chains if len(parts) > 1]
    senders = {parts[0] for parts in linked}
    numbered = any(_WEIGHT.search(sender) for sender in senders)  # as in "site 1"
    records = []
    for number, parts in chains:
        unweighted = _WEIGHT.sub("", parts[-1]).strip(_MARGIN + ":")
        if len(parts) > 1 and parts[-1] not in senders and (not numbered or _WEIGHT.search(unweighted)):
            if "," in parts[-1] and all(sender.isdecimal() for sender in senders):
                unweighted = parts[-1]  # "1 -> 2, 3" may name two receivers
            parts[-1] = unweighted
        if len(parts) == 1:
            records.append((number, parts))
        elif crowded := next(filter(_SEPARATED.search, parts[::2]), None):
            raise ValueError(
                f"{path}, line {number} has {excerpt(crowded)} for one id: write one link a line"
            )
        for (left, right), sign in zip(pairwise(parts[::2]), parts[1::2], strict=True):
            forward, backward = sign[-1] in ">→⟶⇒", sign[0] in "<←"
            records += [(number, [left, right])] * (forward or not backward)
            records += [(number, [right, left])] * (backward or not forward)
    return records
