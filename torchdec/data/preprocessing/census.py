"""Counts of a column in each file, and what all files' counts say together."""

from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from torchdec.data.table import Column, Level

FEW_VALUES = 10  # numbers with no more values than this may be codes, like 2, 4 and "more"


def census(column: Column) -> dict[str, Any]:
    """What tells numbers from text, in one file."""
    if column.doubt:
        raise ValueError(column.doubt)
    numbers = column.numbers[~np.isnan(column.numbers)]
    return {
        "numbers": len(numbers),
        "values": set(np.unique(numbers)[: FEW_VALUES + 1].tolist()),
        "words": len(column.words),
        "first word": column.describe(column.words[0]) if len(column.words) else None,
        "nominal": column.nominal,
    }


def is_text(counts: Sequence[dict[str, Any]]) -> bool:
    """From each file's census. A few words among many numbers are slips, and are refused."""
    numbers, words = (sum(count[key] for count in counts) for key in ("numbers", "words"))
    if any(count["nominal"] for count in counts):
        return True
    measured = len(set().union(*(count["values"] for count in counts))) > FEW_VALUES
    if 0 < words < numbers and (measured or 20 * words < numbers or words == 1):
        slip = next(count["first word"] for count in counts if count["words"])
        raise ValueError(
            f"{slip}, where most cells are numbers: repair or empty the cell, or leave the column out with "
            "--ignore"
        )
    return words > 0


def merge_levels(spellings: Iterable[Counter[tuple[Level, Level]]]) -> tuple[dict[Level, Level], list[str]]:
    """Each level with its commonest spelling, numbers first; and the spellings that were taken for others."""
    total: Counter[tuple[Level, Level]] = Counter()
    for counts in spellings:
        total.update(counts)
    usual: dict[Level, Level] = {}
    merged = []
    for level, spelling in sorted(total, key=lambda pair: (-total[pair], str(pair[1]))):
        if usual.setdefault(level, spelling) != spelling:
            merged.append(f"{spelling!r} as {usual[level]!r}")
    return {level: usual[level] for level in sorted(usual, key=lambda v: (isinstance(v, str), v))}, merged


def deviation(mean: Any, variance: Any) -> np.ndarray:
    """What to divide by: 1 where a feature is constant but for rounding."""
    if not np.isfinite(variance).all():
        raise ValueError("the data holds values too large to square: repair them, or change their unit")
    spread = np.sqrt(variance)
    return np.where(spread > 1e-14 * np.abs(mean), spread, 1.0)
