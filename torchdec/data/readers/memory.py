"""Tables that a program already holds: DataFrames, dicts of columns, arrays and sparse matrices."""

import os
from collections.abc import Mapping
from dataclasses import replace
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy import sparse

from torchdec.data.preprocessing import Choices
from torchdec.data.readers import read_table
from torchdec.data.readers.arrays import array_column, from_arrays
from torchdec.data.readers.grid import unique_names
from torchdec.data.table import Column, Origin, ReadOptions, Table, numbered


def is_path(value: object) -> bool:
    return isinstance(value, str | os.PathLike)


def as_table(data: Any, targets: Any, options: ReadOptions, *, name: str, by_column: bool = False) -> Table:
    """Any `targets` become the last column. An array of numbers is a matrix, unless read `by_column`."""
    if is_path(data):
        if targets is not None:
            raise ValueError(f"{data} holds its own targets: name their column, in place of giving values")
        return read_table(Path(data).expanduser(), options)
    origin, named = Origin(Path(name)), _named_columns(data)
    if named is None:
        array: Any = sparse.csr_array(data, copy=True) if sparse.issparse(data) else _array(data)
        if array.ndim < 2:
            raise ValueError(f"{name} must be a path, a DataFrame or a matrix, got the shape {array.shape}")
        if array.ndim > 2 or (array.dtype.kind in "biuf" and not by_column):
            return _matrix(array, targets, origin, options)
        dense = array.toarray() if sparse.issparse(array) else array
        named = list(zip(numbered(array.shape[1]), dense.T, strict=True))
    names = unique_names([" ".join(str(key).split()) for key, _ in named])
    columns = [_column(n, values, origin, options) for n, (_, values) in zip(names, named, strict=True)]
    if targets is not None:
        _check_order(data, targets)
        title = str(getattr(targets, "name", None) or options.target or "target")
        target = _column(title, targets, origin, options)
        # A target that was taken from the frame and is still in it must not also be a feature.
        columns = [column for column in columns if column.name != title or column.levels() != target.levels()]
        target.name = unique_names([*(column.name for column in columns), options.target or title])[-1]
        columns.append(target)
    if len(sizes := {len(column.numbers) for column in columns}) != 1:
        raise ValueError(
            f"{name} and any targets must have columns of one length, got the lengths {sorted(sizes)}"
        )
    return Table(origin, columns, named=names != numbered(len(names)))


def training_table(data: Any, targets: Any, options: ReadOptions, choices: Choices) -> tuple[Table, Choices]:
    """The table, and the choices with the name that the column of `targets` has got in it."""
    named = bool(choices.target or choices.categorical or choices.numeric)
    table = as_table(data, targets, options, name="the data", by_column=named)
    if sparse.issparse(table.matrix):  # as in a LIBSVM file: scaling would blow up the rare features
        choices = replace(choices, scale=choices.scale or "none")
    elif (
        table.matrix is not None and not table.image_shape and table.columns and np.isnan(table.matrix).any()
    ):
        table = as_table(data, targets, options, name="the data", by_column=True)  # whose gaps are filled
    if not table.columns:
        if choices.classify is not None:
            raise ValueError("an array needs targets: give a value for each row as the second argument")
        table = as_table(data, np.zeros(table.rows), options, name="the data")
    named = targets is not None and table.matrix is None
    return table, replace(choices, target=table.columns[-1].name) if named else choices


def _named_columns(data: Any) -> list[tuple[object, Any]] | None:
    """Of pandas, polars and Arrow, none of which is imported, of a mapping, or of a structured array."""
    if isinstance(data, Mapping) or (hasattr(data, "iloc") and data.ndim == 2):
        return list(data.items())
    if isinstance(data, np.ndarray):
        return [(name, data[name]) for name in data.dtype.names] if data.dtype.names else None
    names = getattr(data, "column_names", None) or getattr(data, "columns", None)
    return None if names is None else [(name, data[name]) for name in names]


def _array(values: Any) -> np.ndarray:
    if isinstance(values, np.ma.MaskedArray):
        return np.where(
            np.ma.getmaskarray(values), np.nan if values.dtype.kind in "biuf" else "", values.data
        )
    if isinstance(values, torch.Tensor):
        return (values.float() if values.dtype == torch.bfloat16 else values).to_dense().numpy(force=True)
    return np.asarray(values)


def _matrix(array: Any, targets: Any, origin: Origin, options: ReadOptions) -> Table:
    if sparse.issparse(array):
        array.sum_duplicates()
    table = from_arrays(array, None, origin.path)
    table.columns = [] if targets is None else [_column("label", targets, origin, options)]
    if table.columns and (given := len(table.columns[0].numbers)) != table.rows:
        raise ValueError(f"{origin.path} has {table.rows:,} rows and {given:,} targets: give one each")
    return table


def _column(name: str, values: Any, origin: Origin, options: ReadOptions) -> Column:
    """Read as the same column of a file would be, so that both give the same model."""
    array = _array(values)
    array = array[:, 0] if array.shape[1:] == (1,) else array
    if array.ndim != 1 or not len(array) or array.dtype.kind == "c":
        raise ValueError(
            f"in {origin.path}, {name!r} has the shape {array.shape} and the type {array.dtype}: give a real "
            "number or a text for each row, and at least one row"
        )
    if array.dtype.kind in "iuf":
        column = array_column(name, array, origin)
    else:
        cells = (array.astype(f"{array.dtype.kind}8[us]") if array.dtype.kind in "mM" else array).tolist()
        column = array_column(name, np.fromiter(map(_as_written, cells), object), origin, options.decimal)
        column.given = [cell if type(cell) in (str, bool) else None for cell in cells]
        if any(isinstance(cell, list | tuple | dict | set | np.ndarray) for cell in cells):
            column.doubt = (
                f"{origin.path} has lists or records in column {name!r}: flatten it, or --ignore it"
            )
    column.nominal = str(getattr(values, "dtype", "")).lower().startswith(("categor", "enum"))
    return column


def _as_written(cell: Any) -> Any:
    """A time has one spelling, whatever its unit and whichever library holds it."""
    if isinstance(cell, datetime):
        return "" if cell != cell else str(cell).removesuffix(" 00:00:00")
    return "" if cell is None else cell.total_seconds() if isinstance(cell, timedelta) else cell


def _check_order(data: Any, targets: Any) -> None:
    """Rows meet targets by position, whereas pandas would join them by their index."""
    if hasattr(data, "iloc") and hasattr(targets, "iloc"):
        ours, theirs = data.index, targets.index
        if not ours.equals(theirs) and set(ours) == set(theirs) and len(ours) == len(theirs):
            raise ValueError(
                "the data and the target have the same index in another order: pass target.loc[data.index], "
                "or target.to_numpy() if they match by position"
            )
