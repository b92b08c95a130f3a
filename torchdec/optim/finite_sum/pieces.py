"""What the methods of this family share: a scaled Laplacian, and a solver for local problems."""

import math
from collections.abc import Callable

from torch import Tensor

from torchdec.common.checks import count
from torchdec.network.consensus import chebyshev_residual, momentum
from torchdec.network.network import Network


class UnitLaplacian:
    """N, with its spectrum in [0, 1]: W / lambda_max, or a Chebyshev polynomial of W for several rounds.

    Attributes:
        chi: 1 over the smallest positive eigenvalue of N.
    """

    def __init__(self, net: Network, rounds: int) -> None:
        self._net, self.rounds = net, count("consensus_rounds", rounds)
        self._left = chebyshev_residual(net.spectrum.chi, rounds)
        self.chi = (1 + self._left) / (1 - self._left)

    def __call__(self, x: Tensor) -> Tensor:
        return self._net.disagreement(x, self.rounds).div_(1 + self._left)


class LocalSolver:
    """A fixed number of Nesterov steps, so that every node and rank takes as many.

    The default, `effort` · sqrt(condition number), shrinks the start's error by about exp(-effort).
    """

    def __init__(self, smoothness: float, strong_convexity: float, steps: int | None, effort: float) -> None:
        default = math.ceil(effort * math.sqrt(smoothness / strong_convexity))
        self.steps = count("local_steps", default if steps is None else steps)
        self._lr, self._momentum = 1 / smoothness, momentum(strong_convexity / smoothness)

    def __call__(self, gradient: Callable[[Tensor], Tensor], start: Tensor, first: Tensor) -> Tensor:
        """The approximate zero of `gradient`, whose value `first` at `start` is known."""
        previous, x = start, start.sub(first, alpha=self._lr)
        for _ in range(self.steps - 1):
            ahead = previous.lerp(x, 1 + self._momentum)
            previous, x = x, ahead.sub_(gradient(ahead), alpha=self._lr)
        return x
