"""Outer momentum for `Gossip`: a node repeats a share b of its own moves, and never its neighbours' pulls.

    U = b U + (X - A),   X += b U,   A = X      before X is sent
    X += P,   A += P                            when the pull P arrives

The nodes' mean thus takes a Nesterov step of size 1 on their mean move, as in DiLoCo. With the pulls in U,
the nodes could drift apart. The anchor A and the momentum U are kept in at least float32, as `A3`, `U3` and
so on in the method's state, by the parameter's position.
"""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor

from torchdec.network.columns import Span
from torchdec.network.message import fusable
from torchdec.optim.base import State


class Momentum:
    """Takes the anchors from `s`, and starts the missing ones at the weights."""

    def __init__(
        self, s: State, positions: list[int], parameters: list[Tensor], weights: list[Tensor], share: float
    ) -> None:
        for i, x in zip(positions, weights, strict=True):
            if not hasattr(s, f"A{i}"):
                anchor = x.to(torch.promote_types(x.dtype, torch.float32), copy=True)
                vars(s).update({f"A{i}": anchor, f"U{i}": torch.zeros_like(anchor)})
        self._A, self._U = ([getattr(s, f"{name}{i}") for i in positions] for name in "AU")
        self._parameters, self._b = parameters, share

    def push(self, weights: list[Tensor], span: Span) -> None:
        moving = [self._parameters[i].requires_grad for i, _ in span.boxes] or [True]
        for X, A, U, moves in fusable(span.of(weights), span.of(self._A), span.of(self._U), moving):
            torch._foreach_sub_(A, X)
            torch._foreach_mul_(U, self._b)
            torch._foreach_sub_(U, A)
            if frozen := [u for u, free in zip(U, moves, strict=True) if not free]:  # it must not roll on
                torch._foreach_zero_(frozen)
            torch._foreach_add_(X, U, alpha=self._b)
            torch._foreach_copy_(A, X)

    @contextmanager
    def following(self, weights: list[Tensor], span: Span) -> Iterator[None]:
        """The anchor moves as X does inside this block, with X's rounding."""
        groups = list(fusable(span.of(weights), span.of(self._A)))
        for X, A in groups:
            torch._foreach_sub_(A, X)
        yield
        for X, A in groups:
            torch._foreach_add_(A, X)

    def begin_anew(self, weights: list[Tensor]) -> None:
        """For weights that were replaced: the jump is no move to repeat."""
        warnings.warn(
            "the parameters were replaced since the last step, so Gossip drops its outer momentum: call "
            "opt.restart() on every rank after loading weights, and use none if they are replaced often",
            stacklevel=2,
        )
        torch._foreach_copy_(self._A, weights)
        torch._foreach_zero_(self._U)


def forget(s: State, *, but: list[int]) -> None:
    kept = set(but)
    for name in [name for name in vars(s) if re.fullmatch(r"[AU]\d+", name) and int(name[1:]) not in kept]:
        delattr(s, name)
