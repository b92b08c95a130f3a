"""The column to predict, as class numbers or as values."""

import re
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from torchdec.common import limits
from torchdec.common.text import listed
from torchdec.data.preprocessing.census import FEW_VALUES, census, is_text, merge_levels
from torchdec.data.preprocessing.choices import Choices
from torchdec.data.preprocessing.columns import codes_of
from torchdec.data.preprocessing.poll import Poll
from torchdec.data.table import Column, Level, Table

_OTHER_TARGET = "name another column with --target"
_PLAIN = re.compile(r"[-+]?(0|[1-9][0-9]*)(\.0+)?")


@dataclass
class TargetEncoder:
    """For classes 0, 1, ...: their `levels`, and the `labels` that people know them by. Else None."""

    levels: list[Level] | None = None
    labels: list[Level] | None = None
    written: list[str] | None = None  # each label as text, which tells 1 from +1 and 1.0

    @classmethod
    def fit(
        cls, poll: Poll, pick: Callable[[Table], Column], choices: Choices, notes: list[str]
    ) -> "TargetEncoder":
        name, counts = poll(lambda table: pick(table).name)[0], poll(lambda table: census(pick(table)))
        nominal, classify = any(count["nominal"] for count in counts), choices.classify
        words = (choices.rules > 1 or is_text(counts)) and any(count["words"] for count in counts)
        if classify == "auto":
            classify = words or nominal or _are_classes(poll, pick, counts)
            if not (words or nominal):
                task, other = ("classification", "regression")[:: 1 if classify else -1]
                notes.append(f"{task}, by the values of the target (--task {other} overrides it)")
        if not words and not classify:
            return cls()
        if classify is False:
            word = next(count["first word"] for count in counts if count["words"])
            raise ValueError(
                f"{word}, and this model predicts numbers: use --model logistic, or {_OTHER_TARGET}"
            )
        spellings = poll(lambda table: _complete(pick(table)).spellings())
        labels, merged = merge_levels(spellings)
        if not classify:
            return cls(list(labels), list(labels.values()))
        _check_classes(name, list(labels.values()), sum(counts.total() for counts in spellings))
        encoder = cls(list(labels), list(labels.values()))
        if choices.rules > 1:
            encoder._keep_writing(poll(lambda table: pick(table).writings()))
        if list(labels) != list(range(len(labels))):
            notes.append(f"classes, numbered from 0: {listed(encoder.labels or (), 10)}")
        notes += [f"in {name}, read {listed(merged)}"] if merged else []
        return encoder

    def _keep_writing(self, writings: list[Counter[Any]]) -> None:
        """If one label would not survive as a number, as 007 would not, all of them are text."""
        usual, pairs = merge_levels(writings)[0], list(zip(self.levels or (), self.labels or (), strict=True))
        self.written = [str(label if isinstance(level, str) else usual[level]) for level, label in pairs]
        for (level, _), text in zip(pairs, self.written, strict=True):
            if isinstance(level, str):
                lost = text.replace(".", "").isdecimal()
            else:
                lost = text != str(level) and not _PLAIN.fullmatch(text)
            if lost:
                self.labels = list(self.written)
                return

    def encode(self, column: Column, notes: list[str]) -> np.ndarray:
        """Class -1 stands for a label that training did not have."""
        if self.levels is None or self.labels is None:
            return _complete(column).finite_numbers()
        codes = codes_of(_complete(column), self.levels)
        if unknown := int((codes < 0).sum()):
            first = column.describe(int(codes.argmin()))
            if 10 * unknown > len(codes):
                raise ValueError(
                    f"{first}, and the classes are {listed(self.labels)}: spell the labels alike"
                )
            notes.append(f"{unknown:,} row(s) have a label that training lacks, and count as errors: {first}")
        return codes


def _are_classes(poll: Poll, pick: Callable[[Table], Column], counts: list[dict[str, Any]]) -> bool:
    """A few values that recur, or whole numbers that count off many classes of like sizes."""
    rows, values = sum(count["numbers"] for count in counts), set().union(*(c["values"] for c in counts))
    if any(value % 1 for value in values):
        return len(values) <= min(FEW_VALUES, max(2, rows // 2))

    def tally(table: Table) -> Counter[float]:
        found = (
            part[: limits.CLASSES + 1].tolist() for part in np.unique(pick(table).numbers, return_counts=True)
        )
        return Counter(dict(zip(*found, strict=True)))

    sizes = sum(poll(tally), Counter[float]())
    if any(value % 1 for value in sizes):
        return False
    if len(sizes) <= 2 * FEW_VALUES:
        return len(sizes) <= max(5, rows // 2)
    numbered = min(sizes) in (0, 1) and max(sizes) - min(sizes) + 1 == len(sizes) <= limits.CLASSES
    return numbered and 2 * min(sizes.values()) >= max(*sizes.values(), 10)


def _complete(column: Column) -> Column:
    rows = np.flatnonzero(~np.isfinite(column.numbers)).tolist()
    levels = column.levels() if rows else []
    words = set(column.words.tolist())
    numeric = len(rows) < len(column.numbers) and not words
    if gaps := [row for row in rows if numeric or not (levels[row] and isinstance(levels[row], str))]:
        raise ValueError(
            f"{column.describe(gaps[0])}, and a target must be there and finite ({len(gaps):,} such row(s)): "
            f"repair or remove the row, or {_OTHER_TARGET}"
        )
    return column


def _check_classes(name: str, labels: list[Level], rows: int) -> None:
    if len(labels) == 1:
        raise ValueError(
            f"the target {name!r} is always {labels[0]!r}, and it takes two classes to learn: {_OTHER_TARGET}"
        )
    fractions = any(isinstance(label, float) for label in labels)
    if len(labels) > (min(FEW_VALUES, max(2, rows // 2)) if fractions else max(2 * FEW_VALUES, rows // 4)):
        numbers = not any(isinstance(label, str) for label in labels)
        raise ValueError(
            f"the target {name!r} has {len(labels):,} values in {rows:,} rows ({listed(labels, 3)}), so they "
            f"are not classes: {'use --model ridge, or ' if numbers else ''}{_OTHER_TARGET}"
        )
    limits.at_most(limits.CLASSES, len(labels), f"the target {name!r} has {{}} classes", _OTHER_TARGET)
