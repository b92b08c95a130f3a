"""Liars in an experiment. They train as the others do, and lie only in what they send."""

import math
from collections.abc import Callable, Iterable
from numbers import Integral
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdec.common.checks import one_of

# From the honest nodes' changes and the liars' own, a row each, to what the liars send: a row each, or one.
Attack = Callable[[Tensor, Tensor], Tensor]

SCALE, DEVIATIONS = 10, 5


def flip(honest: Tensor, own: Tensor) -> Tensor:
    return -SCALE * own


def alie(honest: Tensor, own: Tensor) -> Tensor:
    """A little is enough (Baruch et al. 2019)."""
    return honest.mean(0) - DEVIATIONS * honest.std(0, correction=int(len(honest) > 1))


def ipm(honest: Tensor, own: Tensor) -> Tensor:
    """Inner-product manipulation (Xie et al. 2019)."""
    return -SCALE * honest.mean(0)


def nan(honest: Tensor, own: Tensor) -> Tensor:
    return torch.full_like(own, math.nan)


ATTACKS: dict[str, Attack] = {attack.__name__: attack for attack in (flip, alie, ipm, nan)}


class Liars:
    """Which of a network's `nodes` lie, and how.

    Attributes:
        lying: whether each node does.
        name: the attack's, for ranks to compare.
    """

    def __init__(
        self, liars: Iterable[int] | None, attack: str | Attack | None, nodes: int, more: Iterable[str] = ()
    ) -> None:
        """`more` names attacks that the caller carries out by itself."""
        if liars is None or attack is None:
            raise ValueError("liars and attack go together, as in liars=[0, 3], attack='flip'")
        numbers: Any = liars.tolist() if isinstance(liars, Tensor | np.ndarray) else liars
        numbers = list(numbers) if isinstance(numbers, Iterable) else [None]
        if not all(
            isinstance(n, Integral) and not isinstance(n, bool) and 0 <= int(n) < nodes for n in numbers
        ):
            raise ValueError(
                f"liars lists nodes from 0 to {nodes - 1}, as in [0, {nodes - 1}]; got {liars!r}"
            )
        self.lying = np.isin(np.arange(nodes), numbers)
        if self.lying.all():
            raise ValueError(f"all {nodes} nodes are among the liars: leave some honest")
        self.name = (
            "a function" if callable(attack) else one_of("attack", str(attack).lower(), [*ATTACKS, *more])
        )
        self._attack = attack if callable(attack) else ATTACKS.get(self.name)

    def __repr__(self) -> str:
        return f"{np.flatnonzero(self.lying).tolist()}, by {self.name}"

    def told(self, changes: Tensor, nodes: np.ndarray | slice = slice(None)) -> Tensor:
        """The `changes` of those nodes, with lies in the liars' rows."""
        lying = self.lying[nodes]
        if not lying.any() or self._attack is None:
            return changes
        honest, liars = (
            torch.as_tensor(np.flatnonzero(kind), device=changes.device) for kind in (~lying, lying)
        )
        own = changes[liars]
        lies = self._attack(changes[honest] if len(honest) else own, own)
        if not isinstance(lies, Tensor) or lies.shape not in (own.shape, own.shape[1:]):
            raise ValueError(
                f"attack(honest, own) must return a tensor of the shape of own, {tuple(own.shape)}, or one "
                f"row of it; got {getattr(lies, 'shape', type(lies).__name__)}"
            )
        return changes.index_copy(0, liars, lies.to(own).expand_as(own))
