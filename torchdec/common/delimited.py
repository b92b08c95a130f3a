"""Splitting delimited text into cells, for tables, edge lists and histograms."""

import csv
import re
from collections import Counter
from collections.abc import Iterator
from itertools import islice
from pathlib import Path

Record = tuple[int, list[str]]  # the number of the line on which a row starts, and its cells

_DELIMITERS = "\t;|, "  # in order of preference: a comma or a space may well stand inside a cell
_SPELLED = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}
_QUOTED = re.compile(r'(?<![^\n\t;|, ])"(?:[^"]|"")*+"')
_NUMERAL = re.compile(r"[-+]?([0-9]++(\.[0-9]*+|,[0-9]++)?|[.,][0-9]+)([eE][-+]?[0-9]+)?")


def split(
    text: str, path: Path, delimiter: str | None = None, decimal: str | None = None
) -> tuple[Iterator[Record], str]:
    """The rows that are not empty, and the delimiter. A space stands for any run of blanks."""
    lines = ["" if line.startswith("```") else line for line in text.split("\n")]  # pasted with its fence
    if declared := re.fullmatch(r'"?sep=(.)"?[,;\s]*', lines[0], re.IGNORECASE):  # Excel's hint
        lines[0], delimiter = "", delimiter or declared[1]
    if delimiter is None:
        delimiter = _detect(lines, decimal)
    delimiter = _SPELLED.get(delimiter.lower(), delimiter)
    if len(delimiter) != 1 or delimiter in '"\n\r':
        raise ValueError(f"--delimiter is {delimiter!r}: give one character, or the word tab or space")
    return _records(lines, path, delimiter), delimiter


def cell_text(value: object) -> str:
    """A stored value as a cell. A float gets a fourth decimal, lest 1.234 be taken for thousands."""
    if isinstance(value, float):
        return repr(value) + ("0" if repr(value)[-4:-3] == "." and "e" not in repr(value) else "")
    return "" if value is None else str(value).replace("\0", "")


def inert(cell: str) -> str:
    """A spreadsheet would run a cell such as =1+1 as a formula, unless an apostrophe comes first."""
    return "'" + cell if re.match(r"(?![-+][0-9.]+\Z)\s*[-=+@].", cell, re.DOTALL) else cell


def _records(lines: list[str], path: Path, delimiter: str) -> Iterator[Record]:
    if delimiter == " ":
        lines = [line.replace("\t", " ").strip() for line in lines]
    reader, start = csv.reader(_ended(lines), delimiter=delimiter, skipinitialspace=True), 0
    try:
        for cells in reader:
            if reader.line_num > start + 1:  # a line break in a cell, or a stray quote that swallows rows
                spanned = _ended(lines[start : reader.line_num])
                list(csv.reader(spanned, delimiter=delimiter, skipinitialspace=True, strict=True))
            if cells and any(map(str.strip, cells)):
                yield start + 1, cells
            start = reader.line_num
    except csv.Error:
        raise ValueError(
            f"{path}, line {start + 1} has a quote that is not closed, or a cell of over "
            f"{csv.field_size_limit():,} characters: repair the line"
        ) from None


def _ended(lines: list[str]) -> Iterator[str]:
    return (line + "\n" for line in lines)


def _detect(lines: list[str], decimal: str | None) -> str:
    """The delimiter that cuts the most lines into the same number of cells."""
    filled = (line[:100_000] for line in lines if line.strip() and not line.startswith(("#", "%")))
    sample = _QUOTED.sub("0", "\n".join(islice(filled, 200))).split("\n")
    body = sample[len(sample) // 2 :]
    words = [word for line in body for word in line.split()]
    if len(words) > len(body) and all(map(_NUMERAL.fullmatch, words)) and "\t" not in "".join(body):
        return " "  # any commas are decimal marks

    def agreement(delimiter: str) -> int:
        widths = Counter(line.count(delimiter) for line in sample)
        lines_cut = len(sample) - widths.pop(0, 0)
        return max(widths.values()) if 2 * lines_cut >= len(sample) > 0 else 0

    # A decimal mark separates cells too only where numbers are quoted, or where it also stands before a word.
    both = '"' in "".join(lines[:200]) or any(re.search(",[^0-9]", line) for line in body)
    best = max((d for d in _DELIMITERS[:-1] if d != decimal or both), key=agreement)
    if agreement(best):
        return best
    return " " if len(words) > len(body) else "\t"
