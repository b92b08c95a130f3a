"""Excel workbooks and Parquet files, whose readers are optional dependencies."""

import io
from pathlib import Path
from typing import Any

import numpy as np

from torchdec.common import limits
from torchdec.common.checks import import_extra
from torchdec.common.text import parsing
from torchdec.common.workbook import read_sheet
from torchdec.data.readers.arrays import array_column
from torchdec.data.readers.grid import read_grid, unique_names
from torchdec.data.table import Column, Origin, ReadOptions, Table


def read_workbook(content: bytes, path: Path, options: ReadOptions) -> Table:
    records, notes = read_sheet(content, path, options.sheet)
    table = read_grid(iter(records), path, options)
    table.notes += [note + (": --sheet names another" if "the largest" in note else "") for note in notes]
    return table


def read_parquet(content: bytes, path: Path) -> Table:
    parquet = import_extra("pyarrow.parquet", "tables", f"reading {path}")
    with parsing(path, "Parquet"):
        file = parquet.ParquetFile(io.BytesIO(content))
        groups = [file.metadata.row_group(group) for group in range(file.num_row_groups)]
    rows = file.metadata.num_rows
    unpacked = max(sum(group.total_byte_size for group in groups), 8 * rows * file.metadata.num_columns)
    limits.at_most(limits.UNPACKED_BYTES, unpacked, f"{path} unpacks to {{}} bytes", "split it")
    limits.fits_memory(2 * unpacked, f"the table in {path}", "use a part of it")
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
