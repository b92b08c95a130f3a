"""Tables in JSON: records, lines, columns, rows, and LEAF's data sets of users."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from torchdec.common import limits
from torchdec.common.delimited import cell_text
from torchdec.common.json_values import parse_json
from torchdec.common.text import excerpt
from torchdec.data.readers.arrays import from_arrays
from torchdec.data.readers.grid import read_grid, unique_names
from torchdec.data.readers.numerals import parse_columns
from torchdec.data.table import SEPARATOR, Column, Origin, ReadOptions, Table

_DEPTH = 8  # of records in records


def read_json(text: str, path: Path, options: ReadOptions) -> Table:
    value = parse_json(text, path)
    notes: list[str] = []
    if isinstance(value, dict) and isinstance(value.get("user_data"), dict):
        return _leaf(value, path, options)
    if isinstance(value, dict):
        value = _rows_of(value, path, notes)
    if _all(value, list) and not any(isinstance(cell, list | dict) for row in value for cell in row):
        rows = ((number, list(map(cell_text, row))) for number, row in enumerate(value, start=1))
        return read_grid((row for row in rows if any(map(str.strip, row[1]))), path, options)
    if not _all(value, dict):
        raise ValueError(f"{path} is JSON, but no table: save a list of records, or one record on each line")
    table = _records(value, path, options)
    table.notes += notes
    return table


def _all(values: Any, kind: type) -> bool:
    return isinstance(values, list) and bool(values) and all(isinstance(value, kind) for value in values)


def _rows_of(value: dict[str, Any], path: Path, notes: list[str]) -> list[Any]:
    """The rows that an object holds, in one of the ways of pandas or under one key."""
    names, parts = value.get("columns"), list(value.values())
    if isinstance(names, list) and _all(value.get("data"), list):
        if any(len(row) != len(names) for row in value["data"]):
            raise ValueError(f"{path} has rows of another length than its {len(names)} columns: repair them")
        names = unique_names(list(map(str, names)))
        return [dict(zip(names, row, strict=True)) for row in value["data"]]
    if lists := [key for key, part in value.items() if _all(part, dict)]:
        if len(lists) > 1:
            raise ValueError(f"{path} has several lists of records ({', '.join(lists[:5])}): save one alone")
        notes.append(f"read the records under {lists[0]!r}")
        return value[lists[0]]
    if _all(parts, list):
        if len(set(map(len, parts))) > 1:
            raise ValueError(f"{path} is JSON with lists of several lengths, so no table: save its rows")
        return [dict(zip(value, row, strict=True)) for row in zip(*parts, strict=True)]
    if _all(parts, dict):  # by row and then column, or the reverse: rows are numbered, or else the more
        inner = list(dict.fromkeys(key for part in parts for key in part))
        outer_rank, inner_rank = ((all(map(str.isdecimal, keys)), len(keys)) for keys in (value, inner))
        notes.append(f"took the {'outer' if outer_rank > inner_rank else 'inner'} keys for the rows' names")
        if outer_rank > inner_rank:
            return parts
        limits.fits_memory(100 * len(inner) * len(parts), f"the table in {path}", "save it as LIBSVM")
        return [{name: part.get(key) for name, part in value.items()} for key in inner]
    return [value]


def _records(records: list[dict[str, Any]], path: Path, options: ReadOptions) -> Table:
    """Columns come in the order of the fullest record, so that a missing key cannot move the target."""
    rows = [dict(_flat(record)) for record in records]
    keys = list(dict.fromkeys(key for row in (max(rows, key=len), *rows) for key in row))
    if not keys:
        raise ValueError(f"{path} is JSON without values: check the path")
    limits.fits_memory(16 * len(keys) * len(rows), f"the table in {path}", "save it as LIBSVM")
    limits.at_most(limits.UNPACKED_BYTES, 16 * len(keys) * len(rows), f"{path} takes {{}} bytes", "split it")
    origin, names = Origin(path), unique_names([" ".join(key.split()) for key in keys])
    texts = [SEPARATOR.join(cell_text(row.get(key)) for row in rows) for key in keys]
    columns = parse_columns(names, texts, origin, options.decimal)
    nested = {key for row in rows for key, value in row.items() if isinstance(value, list | dict)}
    for key, column in zip(keys, columns, strict=True):
        if key in nested:
            column.doubt = f"{path} has lists or records in column {key!r}: flatten it, or --ignore it"
    return Table(origin, columns, named=True)


def _flat(record: dict[str, Any], prefix: str = "", depth: int = 0) -> Iterator[tuple[str, Any]]:
    for key, value in record.items():
        if isinstance(value, dict) and depth < _DEPTH:
            yield from _flat(value, f"{prefix}{key}.", depth + 1)
        else:
            yield prefix + key, value


def _leaf(value: dict[str, Any], path: Path, options: ReadOptions) -> Table:
    users, features, labels = [], [], []
    for user, data in value["user_data"].items():
        x, y = (data.get(key) if isinstance(data, dict) else None for key in "xy")
        if not (isinstance(x, list) and isinstance(y, list) and len(x) == len(y)):
            raise ValueError(f'{path}, user {excerpt(user)} needs lists "x" and "y" of one length: repair it')
        users += [user] * len(x)
        features += x
        labels += y
    try:
        matrix = np.array(features, dtype=np.float64)
    except (ValueError, TypeError, OverflowError):
        raise ValueError(
            f'{path} is LEAF with an "x" of text, or of several lengths: give each row as many numbers'
        ) from None
    if any(isinstance(label, list | dict) for label in labels):
        raise ValueError(f'{path} is LEAF with a "y" of lists: give each row one label')
    table = from_arrays(matrix, None, path)
    label_text = SEPARATOR.join(map(cell_text, labels))
    table.columns = parse_columns(["label"], [label_text], table.origin, options.decimal)
    names = SEPARATOR.join(map(cell_text, users))
    table.holders = Column("user", table.origin, np.full(len(users), np.nan), names, nominal=True)
    if idle := len(value["user_data"]) - len(set(users)):
        table.notes.append(f"left out {idle:,} user(s) without rows")
    return table
