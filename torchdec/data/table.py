"""What a reader makes of a file, whatever its format."""

import zlib
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from torchdec.common.checks import suggestion
from torchdec.common.text import excerpt, fold

SEPARATOR = "\0"  # joins a column's cells into one string, a tenth the size of a list of them
MISSING = frozenset({"", "?", "na", "n/a", "nan", "null", "#n/a", "<na>", "\\n"})
NO_NUMBER = MISSING | {"none", "missing", "-", "--", "–", "—", ".", "n.a."}  # these can be categories

Level = int | float | str  # a cell's value without its spelling; "" is a missing one


@dataclass(frozen=True)
class ReadOptions:
    """What settles an ambiguous file. `names` and `width` are those of the columns that are expected."""

    header: bool | None = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    target: str | None = None
    names: Sequence[str] = ()
    width: int | None = None
    sheet: str | None = None  # of a workbook: its name, or its number from 1


@dataclass(frozen=True)
class Origin:
    path: Path
    lines: np.ndarray | None = None  # of each row, in a text file
    rows: np.ndarray | None = None  # where each row stood, if some have been taken out

    def of(self, row: int) -> str:
        if self.lines is not None:
            return f"{self.path}, line {self.lines[row]}"
        return f"{self.path}, row {1 + (row if self.rows is None else self.rows[row])}"

    def take(self, rows: np.ndarray) -> "Origin":
        lines = None if self.lines is None else self.lines[rows]
        return Origin(self.path, lines, rows if self.rows is None else self.rows[rows])


@dataclass(eq=False)
class Column:
    name: str
    origin: Origin
    numbers: np.ndarray  # NaN where a cell is missing or is text
    text: str | None = None  # the joined cells; None where the file stores numbers
    nominal: bool = False  # the file says that these are categories, numbers or not
    doubt: str | None = None  # why the column cannot be used as it is; no matter if it is left out
    given: list[Any] | None = None  # a program's own strings and booleans, which labels keep; else None
    apart: frozenset[str] = frozenset()  # spellings that are levels of their own

    def take(self, rows: np.ndarray, origin: Origin) -> "Column":
        text = self.text and SEPARATOR.join(np.array(self.cells(), object)[rows])
        given = self.given and [self.given[row] for row in rows.tolist()]
        return replace(self, origin=origin, numbers=self.numbers[rows], text=text, given=given)

    def cells(self) -> list[Any]:
        return self.numbers.tolist() if self.text is None else self.text.split(SEPARATOR)

    @cached_property
    def words(self) -> np.ndarray:
        """The rows that hold neither a number nor a sign for a missing one."""
        rows = np.flatnonzero(np.isnan(self.numbers))
        if self.text is None or not len(rows):
            return rows[:0]
        cells = self.cells()
        blank = {cell for cell in {cells[row] for row in rows.tolist()} if fold(cell) in NO_NUMBER}
        return rows[[cells[row] not in blank for row in rows.tolist()]]

    def levels(self) -> list[Level]:
        """Each row's value, equal for "1" and "+1.0", and for "Yes" and "yes."."""
        if self.text is None:
            return [_level(number, "") for number in self.numbers.tolist()]
        cells = self.cells()
        distinct = dict(zip(cells, self.numbers.tolist(), strict=True))
        level = {cell: _level(number, cell) for cell, number in distinct.items()}
        level |= {cell: cell.strip() for cell in distinct if cell.strip() in self.apart}
        return [level[cell] for cell in cells]

    def writings(self) -> Counter[tuple[Level, str]]:
        """How often each level is written in each way, numbers too."""
        levels = self.levels()
        cells = map(str, levels) if self.text is None else map(str.strip, self.cells())
        return Counter(zip(levels, cells, strict=True))

    def spellings(self) -> Counter[tuple[Level, Level]]:
        """How often each level is written in each way."""
        if self.given:
            pairs = zip(self.levels(), self.given, strict=True)
            return Counter((v, v if v == "" or cell is None else cell) for v, cell in pairs)
        pairs = zip(self.levels(), self.cells(), strict=True)
        return Counter((v, " ".join(cell.split()) if v and isinstance(v, str) else v) for v, cell in pairs)

    def describe(self, row: int) -> str:
        return f"{self.origin.of(row)} has {excerpt(str(self.cells()[row]).strip())} in column {self.name!r}"

    def finite_numbers(self) -> np.ndarray:
        """`numbers`, for a column that must hold nothing else but missing cells."""
        if self.doubt:
            raise ValueError(self.doubt)
        for rows, fault in ((self.words, "a number"), (np.flatnonzero(np.isinf(self.numbers)), "finite")):
            if len(rows):
                raise ValueError(f"{self.describe(rows[0])}, which is not {fault}: repair or empty the cell")
        return self.numbers


@dataclass(eq=False)
class Table:
    """Columns, or else a `matrix` of features, with the targets as the only column if there are any."""

    origin: Origin
    columns: list[Column]
    named: bool = False  # else the columns are called "#1", "#2", ...
    matrix: Any = None  # (rows, features), dense or sparse
    indexed: bool = False  # the matrix has a column for each index from 0: its base and width are open
    image_shape: tuple[int, int, int] | None = None
    unit: float = 1.0  # what the matrix is divided by, even without scaling
    notes: list[str] = field(default_factory=list)
    holders: Column | None = None  # whose each row is, where the format says so beside the columns

    @property
    def rows(self) -> int:
        return len(self.columns[0].numbers) if self.matrix is None else self.matrix.shape[0]

    @property
    def names(self) -> list[str]:
        return [column.name for column in self.columns]

    def take(self, rows: np.ndarray) -> "Table":
        origin = self.origin.take(rows)
        return replace(
            self,
            origin=origin,
            columns=[column.take(rows, origin) for column in self.columns],
            matrix=None if self.matrix is None else self.matrix[rows],
            holders=self.holders and self.holders.take(rows, origin),
        )

    def checksum(self) -> int:
        """Of the cells as they were read, for ranks to compare."""
        matrix, running = self.matrix, 0
        arrays = (
            [] if matrix is None else [matrix.data, matrix.indices] if sparse.issparse(matrix) else [matrix]
        )
        for array in (*arrays, *(column.numbers for column in self.columns)):
            running = zlib.crc32(np.ascontiguousarray(array).data, running)
        return zlib.crc32(
            "".join(column.text or "" for column in self.columns).encode(errors="replace"), running
        )


def find_column(name: str, names: Sequence[str], flag: str, path: Path) -> int:
    """The position of the column that a user means, by its name or by its number from 1."""
    if name in names:
        return names.index(name)
    folded = [name_key(each) for each in names]
    if folded.count(name_key(name)) == 1:
        return folded.index(name_key(name))
    if name.strip().isdecimal() and 1 <= int(name) <= len(names):
        return int(name) - 1
    if list(names) == numbered(len(names)):
        hint = f"it has no header, so give a number from 1 to {len(names)}, or pass --header"
    else:
        hint = suggestion(name, names)[:300]
    raise ValueError(f"{flag} names the column {name!r}, which {path} does not have: {hint}")


def find_columns(wanted: Sequence[str], names: Sequence[str], flag: str, path: Path) -> set[str]:
    """Commas separate names, unless a column is called so."""
    whole = {name_key(name) for name in names}
    parts = (part for text in wanted for part in ([text] if name_key(text) in whole else text.split(",")))
    return {names[find_column(part, names, flag, path)] for part in parts if part.strip()}


def name_key(name: str) -> str:
    return fold(name.replace("_", " ").replace("-", " "))


def numbered(width: int) -> list[str]:
    return [f"#{position + 1}" for position in range(width)]


def _level(number: float, cell: str) -> Level:
    if number != number:
        word = fold(cell)
        return "" if word in MISSING else word.rstrip(".") or word
    if abs(number) >= 2**53 and cell.strip().isdecimal() and len(cell) < 100:
        return int(cell)  # long ids differ in digits that a float does not keep
    return int(number) if number.is_integer() else number
