"""How the cells of a column are read, once its kind is known."""

import math
import re
from contextlib import suppress
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime
from typing import Any

import numpy as np
from dateutil import parser

from torchdec.common.text import fold
from torchdec.data.readers.numerals import parse_columns
from torchdec.data.table import NO_NUMBER, SEPARATOR, Column

_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_TIME = r"([t ,]+\d\d?:?\d\d[\d:.]*( ?[ap]m)? ?(z|utc|gmt|[-+]\d\d:?(\d\d)?)?)?"
DAY_AND_MONTH = re.compile(
    rf"(?=\d\d?[-/]|\d\d\.\d\d\.|.*\.\d{{4}})(\d\d?)([-/.])(\d\d?)\2(\d\d){{1,2}}{_TIME}"
)
DATE = re.compile(
    rf"{DAY_AND_MONTH.pattern}|((1[6-9]|2\d)\d\d([-/.]\d\d?[-/.]\d\d?|[-/](0[1-9]|1[0-2])|\d{{4}}(?=t))"
    rf"|([a-z]{{3,9}},? )?(\d\d?[- ]?{_MONTH}[- ,]*(\d\d){{1,2}}"
    rf"|{_MONTH}( \d\d?(st|nd|rd|th)?,?)?[- ]\d{{4}})){_TIME}"
)
DURATION = re.compile(
    r"(?:(\d+) days?,? )?(?:(\d+):)?(\d+):([0-5]\d(?:\.\d+)?)(?: ?([ap])m)?"
    r"|(?:pt)?(?=\d+ ?[hm])(?:(\d+) ?h(?:ours?|rs?)? ?)?(?:(\d+) ?m(?:inutes?|ins?)? ?)?(?:(\d+) ?s(?:ec)?)?"
)
QUANTITY = re.compile(r"([-+−]?[.,]?\d[\d., ']*?) ?((?:[^\W\d]|°)[\w°/^. ]{0,11})")

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


@dataclass
class Reading:
    """Of kind "number", "date" (in days), "duration" (in seconds) or "category"."""

    kind: str
    unit: str = ""  # that follows the numbers
    decimal: str | None = None  # the mark in numbers with a unit
    day_first: bool = False
    missing: list[str] = field(default_factory=list)  # words that training had in place of values
    apart: list[str] = field(default_factory=list)  # spellings that are categories of their own

    def apply(self, column: Column, notes: list[str]) -> Column:
        """A column of categories, or one of numbers without words. `notes` hears of new words."""
        if self.kind == "category":
            return replace(column, nominal=True, apart=frozenset(self.apart))
        if column.doubt:
            raise ValueError(column.doubt)
        plain = self.kind == "number" and not self.unit
        if plain and not len(column.words):
            changed = column.nominal or self.apart  # a target's numbers may yet be classes
            return replace(column, nominal=False, apart=frozenset(self.apart)) if changed else column
        cells = [fold(str(cell)) for cell in column.cells()]
        numbers = column.numbers if plain else self._numbers(column, cells)
        known, unread = NO_NUMBER.union(self.missing), np.flatnonzero(np.isnan(numbers)).tolist()
        if new := [row for row in unread if cells[row] not in known]:
            if len(new) > len(cells) - len(unread):
                wanted = f"a number in {self.unit}" if self.unit else f"a {self.kind}"
                raise ValueError(
                    f"{column.describe(new[0])}, which is not {wanted}: repair or empty the cell"
                )
            notes.append(
                f"{len(new):,} cell(s) hold no {self.kind} and count as missing: {column.describe(new[0])}"
            )
        return Column(column.name, column.origin, numbers)

    def _numbers(self, column: Column, cells: list[str]) -> np.ndarray:
        if self.unit:
            found = ((cell, QUANTITY.fullmatch(cell)) for cell in set(cells))
            bare = {cell: m[1] if m and unit_of(m) == self.unit else cell for cell, m in found}
            text = SEPARATOR.join(map(bare.__getitem__, cells))
            (read,) = parse_columns([column.name], [text], column.origin, self.decimal)
            if read.doubt:
                raise ValueError(read.doubt)
            return read.numbers
        value = {cell: self._days(cell) if self.kind == "date" else _seconds(cell) for cell in set(cells)}
        numbers = np.array([value[cell] for cell in cells])
        # A program's own durations arrive as seconds.
        return np.where(np.isnan(numbers), column.numbers, numbers) if self.kind == "duration" else numbers

    def _days(self, cell: str) -> float:
        if not DATE.fullmatch(cell):
            return math.nan
        try:
            moment = self._moment(cell)
            return (moment.replace(tzinfo=moment.tzinfo or UTC) - _EPOCH).total_seconds() / 86_400
        except (ValueError, OverflowError):
            return math.nan

    def _moment(self, cell: str) -> datetime:
        with suppress(ValueError):  # the usual case, and far quicker
            return datetime.fromisoformat(cell.upper())
        day_first = self.day_first and bool(DAY_AND_MONTH.fullmatch(cell))
        return parser.parse(cell.upper(), default=datetime(1970, 1, 1), dayfirst=day_first)


def unit_of(quantity: re.Match[str]) -> str:
    """Without a plural, so that "1 year" goes with "2 years", but "ms" does not go with "m"."""
    unit = quantity[2].rstrip(". ")
    return unit.removesuffix("s") if len(unit) > 2 else unit


def _seconds(cell: str) -> float:
    if not (found := DURATION.fullmatch(cell)):
        return math.nan
    parts: Any = found.groups("")
    days, hours, minutes, seconds = (float(part or 0) for part in parts[:4])
    if half := parts[4]:
        hours, minutes, seconds = (hours, minutes, seconds) if parts[1] else (minutes, seconds, 0)
        hours = hours % 12 + 12 * (half == "p")
    if any(parts[5:]):
        hours, minutes, seconds = (float(part or 0) for part in parts[5:])
    return ((24 * days + hours) * 60 + minutes) * 60 + seconds
