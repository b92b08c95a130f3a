"""Numbers as people write them: either decimal mark, grouped digits, per cent and currency signs."""

import math
import re
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from torchdec.common.text import fold
from torchdec.data.readers.bulk import short_decimals
from torchdec.data.table import SEPARATOR, Column, Origin

_NUMERALS = {
    mark: re.compile(
        rf"[-+]?(?=[{mark}]?[0-9])([1-9][0-9]{{0,2}}([{other} '\u2019][0-9]{{3}})+|[0-9]*)"
        rf"([{mark}][0-9]*)?(e[-+]?[0-9]+)?|[-+]?inf(inity)?"
    )
    for mark, other in (".,", ",.")
}
_GROUPING = re.compile(r"[., '\u2019]")
_CURRENCY = re.compile(r"\s?[$€£¥₹]\s?")
_SURE_POINT = re.compile(
    r"\.(?![0-9]{3}(?![0-9eE]))|(?<![0-9])0?\.|[0-9]{4}\."
)  # one that cannot mark thousands
_LONG = 5000  # characters, from which arrays beat a loop over cells

Readings = dict[str, float]  # a cell's value under each decimal mark that it allows


def readings(cell: str) -> Readings:
    text = _CURRENCY.sub("", fold(cell).replace("−", "-"), count=1)
    if text.startswith("(") and text.endswith(")"):  # an accountant's minus
        text = "-" + text[1:-1]
    divisor, text = (100, text[:-1].rstrip()) if text.endswith("%") else (1, text)
    values = {}
    for mark, numeral in _NUMERALS.items():
        if numeral.fullmatch(text):
            whole, point, rest = text.partition(mark)
            values[mark] = float(_GROUPING.sub("", whole) + ("." if point else "") + rest) / divisor
    return values


def parse_columns(
    names: Sequence[str], texts: Sequence[str], origin: Origin, decimal: str | None, usual: str | None = "."
) -> list[Column]:
    """Columns from their joined cells.

    A cell such as 1,234 is read by `decimal`, else like the rest of its column, else like the rest of the
    file. Failing all that, it is read by the `usual` mark if it holds that one, and is otherwise in doubt.
    """
    parsed = [_parse(text) for text in texts]
    of_file = set().union(*(marks for _, _, marks in parsed))
    columns = []
    for name, text, (numbers, open_rows, marks) in zip(names, texts, parsed, strict=True):
        column = Column(name, origin, numbers, text)
        cells, settled = column.cells() if open_rows else [], {decimal} if decimal else marks or of_file
        for row in open_rows:
            mark = next(iter(settled)) if len(settled) == 1 else usual if not settled else None
            if mark is None or not (settled or mark in cells[row]):
                column.doubt = (
                    f"{column.describe(row)}, where the mark may stand before decimals or between "
                    "thousands: name the decimal mark with --decimal . or --decimal ,"
                )
                break
            numbers[row] = readings(cells[row])[mark]
        columns.append(column)
    return columns


def _parse(text: str) -> tuple[np.ndarray, list[int], set[str]]:
    """A column's numbers, the rows that have two readings, and the decimal marks that the others use."""
    if "_" not in text and ("." not in text or _SURE_POINT.search(text)):
        numbers = short_decimals(text) if len(text) > _LONG else None
        with suppress(ValueError):  # the usual case, at a third of the cost
            numbers = np.array(text.split(SEPARATOR), dtype=np.float64) if numbers is None else numbers
            return numbers, [], {"."} if "." in text else set()
    cells = text.split(SEPARATOR)
    plain = {cell: _plain(cell) for cell in set(cells)}
    if any("." in cell and v is not None and _SURE_POINT.search(cell) for cell, v in plain.items()):
        marks, hard = {"."}, [cell for cell, value in plain.items() if value is None]
    else:
        marks, hard = set(), [cell for cell, value in plain.items() if value is None or "." in cell]
    options = {cell: readings(cell) for cell in hard}
    plain.update((cell, next(iter(values.values()), math.nan)) for cell, values in options.items())
    marks.update(mark for values in options.values() if len(values) == 1 for mark in values)
    if 2 * sum(not values for values in options.values()) > len(plain):
        marks = set()  # a column of text says nothing about the file's numbers
    twofold = {cell for cell, values in options.items() if len(set(values.values())) > 1}
    open_rows = [row for row, cell in enumerate(cells) if cell in twofold] if twofold else []
    return np.array([plain[cell] for cell in cells], dtype=np.float64), open_rows, marks


def _plain(cell: str) -> float | None:
    try:
        return None if "_" in cell else float(cell)
    except ValueError:
        return None
