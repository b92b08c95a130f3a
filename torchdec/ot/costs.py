"""Costs of moving mass: a grid, or any matrix."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdec.common.checks import count


@dataclass(frozen=True, init=False)
class Grid:
    """Squared distances between points spaced evenly over [0, 1] on each of one to three axes.

    Bins are numbered as `flatten()` does. Solvers work one axis at a time, and never form `matrix()`.

    Args:
        shape: the number of bins along each axis, such as an image's height and width.
    """

    shape: tuple[int, ...]

    def __init__(self, shape: int | Sequence[int]) -> None:
        sizes = tuple(shape) if isinstance(shape, Sequence) else (shape,)
        if not 1 <= len(sizes) <= 3:
            raise ValueError(f"a grid has one to three axes, got shape {sizes}: pass a cost matrix instead")
        object.__setattr__(self, "shape", tuple(count("a grid's size", size) for size in sizes))

    def matrix(self) -> Tensor:
        """The n × n costs, in float64."""
        points = torch.cartesian_prod(*map(axis_points, self.shape)).reshape(-1, len(self.shape))
        return (points[:, None] - points).square().sum(2)


def axis_points(size: int) -> Tensor:
    return torch.linspace(0, 1, size, dtype=torch.float64)


def as_real(name: str, value: Any) -> Tensor:
    """A float32 or float64 tensor, from a tensor, an array, or a list of those or of numbers."""
    try:
        if isinstance(value, list | tuple) and value and all(isinstance(row, Tensor) for row in value):
            value = torch.stack(list(value))
        tensor = value if isinstance(value, Tensor) else torch.from_numpy(np.array(value, order="C"))
    except (ValueError, TypeError, RuntimeError) as error:
        raise ValueError(f"{name} must be an array of numbers, with rows of one shape: {error}") from None
    if tensor.is_complex():
        raise ValueError(f"{name} must be real, got {tensor.dtype}")
    if not tensor.is_floating_point():
        return tensor.double()
    return tensor.to(torch.promote_types(tensor.dtype, torch.float32))


def as_cost(cost: Any) -> Grid | Tensor:
    if isinstance(cost, Grid):
        return cost
    matrix = as_real("cost", cost)
    if matrix.ndim != 2 or not matrix.numel():
        raise ValueError(f"cost must be a matrix or a td.ot.Grid, got shape {tuple(matrix.shape)}")
    if not all(bound.isfinite() for bound in matrix.detach().aminmax()):
        raise ValueError("cost has infinite or NaN entries: give a forbidden move a large finite cost")
    return matrix
