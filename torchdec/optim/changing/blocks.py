"""Several rounds of plain gossip taken as one: a changing graph allows no Chebyshev acceleration."""

import math


def standard_block(gap: float, window: int) -> int:
    """The rounds, in whole windows, that remove at least 63% of the disagreement."""
    return window * math.ceil(1 / (gap * window) - 1e-9)


def block_gap(gap: float, window: int, rounds: int) -> float:
    """The share of disagreement that `rounds` rounds remove, at a mean `gap` per round of a window."""
    if rounds < window:
        return gap * rounds
    return 1 - max(0.0, 1 - gap * window) ** (rounds // window)
