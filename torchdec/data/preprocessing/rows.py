"""Rows that are no examples: totals, and those without a target."""

import re

import numpy as np

from torchdec.common.text import fold, listed
from torchdec.data.table import SEPARATOR, Column, Table

_SUMMARY = re.compile(r"(grand |sub-? ?)?(totals?|sum|average|mean):?")
_SUMMARIES = 3  # rows at the end of a table that may hold some


def without_totals(table: Table) -> Table:
    """Last rows that are called so, and a first or last row that holds the sums of the others."""
    if table.matrix is not None or table.rows < 3:
        return table
    kept = np.ones(table.rows, bool)
    for row in range(table.rows - 1, max(1, table.rows - 1 - _SUMMARIES), -1):
        if not _is_called_total(table, row):
            break
        kept[row] = False
    for row in (int(np.flatnonzero(kept)[-1]), 0):
        kept[row] = not _holds_sums(table, row, kept)
    return _keep(table, kept, "of totals (--keep-totals keeps them)")


def with_targets(table: Table, target: Column) -> Table:
    present = has_value(target)
    if not present.any():
        raise ValueError(
            f"{table.origin.path} has no value in the target {target.name!r}: fill it, name another column "
            "with --target, or apply a model to these rows with `torchdec predict`"
        )
    return _keep(table, present, "without a target")


def has_value(target: Column) -> np.ndarray:
    present = ~np.isnan(target.numbers)
    if not present.all() and (len(target.words) or target.apart or not present.any()):
        return np.array([level != "" for level in target.levels()])
    return present


def _keep(table: Table, kept: np.ndarray, why: str) -> Table:
    if kept.all():
        return table
    gone, lines = np.flatnonzero(~kept), table.origin.lines
    places = f"row {listed(gone + 1)}" if lines is None else f"line {listed(lines[gone])}"
    rest = table.take(np.flatnonzero(kept))
    rest.notes = [*table.notes, f"skipped {len(gone):,} row(s) {why}: {places}"]
    return rest


def _is_called_total(table: Table, row: int) -> bool:
    """Its only text says so, in a column that names the rows: among grades, "average" is one more."""
    texts = [(column, _cell(column, row)) for column in table.columns if np.isnan(column.numbers[row])]
    texts = [(column, cell) for column, cell in texts if cell.strip()]
    for column, cell in texts[:1]:
        if _SUMMARY.fullmatch(fold(cell)) and column.cells().count(cell) == 1:
            alone = len(texts) == 1 and np.isnan(table.columns[0].numbers[row])
            return alone or column is table.columns[0]
    return False


def _holds_sums(table: Table, row: int, kept: np.ndarray) -> bool:
    """One sum may be chance, so it takes two, or a cell left empty where all other rows have one."""
    sums, unlabelled = 0, False
    for column in table.columns:
        value = column.numbers[row]
        if np.isnan(value):
            unlabelled |= not _cell(column, row).strip() and "" not in np.delete(column.levels(), row)
            continue
        others = column.numbers[kept & (np.arange(table.rows) != row)]
        others = others[np.isfinite(others) & (others != 0)]
        if not np.isclose(value, others.sum(), rtol=1e-4, atol=0):
            return False
        sums += len(others) > 2 and abs(value) > abs(others).max()
    return sums + unlabelled >= 2


def _cell(column: Column, row: int) -> str:
    cell = column.text.split(SEPARATOR, row + 1)[row] if column.text else ""
    return "" if cell in ("nan", "<NA>") else cell
