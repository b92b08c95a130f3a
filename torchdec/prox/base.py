"""What a method asks of a regularizer or a feasible set."""

from collections.abc import Sequence
from copy import deepcopy
from typing import Any

import numpy as np
import torch
from torch import Tensor


class Prox:
    """A convex function g of a node's whole parameter group. This base class is g = 0.

    Tensors have shape (k, n), a row per node. Steps are taken in mirror coordinates u = encode(x), which
    are x itself in the Euclidean geometry and ln x in the entropic one. In both, with V the geometry's
    divergence, the minimizer of <s, ·> + g + a V(x, ·) + b V(v, ·) is

        decode(prox((a encode(x) + b encode(v) - s) / (a + b), 1 / (a + b))).

    The step is one number, or one per column where the groups' steps differ.

    Subclass it for a g of your own: `__call__(u, step)` returns the minimizer of g + |· - u|²/(2 step) for
    each row. A checkpoint holds the attributes that are tensors or plain data, and restores them into the
    instance that the loading optimizer was built with.
    """

    euclidean = True

    def __call__(self, u: Tensor, step: float | Tensor = 1.0) -> Tensor:
        """The proximal step of size `step` from the mirror coordinates `u`."""
        return u

    def encode(self, x: Tensor) -> Tensor:
        return x

    def decode(self, u: Tensor) -> Tensor:
        return u

    def value(self, x: Tensor) -> Tensor:
        """g at each row of `x`, which must be feasible."""
        return x.new_zeros(len(x))

    def check_start(self, x: Tensor) -> None:
        """Refuse a start outside the feasible set."""

    def to_dict(self) -> dict[str, Any]:
        values = {key: v.item() if isinstance(v, np.generic) else v for key, v in vars(self).items()}
        return deepcopy({key: v for key, v in values.items() if _plain(v)}) | {"kind": type(self).__name__}


def _plain(value: Any) -> bool:
    if type(value) in (list, tuple, dict):
        return all(map(_plain, value.items() if isinstance(value, dict) else value))
    return type(value) in (bool, int, float, str, type(None)) or (isinstance(value, Tensor) and value.is_leaf)


class Blocks(Prox):
    """Each group's prox on that group's columns of the flat parameters."""

    def __init__(self, parts: Sequence[Prox], widths: Sequence[int]) -> None:
        self.parts, self.widths = parts, list(widths)
        self.euclidean = all(part.euclidean for part in parts)

    def __call__(self, u: Tensor, step: float | Tensor = 1.0) -> Tensor:
        steps = step.split(self.widths) if isinstance(step, Tensor) else [step] * len(self.parts)
        return torch.cat([part(block, h) for (part, block), h in zip(self._pairs(u), steps, strict=True)], 1)

    def encode(self, x: Tensor) -> Tensor:
        return x if self.euclidean else torch.cat([part.encode(block) for part, block in self._pairs(x)], 1)

    def decode(self, u: Tensor) -> Tensor:
        return u if self.euclidean else torch.cat([part.decode(block) for part, block in self._pairs(u)], 1)

    def value(self, x: Tensor) -> Tensor:
        return torch.stack([part.value(block) for part, block in self._pairs(x)]).sum(0)

    def check_start(self, x: Tensor) -> None:
        for part, block in self._pairs(x):
            part.check_start(block)

    def _pairs(self, x: Tensor) -> list[tuple[Prox, Tensor]]:
        return list(zip(self.parts, x.split(self.widths, dim=1), strict=True))
