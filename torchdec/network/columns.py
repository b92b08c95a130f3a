"""Tensors with a node axis, seen side by side in logical order as the columns of one matrix."""

import math
from collections.abc import Sequence

from torch import Tensor

Box = tuple[slice, ...]


def width(tensors: Sequence[Tensor]) -> int:
    return sum(math.prod(tensor.shape[1:]) for tensor in tensors)


class Span:
    """Columns `start` to `stop`, as views of these tensors or others of their shapes, in any layout."""

    def __init__(self, tensors: Sequence[Tensor], start: int, stop: int) -> None:
        self.boxes: list[tuple[int, Box]] = []
        for i, tensor in enumerate(tensors):
            if stop <= 0:
                break
            size = math.prod(shape := tensor.shape[1:])
            if start < size:
                self.boxes += [(i, box) for box in _cover(shape, max(start, 0), min(stop, size))]
            start, stop = start - size, stop - size

    def of(self, tensors: Sequence[Tensor]) -> list[Tensor]:
        views = [tensors[i][:, *box] if box else tensors[i] for i, box in self.boxes]
        return views or [tensors[0].new_empty(len(tensors[0]), 0)]


def fragment(tensors: Sequence[Tensor], number: int, parts: int) -> Span:
    """One of `parts` spans whose widths differ by at most 1. The numbers go round."""
    whole, number = width(tensors), number % parts
    return Span(tensors, number * whole // parts, (number + 1) * whole // parts)


def _cover(shape: Sequence[int], start: int, stop: int) -> list[Box]:
    """The entries `start` to `stop` of one tensor: the end of a row, whole rows, and the start of another."""
    if start >= stop:
        return []
    if stop - start == math.prod(shape):
        return [()]
    row = math.prod(shape[1:])
    (first, skipped), (last, left) = divmod(start, row), divmod(stop, row)

    def within(index: int, start: int, stop: int) -> list[Box]:
        return [(slice(index, index + 1), *box) for box in _cover(shape[1:], start, stop)]

    if first == last:
        return within(first, skipped, left)
    head, first = (within(first, skipped, row), first + 1) if skipped else ([], first)
    return [*head, *([(slice(first, last),)] if first < last else []), *within(last, 0, left)]
