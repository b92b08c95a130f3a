"""From rows of cells to a table: the title, the header and the columns of CSV files and worksheets."""

import re
from array import array
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import chain, islice
from pathlib import Path

import numpy as np

from torchdec.common import limits
from torchdec.common.delimited import Record, split
from torchdec.common.text import excerpt, fold
from torchdec.data.readers.numerals import parse_columns, readings
from torchdec.data.table import NO_NUMBER, SEPARATOR, Column, Origin, ReadOptions, Table, name_key, numbered

_SAMPLE_CELLS = 20_000  # on which the layout is judged
_TITLE_LINES = 50
_CHUNK_CELLS = 100_000


def read_delimited(text: str, path: Path, options: ReadOptions) -> Table:
    records, delimiter = split(text, path, options.delimiter, options.decimal)
    return read_grid(records, path, options, usual_mark=None if delimiter == ";" else ".")


def read_grid(
    records: Iterator[Record], path: Path, options: ReadOptions, usual_mark: str | None = "."
) -> Table:
    head = list(islice(records, 2 * _TITLE_LINES))
    if not head:
        raise ValueError(f"{path} is empty: check the path")
    width = Counter(len(cells) for _, cells in reversed(head)).most_common(1)[0][0]
    limits.at_most(limits.FEATURES, width, f"{path} has {{}} columns", "save it as LIBSVM")
    head += islice(records, _SAMPLE_CELLS // width)
    start, header = _layout(head, width, path, options)
    skipped = [line for line, _ in head[: start - (header is not None)]]
    lines, texts = join_columns(_rows(chain(head[start:], records), header, width, skipped), width, path)

    names = [" ".join(cell.split()) for cell in header or ()]
    names = (names + [""] * width)[:width]
    kept = [i for i in range(width) if names[i] or texts[i].strip(SEPARATOR + " ")]
    if header is None:  # position is all that such a column has, so only margins can go
        expected = options.width is not None and options.width - width in (0, 1)
        kept = list(range(width) if expected else range(kept[0], kept[-1] + 1))
    notes = [f"skipped {len(skipped)} title, comment or repeated header line(s): {_few(skipped)}"] * bool(
        skipped
    )
    if header is None:
        margins = f", leaving out {width - len(kept)} empty one(s) at the sides" if len(kept) < width else ""
        notes.append(f"no header: the columns are numbered from 1{margins}")
    elif kept[0] == 0 and not names[0] and len(set(texts[0].split(SEPARATOR))) == len(lines):
        notes.append("left out the first column, which has no name and tells the rows apart")
        del kept[0]
    names = unique_names([names[i] or f"#{i + 1}" for i in kept]) if header else numbered(len(kept))
    origin = Origin(path, lines)
    columns = parse_columns(names, [texts[i] for i in kept], origin, options.decimal, usual_mark)
    _refuse_totals(columns[0])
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


def _refuse_totals(first: Column) -> None:
    *above, last = first.cells()
    if above and last not in above and re.fullmatch(r"(grand )?(totals?|sum|average|mean):?", fold(last)):
        raise ValueError(f"{first.describe(len(above))}, so that row sums up the others: remove it")


def _rows(
    records: Iterable[Record], header: list[str] | None, width: int, skipped: list[int]
) -> Iterator[Record]:
    for line, cells in records:
        comment = cells[0].startswith("#") and len(cells) != width
        if comment or (cells == header and not any(map(readings, cells))):
            skipped.append(line)
        else:
            yield line, cells


def _layout(head: list[Record], width: int, path: Path, options: ReadOptions) -> tuple[int, list[str] | None]:
    """Where the data starts, and the header if there is one."""
    rows = [cells for _, cells in head]
    used = max(max(i for i, cell in enumerate(cells) if cell.strip()) + 1 for cells in rows[len(rows) // 2 :])
    used = min(used, width)

    def is_title(cells: list[str]) -> bool:
        filled = [i for i, cell in enumerate(cells) if cell.strip()]
        if len(cells) < used or (len(cells) > width and filled[-1] >= width):
            return True
        return filled[-1] < used - 1 and len(filled) <= max(1, used // 2)

    start = 0
    while start < min(len(rows) - 1, _TITLE_LINES) and is_title(rows[start]):
        start += 1
    first = [rows[start][0].lstrip("#% "), *rows[start][1:]]  # numpy.savetxt comments its header out
    body = [cells for cells in rows[start + 1 :] if len(cells) >= used and cells != rows[start]]
    has_header = options.header
    if has_header is None:
        has_header = _is_header(first, body, options)
    if has_header is None:
        raise ValueError(
            f"{path}, line {head[start][0]} may hold the names of the columns or the first row of data "
            f"({excerpt(', '.join(first))}): pass --header or --no-header"
            + (", or --delimiter if it has several columns" if width == 1 else "")
        )
    if has_header:
        return start + 1, first
    # With no header below it, a line may be a damaged row, which must not vanish as a title.
    for row, cells in enumerate(rows[:start]):
        filled = [cell for cell in cells if cell.strip()]
        rowlike = (
            readings(filled[0])
            or len(filled) > max(2, used // 2)
            or any(filled[0] == r[0] for r in rows[start:])
        )
        if rowlike and not cells[0].startswith(("#", "%")):
            return row, None
    return start, None


def _is_header(first: list[str], body: list[list[str]], options: ReadOptions) -> bool | None:
    """None where the cells do not tell."""
    expected = {name_key(name) for name in options.names if not readings(name)}
    names = data = lone = repeated = 0
    for cell, *below in zip(first, *body, strict=False):
        if fold(cell) in NO_NUMBER:
            continue
        present = [fold(each) for each in below if fold(each) not in NO_NUMBER]
        if readings(cell):
            data += 1
        elif fold(cell) in present:
            repeated += 1
        elif name_key(cell) in expected:
            return True
        elif 2 * sum(bool(readings(each)) for each in present[:50]) > len(present[:50]):
            names += 1
        elif 4 * len(set(present)) <= len(present) > 0:
            lone += 1  # a value that never comes back, among values that do
    counted = [int(cell) for cell in first if cell.strip().isdecimal() and len(cell) < 10]
    counts_up = data == len(counted) >= 2 and counted == list(range(counted[0], counted[0] + data))
    if counts_up and (names or lone or (data > 2 and counted[0] == 0)):  # pandas numbers its columns
        return True if names or (lone and data > 2) else None
    if names:
        return True if names + lone >= data + repeated else None
    if data:
        return None if lone and not repeated else False
    if lone or repeated:
        return False if repeated > lone else True if not repeated else None
    return None if body else True


def _few(lines: list[int]) -> str:
    return ", ".join(map(str, lines[:5])) + (", ..." if len(lines) > 5 else "")
