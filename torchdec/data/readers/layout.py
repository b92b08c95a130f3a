"""Which rows of a grid are data: titles and the header above, units below the header, and footers."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from torchdec.common.delimited import Record
from torchdec.common.text import excerpt, fold
from torchdec.data.readers.numerals import readings
from torchdec.data.table import NO_NUMBER, ReadOptions, name_key

TITLE_LINES = 50
FOOTER_LINES = 30

_YEAR = re.compile(r"(1[89]|20)[0-9]{2}|2100")
_PROSE = re.compile(r"^\W|:|\S+\s+\S+\s+\S")


@dataclass
class Body:
    """What a sample of the rows says of each column, by which other lines are told from rows."""

    numeric: list[bool]
    values: list[Counter[str]]

    @classmethod
    def of(cls, records: Sequence[Record], width: int) -> "Body":
        rows = [cells for _, cells in records[:200] if len(cells) >= width]
        columns = [[cell.strip() for cell in column] for column in zip(*rows, strict=False)][:width]
        present = ([cell for cell in column[:40] if fold(cell) not in NO_NUMBER] for column in columns)
        numeric = [2 * sum(bool(readings(cell)) for cell in cells) > len(cells) for cells in present]
        return cls(numeric, [Counter(column) for column in columns])

    def is_units(self, cells: list[str]) -> bool:
        """Words above the numbers, and no cell that could belong to a row."""
        filled = [(i, cell.strip()) for i, cell in enumerate(cells) if fold(cell) not in NO_NUMBER]
        if any(i >= len(self.values) or readings(cell) or self.values[i][cell] for i, cell in filled):
            return False
        if not filled:
            return "-" in map(str.strip, cells)  # no unit at all
        return any(self.numeric[i] and not re.match(r"[-+<>~]?[0-9.]+($|[^/])", cell) for i, cell in filled)

    def footer_start(self, tail: Sequence[Record]) -> int:
        """Where the remarks below the table begin. A damaged row is none: it must be refused."""
        start = len(tail)
        for row in range(len(tail) - 1, 0, -1):
            line, cells = tail[row]
            filled = [(i, cell.strip()) for i, cell in enumerate(cells) if cell.strip()]
            column, first = filled[0]
            if readings(first) or (column < len(self.values) and self.values[column][first] > 1):
                break
            numbers = any(self.numeric[i] and readings(cell) for i, cell in filled if i < len(self.numeric))
            sparse = len(filled) <= max(1, len(self.numeric) // 2)
            labelled = first.endswith(":") and len(filled) == 2 and not self._has_labels(column)
            if not labelled and (numbers or not (sparse or any(self.numeric))):
                break
            apart = line > tail[row - 1][0] + 1 + sum(cell.count("\n") for cell in tail[row - 1][1])
            short = len(filled) == 1 or len(cells) < len(self.numeric)
            prose = _PROSE.search(first) and fold(first) not in NO_NUMBER
            if labelled or (apart and (sparse or prose)) or (prose and short):
                start = row
        return start

    def _has_labels(self, column: int) -> bool:
        values = self.values[column] if column < len(self.values) else ()
        return 2 * sum(value.endswith(":") for value in values) > len(values)


def find_header(
    head: list[Record], width: int, path: Path, options: ReadOptions
) -> tuple[int, list[str] | None]:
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
    while start < min(len(rows) - 1, TITLE_LINES) and is_title(rows[start]):
        start += 1
    if start and used == width and options.header is not False and _names_rows(rows[start - 1 :], options):
        return start, ["", *rows[start - 1]]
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


def _names_rows(rows: list[list[str]], options: ReadOptions) -> bool:
    """Whether the first row is R's header, which has no cell above the names of the rows."""
    header, first, *body = rows
    if not 1 < len(header) == len(first) - 1 or header[0].startswith(("#", "%")):
        return False
    names = [cells[0].strip() for cells in (first, *body)]
    numbered = all(map(str.isdecimal, names)) and names == sorted(names, key=lambda name: (len(name), name))
    if len(set(names)) < len(names) or not (numbered or not any(map(readings, names))):
        return False
    return all(cell.strip() and not readings(cell) for cell in header) and not _is_header(
        first, body, options
    )


def _names_years(first: list[str], body: list[list[str]]) -> bool:
    """Whether the row's numbers are three or more years in order, above numbers that are mostly none."""
    columns = [i for i, cell in enumerate(first) if readings(cell)]
    years = [first[i].strip() for i in columns]
    if len(years) < 3 or not all(map(_YEAR.fullmatch, years)):
        return False
    below = [cells[i].strip() for cells in body[:50] for i in columns if i < len(cells)]
    ordered = sorted(set(years)) in (years, years[::-1])
    return ordered and 10 * sum(bool(_YEAR.fullmatch(cell)) for cell in below) < len(below)


def _is_header(first: list[str], body: list[list[str]], options: ReadOptions) -> bool | None:
    """None where the cells do not tell."""
    if _names_years(first, body):
        return True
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
