"""The cells of an xlsx sheet, for tables, edge lists and histograms."""

import io
import warnings
from collections import Counter
from itertools import islice
from pathlib import Path
from typing import Any

from torchdec.common import limits
from torchdec.common.checks import import_extra, suggestion
from torchdec.common.delimited import Record, cell_text
from torchdec.common.text import fold, parsing

_ROWS = 1_048_576  # of a sheet

Cells = dict[int, dict[int, str]]  # the filled ones, by row from 1 and column from 0


def read_sheet(content: bytes, path: Path, name: str | None = None) -> tuple[list[Record], list[str]]:
    """Rows of one width, and notes. By default the sheet is the visible one with the most cells.

    A formula counts as the value that was saved with it.
    """
    openpyxl = import_extra("openpyxl", "tables", f"reading {path}")
    with warnings.catch_warnings(action="ignore"):  # they are about styles
        with parsing(path, "an xlsx workbook"):
            every = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True).worksheets
        chosen = (
            [s for s in every if s.sheet_state == "visible"] if name is None else [_find(every, name, path)]
        )
        with parsing(path, "an xlsx workbook"):
            sheets = {sheet.title: cells for sheet in chosen if (cells := _cells(sheet))}
    if not sheets:
        raise ValueError(f"{path} is empty: check the path" + (" and --sheet" if name else ""))
    title = max(sheets, key=lambda title: sum(map(len, sheets[title].values())))
    rows, notes = sheets.pop(title), []
    if sheets:
        others = ", ".join(map(repr, islice(sheets, 5)))
        notes.append(f"read the sheet {title!r}, which is the largest, and not {others}")
    strays = _stray_columns(rows)
    if removed := [(line, i) for line, row in rows.items() for i in sorted(strays & row.keys())]:
        shown = ", ".join(f"{openpyxl.utils.get_column_letter(i + 1)}{line}" for line, i in removed[:5])
        notes.append(f"left out {len(removed):,} cell(s) beside the table: {shown}")
    for line, column in removed:
        del rows[line][column]
    width = 1 + max(max(row) for row in rows.values() if row)
    limits.fits_memory(32 * width * len(rows), f"the sheet {title!r} of {path}", "clear stray cells")
    return [(line, [row.get(i, "") for i in range(width)]) for line, row in rows.items() if row], notes


def _find(sheets: list[Any], name: str, path: Path) -> Any:
    for sheet in sheets:
        if fold(sheet.title) == fold(name):
            return sheet
    if name.strip().isdecimal() and 1 <= int(name) <= len(sheets):
        return sheets[int(name) - 1]
    hint = suggestion(name, (sheet.title for sheet in sheets))
    raise ValueError(f"--sheet names {name!r}, which {path} does not have: {hint}")


def _cells(sheet: Any) -> Cells:
    sheet.reset_dimensions()  # some programs declare a wrong size
    rows, size = {}, 0
    for line, values in enumerate(sheet.iter_rows(values_only=True), start=1):
        if line > _ROWS:
            raise ValueError(f"{sheet.title!r} has a cell below row {_ROWS:,}, where a sheet ends")
        if not values:
            continue
        size += 8 * len(values)
        limits.at_most(limits.UNPACKED_BYTES, size, "a sheet takes {} bytes", "clear stray cells")
        if row := {i: text for i, v in enumerate(values) if v is not None and (text := cell_text(v)).strip()}:
            rows[line] = row
    return rows


def _stray_columns(rows: Cells) -> set[int]:
    """The mostly empty columns at either side that hold remarks, and are no named column of the table."""
    filled = Counter(column for row in rows.values() for column in row)
    most = max(filled.values())
    full = {column for column, count in filled.items() if 2 * count > most}
    top = next((row for row in rows.values() if 2 * len(full & row.keys()) > len(full)), {})
    strays = set()
    for step, edge in ((1, max(full)), (-1, min(full))):
        for column in sorted((c for c in filled if (c - edge) * step > 0), reverse=step < 0):
            if column == edge + step:
                cells = (row[column] for row in rows.values() if column in row)
                belongs = column in top or not any(map(str.isalpha, "".join(cells)))
            else:
                belongs = column in top and filled[column] > 1
            if belongs:
                edge = column
            else:
                strays.add(column)
    return strays
