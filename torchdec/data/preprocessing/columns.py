"""Named or numbered columns as features: numbers filled and scaled, text one-hot encoded."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from torchdec.common import limits
from torchdec.common.text import listed
from torchdec.data.preprocessing.census import census, deviation, is_text, merge_levels
from torchdec.data.preprocessing.choices import Choices
from torchdec.data.preprocessing.poll import Poll
from torchdec.data.table import Column, Level, Table

_DENSE_WIDTH = 7  # features per column, up to which the encoded table is kept dense

Pick = Callable[[Table], dict[str, Column]]


@dataclass
class ColumnEncoder:
    """The features are the numeric columns in their order, then the categories of each text column.

    Attributes:
        numeric: for each column, the fill for missing cells, the shift and the divisor.
        categories: for each text column, its levels.
    """

    numeric: dict[str, list[float]]
    categories: dict[str, list[Level]]

    @property
    def width(self) -> int:
        return len(self.numeric) + sum(map(len, self.categories.values()))

    @classmethod
    def fit(
        cls, poll: Poll, pick: Pick, names: list[str], choices: Choices, notes: list[str]
    ) -> "ColumnEncoder":
        def ask(question: Callable[[Column], Any], names: list[str]) -> dict[str, tuple[Any, ...]]:
            answers = poll(lambda table: [question(column) for column in map(pick(table).__getitem__, names)])
            return dict(zip(names, zip(*answers, strict=True), strict=True))

        rows, scale, typed = sum(poll(lambda table: table.rows)), choices.scale != "none", choices.rules > 1
        counts = ask(_count if typed else census, names)
        text = {name for name in names if (counts[name][0]["nominal"] if typed else is_text(counts[name]))}
        present = {name: sum(c["numbers"] for c in counts[name]) for name in names if name not in text}
        if not typed and (empty := [name for name, count in present.items() if not count]):
            raise ValueError(f"the column {empty[0]!r} has no values at all: leave it out with --ignore")

        with np.errstate(over="ignore", invalid="ignore"):  # `deviation` refuses what overflows
            sums = ask(lambda column: np.nansum(column.finite_numbers()), list(present))
            means = {name: float(sum(sums[name]) / (count or 1)) for name, count in present.items()}
            squares = ask(lambda column: np.nansum((column.numbers - means[column.name]) ** 2), list(present))
        spreads = {name: float(deviation(mean, sum(squares[name]) / rows)) for name, mean in means.items()}
        numeric = {n: [mean, mean, spreads[n]] if scale else [mean, 0.0, 1.0] for n, mean in means.items()}
        if gaps := [f"{name} ({rows - count:,})" for name, count in present.items() if count < rows]:
            notes.append(f"filled missing cells with the column's mean: {listed(gaps)}")
        if scale and numeric:
            notes.append(f"scaled {len(numeric):,} numeric column(s) to mean 0 and variance 1")

        categories: dict[str, list[Level]] = {}
        for name, spellings in ask(Column.spellings, [name for name in names if name in text]).items():
            levels, merged = merge_levels(spellings)
            what = f"the column {name!r} has {{}} categories"
            limits.at_most(limits.CATEGORIES, len(levels), what, "leave it out with --ignore")
            categories[name] = list(levels)
            if merged:
                notes.append(f"in {name}, read {listed(merged)}")
            if missing := sum(counts["", ""] for counts in spellings):
                notes.append(f"filled {missing:,} missing cell(s) of {name} with a category of their own")
            if 2 * len(levels) > rows > 20:
                notes.append(f"most rows have a {name} of their own, which teaches little: consider --ignore")
        if categories:
            notes.append(f"one-hot encoded: {listed(f'{n} ({len(v):,})' for n, v in categories.items())}")
        return cls(numeric, categories)

    def encode(self, columns: dict[str, Column], rows: int, notes: list[str]) -> Any:
        """`notes` hears of missing cells and of categories that training did not have."""
        numbers, gaps = np.empty((len(self.numeric), rows)), []
        for row, (name, (fill, shift, divisor)) in zip(numbers, self.numeric.items(), strict=True):
            values = columns[name].finite_numbers()
            missing = np.isnan(values)
            row[:] = (np.where(missing, fill, values) - shift) / divisor
            gaps += [f"{name} ({missing.sum():,})"] if missing.any() else []
        if gaps:
            notes.append(f"filled missing cells with the training mean: {listed(gaps)}")
        blocks = [_one_hot(columns[name], levels, notes) for name, levels in self.categories.items()]
        if self.width <= _DENSE_WIDTH * (len(self.numeric) + len(blocks)):
            return np.hstack([numbers.T, *(block.toarray() for block in blocks)])
        return sparse.hstack([sparse.csr_array(numbers.T), *blocks], format="csr")


def _count(column: Column) -> dict[str, Any]:
    return {"numbers": int((~np.isnan(column.numbers)).sum()), "nominal": column.nominal}


def _one_hot(column: Column, levels: list[Level], notes: list[str]) -> sparse.csr_array:
    codes = codes_of(column, levels)
    known = np.flatnonzero(codes >= 0)
    if unknown := len(codes) - len(known):
        first = column.describe(int(codes.argmin()))
        notes.append(f"{unknown:,} cell(s) are in no known category and count for none: {first}")
    return sparse.csr_array((np.ones(len(known)), (known, codes[known])), shape=(len(codes), len(levels)))


def codes_of(column: Column, levels: list[Level]) -> np.ndarray:
    """The position of each row's level, or -1."""
    if column.doubt:
        raise ValueError(column.doubt)
    position = {level: code for code, level in enumerate(levels)}
    return np.array([position.get(level, -1) for level in column.levels()], dtype=np.int64)
