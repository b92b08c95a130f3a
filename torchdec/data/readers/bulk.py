"""The bulk of a large, regular CSV file, cut into columns and numbers by NumPy and not cell by cell.

The lines at either end, where titles and footers stand, are left to the general reader.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from torchdec.data.table import SEPARATOR

_END_LINES, _END_CHARACTERS = 300, 100_000  # at least, at each end
_BLOCK_CHARACTERS = 500_000
_DIGITS = 15  # that a float holds exactly
_POWERS = 10.0 ** np.arange(_DIGITS + 3)
_NEWLINE, _QUOTE = b'\n"'


class Irregular(Exception):
    """The bulk has a line that only the general reader can judge."""


@dataclass
class Bulk:
    text: str  # of the whole file
    start: int
    stop: int
    delimiter: str = ","

    @classmethod
    def of(cls, text: str) -> "Bulk | None":
        start, stop = 0, len(text)
        for _ in range(_END_LINES):
            start, stop = text.find("\n", start) + 1 or len(text), text.rfind("\n", 0, max(stop, 0))
        start = text.find("\n", max(start, _END_CHARACTERS)) + 1
        stop = text.rfind("\n", 0, max(0, min(stop, len(text) - _END_CHARACTERS))) + 1
        whole_rows = 0 < start < stop and text.count('"', 0, start) % 2 == 0
        return cls(text, start, stop) if whole_rows else None

    def ends(self) -> str:
        """The file with the bulk's lines emptied, so that the others keep their numbers."""
        text = self.text
        return text[: self.start] + "\n" * text.count("\n", self.start, self.stop) + text[self.stop :]

    def insert(
        self, lines: np.ndarray, texts: list[str], header: list[str] | None
    ) -> tuple[np.ndarray, list[str]]:
        """The rows' line numbers and the columns' joined cells, from those of the ends."""
        first = self.text.count("\n", 0, self.start) + 1
        above = int(np.searchsorted(lines, first))
        if self.delimiter == " " or not self.delimiter.isascii() or not 0 < above < len(lines):
            raise Irregular
        blocks = [_columns(block, self.delimiter, len(texts), header) for block in self._blocks()]
        for column, text in enumerate(texts):
            cells = text.split(SEPARATOR)
            parts = (block.pop() for block in blocks)
            texts[column] = SEPARATOR.join([*cells[:above], *parts, *cells[above:]])
        own = first + np.arange(self.text.count("\n", self.start, self.stop))
        return np.r_[lines[:above], own, lines[above:]], texts

    def _blocks(self) -> Iterator[str]:
        start = self.start
        while start < self.stop:
            stop = self.text.find("\n", min(start + _BLOCK_CHARACTERS, self.stop - 1)) + 1
            yield self.text[start:stop]
            start = stop


def _columns(block: str, delimiter: str, width: int, header: list[str] | None) -> list[str]:
    """Each column's joined cells, the last column first."""
    if re.match(pattern := r"(?:[\s\"" + re.escape(delimiter) + r"]*\n|```)", block) or re.search(
        "\n" + pattern, block
    ):
        raise Irregular  # an empty row
    data = np.frombuffer(block.encode(errors="surrogatepass"), np.uint8).copy()
    is_end = (data == ord(delimiter)) | (data == _NEWLINE)
    kept = None
    if '"' in block:
        kept, is_end = _unquoted(data, is_end)
    if " " in block:  # spaces before a cell are no part of it
        last_other = np.maximum.accumulate(np.where(data != ord(" "), np.arange(len(data)), -1))
        leading = (data == ord(" ")) & is_end[last_other]
        kept = ~leading if kept is None else kept & ~leading
    if kept is not None:
        data, is_end = data[kept], is_end[kept]
    ends = np.flatnonzero(is_end)
    rows = np.count_nonzero(data == _NEWLINE)
    if len(ends) != rows * width or (data[ends[width - 1 :: width]] != _NEWLINE).any():
        raise Irregular
    data[ends] = 0
    ends = ends.astype(np.int32)
    sizes = np.diff(ends, prepend=np.int32(-1)).reshape(rows, width).T.ravel()
    moved = np.cumsum(sizes, dtype=np.int32)
    shifts = ends.reshape(rows, width).T.ravel() + 1 - moved
    joined = data.take(np.repeat(shifts, sizes) + np.arange(len(data), dtype=np.int32)).tobytes()
    stops = moved[rows - 1 :: rows].tolist()
    spans = zip([0, *stops], stops, strict=False)
    columns = [joined[start : stop - 1].decode(errors="surrogatepass") for start, stop in spans]
    if header and all(name in column for name, column in zip(header, columns, strict=False)):
        cells = zip(*(column.split(SEPARATOR) for column in columns), strict=True)
        if tuple(header) in cells:
            raise Irregular
    return columns[::-1]


def _unquoted(data: np.ndarray, is_end: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Which bytes stay, and which end a cell. Each quote must open or close a cell, or be doubled in one."""
    kept = data != _QUOTE
    quotes, inside = np.flatnonzero(~kept), np.logical_xor.accumulate(~kept)
    if (inside & (data == _NEWLINE)).any():
        raise Irregular
    opening, closing = quotes[::2], quotes[1::2]
    doubled = ~kept[opening - 1]
    if not ((is_end[opening - 1] | doubled).all() and (is_end[closing + 1] | ~kept[closing + 1]).all()):
        raise Irregular
    kept[opening[doubled]] = True
    return kept, is_end & ~inside


def short_decimals(text: str) -> np.ndarray | None:
    """The numbers of joined cells that are all empty (NaN) or like -12.5, with at most 15 digits.

    The digits and the power of ten are both exact, so their quotient is rounded as `float` rounds it.
    """
    if not re.fullmatch(r"[-.0-9\0]*", text[:200]) or not text.isascii():
        return None
    data = np.frombuffer((text + SEPARATOR).encode(), np.uint8)
    if not data[1::2].any() and len(data) % 2 == 0 and (lone := data[::2] - np.uint8(ord("0"))).max() < 10:
        return lone.astype(float)  # flags and ratings, of which wide tables mostly consist
    ends = np.flatnonzero(data == 0)
    sizes = np.diff(ends, prepend=-1) - 1
    if sizes.max() > _DIGITS + 2:
        return None
    digits, points = data - np.uint8(ord("0")), np.flatnonzero(data == ord("."))
    is_digit = digits < 10
    negative = data[ends - sizes] == ord("-")
    if np.count_nonzero(is_digit) + len(points) + np.count_nonzero(negative) + len(ends) != len(data):
        return None
    counts, pointed = sizes - negative, np.searchsorted(ends, points)
    counts[pointed] -= 1
    if counts.max() > _DIGITS or (np.diff(pointed) == 0).any() or ((counts == 0) & (sizes > 0)).any():
        return None
    digits, last = digits[is_digit], np.cumsum(counts) - 1
    numbers = np.zeros(len(ends))
    for place in range(counts.max()):
        numbers += digits.take(last - place, mode="clip") * (counts > place) * _POWERS[place]
    numbers[pointed] /= _POWERS[ends[pointed] - points - 1]
    numbers[negative] *= -1
    numbers[sizes == 0] = np.nan
    return numbers
