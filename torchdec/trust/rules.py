"""Means that a few wrong rows cannot drag away. Each takes n finite rows, of which up to f may be lies."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchdec.network.links import multiply

Rule = Callable[[Tensor, int], Tensor]


def trimmed_mean(rows: Tensor, f: int) -> Tensor:
    """For each entry, the mean of all but the f largest and the f smallest."""
    return rows.sort(0).values[f : len(rows) - f].mean(0)


def median(rows: Tensor, f: int) -> Tensor:
    return trimmed_mean(rows, (len(rows) - 1) // 2)


def krum(rows: Tensor, f: int) -> Tensor:
    """The row whose n - f - 2 nearest others are nearest (Blanchard et al. 2017)."""
    nearest = _squared_distances(rows).sort(1).values[:, 1 : len(rows) - f - 1]
    return rows[nearest.sum(1).argmin()]


def nnm(rows: Tensor, f: int) -> Tensor:
    """The trimmed mean, after each row has become the mean of its n - f nearest (Allouah et al. 2023)."""
    distances, kept = _squared_distances(rows), len(rows) - f
    shares = torch.zeros_like(distances).scatter_(
        1, distances.argsort(dim=1, stable=True)[:, :kept], 1 / kept
    )
    return trimmed_mean(multiply(shares, rows, rows_sum_to_zero=False), f)


RULES: dict[str, Rule] = {"nnm": nnm, "trimmed-mean": trimmed_mean, "median": median, "krum": krum}


def fewest_rows(rule: Rule, f: int) -> int:
    return 2 * f + (3 if rule is krum else 1)


def _squared_distances(rows: Tensor) -> Tensor:
    """By one product, with -1 on the diagonal so that a row is its own nearest."""
    # About the row of median length, which no minority can make long: a far centre would cost the digits.
    centred = rows - rows[rows.norm(dim=1).argsort()[len(rows) // 2]]
    products = multiply(centred, centred.T, rows_sum_to_zero=False)
    squares = products.diagonal()
    distances = (squares[:, None] + squares - 2 * products).nan_to_num_(math.inf, math.inf, math.inf)
    return distances.clamp_(min=0).fill_diagonal_(-1)
