"""Excel workbooks and Parquet files, whose readers are optional dependencies."""

import io
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from torchdec.common import limits
from torchdec.common.checks import import_extra
from torchdec.common.delimited import Record
from torchdec.common.text import parsing
from torchdec.data.readers.arrays import array_column
from torchdec.data.readers.grid import read_grid, unique_names
from torchdec.data.table import Column, Origin, ReadOptions, Table


def read_workbook(content: bytes, path: Path, options: ReadOptions) -> Table:
    """The visible sheet with the most cells. A formula counts as the value that was saved with it."""
    openpyxl = import_extra("openpyxl", "tables", f"reading {path}")
    with parsing(path, "an xlsx workbook"), warnings.catch_warnings(action="ignore"):  # they are about styles
        workbook = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
        sheets = {s.title: _records(s) for s in workbook.worksheets if s.sheet_state == "visible"}
    title = max(sheets, key=lambda name: sum(len(cells) for _, cells in sheets[name]), default="")
    records = sheets.get(title, [])
    width = max((len(cells) for _, cells in records), default=0)
    table = read_grid(((line, cells + [""] * (width - len(cells))) for line, cells in records), path, options)
    if sum(map(bool, sheets.values())) > 1:
        table.notes.append(f"read the sheet {title!r}, which is the largest")
    return table


def _records(sheet: Any) -> list[Record]:
    sheet.reset_dimensions()  # some programs declare a wrong size
    records, width = [], 0
    for line, row in enumerate(sheet.iter_rows(values_only=True), start=1):
        cells = [_text(value) for value in row]
        while cells and not cells[-1].strip():
            cells.pop()
        if cells:
            records.append((line, cells))
            width = max(width, len(cells))
            size = 8 * width * len(records)
            limits.at_most(limits.UNPACKED_BYTES, size, "a sheet takes {} bytes", "clear stray cells")
    return records


def _text(value: Any) -> str:
    if isinstance(value, float):  # a fourth decimal, so that 1.234 cannot be taken for thousands
        return repr(value) + ("0" if repr(value)[-4:-3] == "." and "e" not in repr(value) else "")
    return "" if value is None else str(value)


def read_parquet(content: bytes, path: Path) -> Table:
    parquet = import_extra("pyarrow.parquet", "tables", f"reading {path}")
    with parsing(path, "Parquet"):
        file = parquet.ParquetFile(io.BytesIO(content))
        groups = [file.metadata.row_group(group) for group in range(file.num_row_groups)]
    rows = file.metadata.num_rows
    unpacked = max(sum(group.total_byte_size for group in groups), 8 * rows * file.metadata.num_columns)
    limits.at_most(limits.UNPACKED_BYTES, unpacked, f"{path} unpacks to {{}} bytes", "split it")
    with parsing(path, "Parquet"):
        stored, origin = file.read(), Origin(path)
        kept = [i for i, name in enumerate(stored.column_names) if not name.startswith("__index_level_")]
        names = unique_names([" ".join(stored.column_names[i].split()) for i in kept])
        columns = [_column(n, stored.column(i), origin) for n, i in zip(names, kept, strict=True) if rows]
    if not columns:
        raise ValueError(f"{path} is empty: check the path")
    return Table(origin, columns, named=True)


def _column(name: str, values: Any, origin: Origin) -> Column:
    from pyarrow import types

    if types.is_nested(values.type):
        doubt = f"{origin.path} has lists or records in column {name!r}: flatten it, or --ignore it"
        return Column(name, origin, np.zeros(len(values)), doubt=doubt)
    if types.is_floating(values.type) or types.is_integer(values.type):
        return array_column(name, values.to_numpy(), origin)
    column = array_column(
        name, np.array(["" if v is None else v for v in values.to_pylist()], object), origin
    )
    column.nominal = types.is_dictionary(values.type)
    return column
