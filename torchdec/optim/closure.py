"""The base class of methods that choose their own points or rows within a step."""

from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

import torch
from torch import Tensor

from torchdec.network.replay import replaying
from torchdec.optim.base import Method, State
from torchdec.optim.hosting import uncompiled


class ClosureMethod(Method, oracle="closure"):
    """Needs `step(closure)`, as LBFGS does. A subclass implements `_iterate_with`, and calls `_oracle`.

    `closure()` sets `.grad` at the current parameters and returns the per-node losses. `closure(indices)`
    does so for the mean over the (k, b) rows of each node's own shard. A method that was asked to sample by
    importance calls `closure(indices, weights)`, and wants each row's loss times its weight in that mean.

    Successive calls of a step on the same rows see the same random numbers, such as dropout masks, so that
    the difference of two gradients holds no fresh noise.
    """

    on_server = False  # true while only node 0's gradient is wanted, so that the closure may skip the rest
    _replays: ExitStack
    _indices: Tensor | None = None
    _rewind: Callable[[], None] | None = None

    def _iterate_with(self, s: State, x: Tensor) -> Tensor:
        """Advance `s` from the parameters `x` (a copy), and return what they hold until the next step."""
        raise NotImplementedError

    def _oracle(self, point: Tensor, indices: Tensor | None = None, weights: Tensor | None = None) -> Tensor:
        """The gradient at `point`, negated in groups that maximize."""
        if self._rewind is not None and indices is self._indices:
            self._rewind()
        else:
            self._replays.close()
            self._indices, self._rewind = indices, self._replays.enter_context(replaying(point.device))
        self._flat.write(point)
        for parameter in self._flat.parameters:
            parameter.grad = None
        with torch.enable_grad():
            self._loss = self._closure(*(given for given in (indices, weights) if given is not None))
        return self._gradient().clone()

    @uncompiled
    def step(self, closure: Callable[..., Any] | None = None) -> Any:
        """One iteration, which calls `closure` as often as it needs. Returns the closure's last value."""
        if closure is None:
            raise TypeError(f"{type(self).__name__} chooses where to evaluate: call step(closure)")
        x = self._flat.values().clone()
        self._closure, self._loss = closure, None  # `_start` may call the oracle too
        try:
            with ExitStack() as self._replays:
                self._finish(self._iterate_with(self._begin(x), x), x)
        finally:
            del self._closure, self._replays
            self._rewind = self._indices = None
        return self._loss

    def advance(self) -> None:
        self.step()
