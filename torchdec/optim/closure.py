"""The base class of methods that choose their own points or rows within a step."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchdec.optim.base import Method, State


class ClosureMethod(Method):
    """Needs `step(closure)`, as LBFGS does. A subclass implements `_iterate_with`, and calls `_oracle`.

    `closure()` sets `.grad` at the current parameters and returns the per-node losses. `closure(indices)`
    does so for the mean over the (k, b) rows of each node's own shard.
    """

    def _iterate_with(self, s: State, x: Tensor) -> Tensor:
        """Advance `s` from the parameters `x` (a copy), and return what they hold until the next step."""
        raise NotImplementedError

    def _oracle(self, point: Tensor, indices: Tensor | None = None) -> Tensor:
        """The gradient at `point`, negated in groups that maximize."""
        self._flat.write(point)
        for parameter in self._flat.parameters:
            parameter.grad = None
        with torch.enable_grad():
            self._loss = self._closure() if indices is None else self._closure(indices)
        return self._gradient().clone()

    def step(self, closure: Callable[..., Any] | None = None) -> Any:
        """One iteration, which calls `closure` as often as it needs. Returns the closure's last value."""
        if closure is None:
            raise TypeError(f"{type(self).__name__} chooses where to evaluate: call step(closure)")
        x = self._flat.values().clone()
        s, self._closure, self._loss = self._begin(x), closure, None
        try:
            self._finish(self._iterate_with(s, x), x)
        finally:
            del self._closure
        return self._loss

    def advance(self) -> None:
        self.step()
