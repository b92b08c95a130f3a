"""What the user asks of preprocessing."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class Choices:
    """None leaves it to the data. But with `classify` None the target only orders the rows."""

    classify: bool | Literal["auto"] | None = True
    target: str | None = None
    ignore: Sequence[str] = ()
    holder: str | None = None
    scale: str | None = None
    features: int | None = None
    index_base: int | None = None
    categorical: Sequence[str] = ()
    numeric: Sequence[str] = ()
    day_first: bool | None = None
    keep_totals: bool = False
    decimal: str | None = None
    rules: int = 2  # under 1, a column is numbers or categories, and no row or column is left out
