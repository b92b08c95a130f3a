"""The loop of the sliding methods: a round opens each stage, and local steps fill it."""

import math
from abc import ABC, abstractmethod
from typing import ClassVar

import torch
from torch import Tensor

from torchdec.common.checks import count
from torchdec.network.network import Network
from torchdec.optim.base import Method, Params, State
from torchdec.optim.nonsmooth.constants import required


class Staged(Method, ABC):
    """Stage k = 1, 2, ... fixes a slope S and a centre X, and then takes steps t = 1, ..., T from U = X:

        U' = argmin <S + g(U), ·> + a V(X, ·) + b V(U, ·);   B' = B + w (U' - B)

    V is the divergence of the groups' geometry. The stage ends with X = U, and moves the answer A towards B.
    X and U are kept in mirror coordinates, where an entropic coordinate cannot underflow.
    """

    _needs_budget: ClassVar[bool] = True

    def __init__(self, params: Params, net: Network, budget: int | None, local_steps: int | None) -> None:
        super().__init__(params, net)
        if self._needs_budget:
            required("budget", budget)
        self.budget = None if budget is None else count("budget", budget)
        self.local_steps = None if local_steps is None else count("local_steps", local_steps)

    @property
    def finished(self) -> bool:
        """Whether `budget` stages have ended. The answer changes only when a stage ends."""
        return bool(self.budget and self._variables and self._variables.stages >= self.budget)

    @property
    @abstractmethod
    def planned_steps(self) -> int:
        """The calls of `step()` that the budget takes."""

    @abstractmethod
    def _open(self, s: State) -> None:
        """Set the stage's slope `s.S`, its `s.length` T, and `s.pull`, which is a."""

    def _inner_weights(self, s: State) -> tuple[float, float]:
        """The pull b towards the last inner point, and the weight w of the new one in the stage's mean."""
        return s.pull * s.t / 2, 2 * (s.t + 1) / (s.t * (s.t + 3))

    def _close(self, s: State) -> None:
        s.A.lerp_(s.B, 2 / (s.k + 1))
        s.k += 1

    def _length(self, wanted: float) -> int:
        # The slack keeps a whole number from being rounded up by its last bit.
        return self.local_steps or max(1, math.ceil(wanted * (1 - 1e-12)))

    def _start(self, x: Tensor) -> State:
        u = self._prox.encode(x)
        return State(X=u, U=u, B=x.clone(), A=x.clone(), S=torch.zeros_like(x), k=1, t=1, stages=0)

    def _iterate(self, s: State, x: Tensor, grad: Tensor) -> Tensor:
        if s.t == 1:
            self._open(s)
        inertia, weight = self._inner_weights(s)
        step = 1 / (s.pull + inertia)
        s.U = self._prox(s.X.lerp(s.U, inertia * step).sub_(s.S + grad, alpha=step), step)
        point = self._prox.decode(s.U)
        s.B.lerp_(point, weight)
        if s.t < s.length:
            s.t += 1
            return point
        s.X, s.t, s.stages = s.U, 1, s.stages + 1
        self._close(s)
        return self._prox.decode(s.U)

    def _answer(self, s: State, x: Tensor) -> Tensor:
        return s.A
