"""Which columns of a table of histograms hold masses, and what the histograms and their bins are called."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from torchdec.data.preprocessing.kinds import names_an_id
from torchdec.data.preprocessing.rows import without_totals
from torchdec.data.table import Column, Table, find_column, name_key

_TOTAL = re.compile(r"(grand |row )?(totals?|sum):?|total .*|.* total")
_BIN = re.compile(r"(bins?|buckets?)( .*)?")
_YEAR = re.compile(r"year|date")
_STEPS = 5  # equal ones, from which a first column is taken for an axis


@dataclass
class Masses:
    values: np.ndarray  # a histogram a row
    places: list[str]  # of each histogram, for messages
    labels: list[str] | None
    bins: list[str] | None
    notes: list[str]


def masses(table: Table, ignore: Sequence[str], in_columns: bool) -> Masses:
    table = without_totals(table)
    path, notes = table.origin.path, [note.partition(" (--keep-totals")[0] for note in table.notes]
    ignored = [table.columns[find_column(name, table.names, "--ignore", path)] for name in ignore]
    columns = [column for column in table.columns if column not in ignored]
    reasons = {column: why for column in columns if (why := _no_mass(column, table))}
    columns = [column for column in columns if column not in reasons] or columns
    if total := _total(columns, table.named):
        columns.remove(total)
        reasons[total] = "holds totals"
    notes += [
        f"left out the column {c.name!r}, which {why}" for c, why in reasons.items() if c not in columns
    ]
    if not columns:
        raise ValueError(f"--ignore leaves no column of {path}: name fewer")
    values = numbers(columns)
    beside = next((c for c in table.columns if c not in columns and c is not total and any(c.cells())), None)
    row_names = [_name(cell) for cell in beside.cells()] if beside else None
    column_names = [column.name for column in columns] if table.named else None
    if not in_columns and beside in reasons and _BIN.fullmatch(name_key(beside.name)):
        in_columns = True
        notes.append(f"read a histogram from each column, since {beside.name!r} names the bins")
    elif not in_columns and beside in reasons and reasons[beside] == "rises in equal steps":
        notes.append("read a histogram from each row: if those steps are bins, pass --in-columns")
    if in_columns:
        places = [f"{path}, column {c.name!r}" for c in columns]
        return Masses(values.T, places, column_names, row_names, notes)
    if len(columns) == 1:
        return Masses(values.T, [str(path)], None, row_names, notes)
    return Masses(values, [table.origin.of(row) for row in range(table.rows)], row_names, column_names, notes)


def numbers(columns: Sequence[Column]) -> np.ndarray:
    for column in columns:
        if len(gaps := np.flatnonzero(np.isnan(column.finite_numbers()))):
            raise ValueError(f"{column.describe(gaps[0])}, where a number is needed: write 0 for no mass")
    return np.stack([column.numbers for column in columns], 1)


def _no_mass(column: Column, table: Table) -> str | None:
    if np.isnan(column.numbers).all():
        if len(column.words):
            return "holds labels"
        later = table.columns[table.columns.index(column) :]  # a gap between bins must not close in silence
        return "is empty" if table.rows > 1 and all(np.isnan(c.numbers).all() for c in later) else None
    if not table.named:
        return None
    first, key = column is table.columns[0], name_key(column.name)
    if names_an_id(column.name) or _YEAR.fullmatch(key):
        return "holds labels"
    if first and _BIN.fullmatch(key) and not any(_BIN.fullmatch(name_key(name)) for name in table.names[1:]):
        return "holds labels"
    steps = np.diff(column.numbers)
    if first and table.rows >= _STEPS and steps[0] > 0 and np.allclose(steps, steps[0], rtol=1e-3, atol=0):
        return "rises in equal steps"
    return None


def _total(columns: list[Column], named: bool) -> Column | None:
    """A column at either end that is called so, or is the sum of the others too often for chance."""
    if len(columns) < 3:
        return None
    whole = np.sum([column.numbers for column in columns], 0)
    for column in (columns[-1], columns[0]):
        called = named and [c for c in columns if _TOTAL.fullmatch(name_key(c.name))] == [column]
        enough = len(columns) > 3 and len(np.unique(whole)) >= (2 if named else 3)
        if called or (enough and np.allclose(2 * column.numbers, whole, rtol=1e-4, atol=0)):
            return column
    return None


def refuse_numeric_header(table: Table) -> None:
    """Bins are often named by numbers, which rise where masses seldom do."""
    columns = [column.numbers for column in table.columns if np.isfinite(column.numbers).all()]
    if table.rows < 2 or len(columns) < 3:
        return
    first, *others = np.stack(columns, 1)
    steps = np.diff(first)
    if (steps > 0).all() and not (np.diff(others) > 0).all(1).any():
        regular = np.allclose(steps, steps[0], rtol=1e-3, atol=0)
        if len(columns) >= (5 if regular else 8) or first.sum() > 10 * np.sum(others, 1).max():
            raise ValueError(
                f"{table.origin.of(0)} may name the bins, or be the first histogram: pass --header or "
                "--no-header"
            )


def _name(cell: object) -> str:
    return f"{cell:.15g}" if isinstance(cell, float) else str(cell).strip()
