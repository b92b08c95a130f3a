"""A list with a batch for each node, for which `for x, y in loader` works too."""

import dis
import functools
import sys
from collections.abc import Callable, Iterator
from itertools import pairwise
from types import CodeType
from typing import Any


class NodeBatches(list[Any]):
    """Indexed or looped over, it gives the nodes' batches. Unpacked into their parts, it gives those stacked.

    Programs rely on the first, and Python tells an object nothing about the second. So the caller's
    instruction is read.
    """

    def __init__(self, batches: list[Any], stacked: Callable[[], Any]) -> None:
        super().__init__(batches)
        self._stacked = stacked

    def __iter__(self) -> Iterator[Any]:
        caller = sys._getframe(1)
        names, in_loop = _unpackings(caller.f_code).get(caller.f_lasti, (None, False))
        # With as many names as nodes, only a `for` over the loader is taken to ask for the parts.
        wants_parts = self and names == len(self[0]) and (in_loop or names != len(self))
        return iter(self._stacked()) if wants_parts else super().__iter__()

    def __reduce__(self) -> tuple[type, tuple[list[Any]]]:
        return list, (self[:],)


@functools.lru_cache(maxsize=256)
def _unpackings(code: CodeType) -> dict[int, tuple[int, bool]]:
    """For each unpacking in the code: into how many names, and whether they are a `for` loop's."""
    return {
        step.offset: (step.argval, before.opname == "FOR_ITER")
        for before, step in pairwise(dis.get_instructions(code))
        if step.opname == "UNPACK_SEQUENCE"
    }
