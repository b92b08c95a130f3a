"""From rows of cells to a table: the columns of CSV files and worksheets."""

from array import array
from collections import Counter, deque
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import chain, islice
from pathlib import Path

import numpy as np

from torchdec.common import limits
from torchdec.common.delimited import Record, split
from torchdec.common.text import excerpt
from torchdec.data.readers.bulk import Bulk, Irregular
from torchdec.data.readers.layout import FOOTER_LINES, TITLE_LINES, Body, find_header
from torchdec.data.readers.numerals import parse_columns, readings
from torchdec.data.table import SEPARATOR, Origin, ReadOptions, Table, numbered

_SAMPLE_CELLS = 20_000  # on which the layout is judged
_CHUNK_CELLS = 100_000


def read_delimited(text: str, path: Path, options: ReadOptions) -> Table:
    def read(text: str, bulk: Bulk | None) -> Table:
        records, delimiter = split(text, path, options.delimiter, options.decimal)
        bulk = bulk and replace(bulk, delimiter=delimiter)
        return read_grid(records, path, options, None if delimiter == ";" else ".", bulk)

    if bulk := Bulk.of(text):
        with suppress(Irregular, ValueError):  # the whole file tells best what is wrong with it
            return read(bulk.ends(), bulk)
    return read(text, None)


def read_grid(
    records: Iterator[Record],
    path: Path,
    options: ReadOptions,
    usual_mark: str | None = ".",
    bulk: Bulk | None = None,
) -> Table:
    head = list(islice(records, 2 * TITLE_LINES))
    if not head:
        raise ValueError(f"{path} is empty: check the path")
    width = Counter(len(cells) for _, cells in reversed(head)).most_common(1)[0][0]
    limits.at_most(limits.FEATURES, width, f"{path} has {{}} columns", "save it as LIBSVM")
    head += islice(records, _SAMPLE_CELLS // width)
    start, header = find_header(head, width, path, options)
    skipped, notes = [line for line, _ in head[: start - (header is not None)]], []
    if (
        header
        and width > 1
        and len(head) > start + 2
        and Body.of(head[start + 1 :], width).is_units(head[start][1])
    ):
        notes.append(f"skipped line {head[start][0]}, a row of units: {excerpt(', '.join(head[start][1]))}")
        start += 1
    rows = _rows(chain(head[start:], records), header, width, skipped)
    if width > 1:
        rows = _above_footer(rows, Body.of(head[start:], width), notes)
    lines, texts = join_columns(rows, width, path)
    if bulk:
        lines, texts = bulk.insert(lines, texts, header)

    names = [" ".join(cell.split()) for cell in header or ()]
    names = (names + [""] * width)[:width]
    kept = [i for i in range(width) if names[i] or texts[i].strip(SEPARATOR + " ")]
    if header is None:  # position is all that such a column has, so only margins can go
        expected = options.width is not None and options.width - width in (0, 1)
        kept = list(range(width) if expected else range(kept[0], kept[-1] + 1))
    if skipped:
        notes.insert(0, f"skipped {len(skipped)} title, comment or repeated header line(s): {_few(skipped)}")
    if header is None:
        margins = f", leaving out {width - len(kept)} empty one(s) at the sides" if len(kept) < width else ""
        notes.append(f"no header: the columns are numbered from 1{margins}")
    elif kept[0] == 0 and not names[0] and len(set(texts[0].split(SEPARATOR))) == len(lines):
        notes.append("left out the first column, which has no name and tells the rows apart")
        del kept[0]
    names = unique_names([names[i] or f"#{i + 1}" for i in kept]) if header else numbered(len(kept))
    origin = Origin(path, lines)
    columns = parse_columns(names, [texts[i] for i in kept], origin, options.decimal, usual_mark)
    return Table(origin, columns, named=header is not None, notes=notes)


def join_columns(records: Iterable[Record], width: int, path: Path) -> tuple[np.ndarray, list[str]]:
    """The rows' line numbers and each column's joined cells. Only a chunk of cells exists at a time."""
    lines, chunks, records = array("q"), [], iter(records)
    while chunk := list(islice(records, 1 + _CHUNK_CELLS // width)):
        for line, cells in chunk:
            if len(cells) != width and (len(cells) < width or any(map(str.strip, cells[width:]))):
                raise ValueError(
                    f"{path}, line {line} has {len(cells)} cell(s) where the table has {width}, starting "
                    f"with {excerpt(cells[0])}: repair the line, or name the separator with --delimiter"
                )
            lines.append(line)
        columns = islice(zip(*(cells for _, cells in chunk), strict=False), width)
        chunks.append([SEPARATOR.join(column) for column in columns])
    if not lines:
        raise ValueError(f"{path} has a header and no rows: check the file, or pass --no-header")
    return np.array(lines), [SEPARATOR.join(parts) for parts in zip(*chunks, strict=True)]


def unique_names(names: list[str]) -> list[str]:
    """The second column called "x" becomes "x (2)"."""
    seen: Counter[str] = Counter()
    unique = []
    for name in names:
        seen[name] += 1
        unique.append(name if seen[name] == 1 else f"{name} ({seen[name]})")
    return unique


def _rows(
    records: Iterable[Record], header: list[str] | None, width: int, skipped: list[int]
) -> Iterator[Record]:
    for line, cells in records:
        comment = cells[0].startswith("#") and len(cells) != width
        if comment or (cells == header and not any(map(readings, cells))):
            skipped.append(line)
        else:
            yield line, cells


def _above_footer(records: Iterator[Record], body: Body, notes: list[str]) -> Iterator[Record]:
    tail = deque(islice(records, FOOTER_LINES))
    for record in records:
        yield tail.popleft()
        tail.append(record)
    start = body.footer_start(tail)
    yield from islice(tail, start)
    if footer := list(tail)[start:]:
        first = excerpt(" ".join(footer[0][1]).strip())
        notes.append(f"skipped {len(footer)} line(s) below the table, from line {footer[0][0]}: {first}")


def _few(lines: list[int]) -> str:
    return ", ".join(map(str, lines[:5])) + (", ..." if len(lines) > 5 else "")
