"""The similar triangles method, for subclasses that say how the nodes average."""

import math

from torch import Tensor

from torchdec.network.network import Network
from torchdec.optim.base import Method, Params, State
from torchdec.optim.steps import mean_curvature


class SimilarTriangles(Method):
    """From X = U = X0, t = 1 and g = L + μ:

        Y = X + t (U - X);   U' = prox(Average(U + (t/g) (μ (Y - U) - grad(Y))));   X' = X + t (U' - X)
        t' solves L t'² = (1 - t') g;   g' = (1 - t') g + t' μ

    t and g stand for the survey's alpha/A and μ + 1/A. They stay bounded, where A overflows. L and μ are
    the nodes' means if those are given, since only the mean of the f_i is descended.
    """

    def __init__(
        self,
        params: Params,
        net: Network,
        smoothness: float | None,
        strong_convexity: float | None,
        mean_smoothness: float | None,
        mean_strong_convexity: float | None,
    ) -> None:
        super().__init__(params, net)
        self.L, self.mu, self._stiffest = mean_curvature(
            smoothness, strong_convexity, mean_smoothness, mean_strong_convexity, net.nodes, strong=False
        )

    def _average(self, v: Tensor) -> Tensor:
        raise NotImplementedError

    def _start(self, x: Tensor) -> State:
        return State(X=x, U=x, t=1.0, g=self.L + self.mu)

    def _iterate(self, s: State, y: Tensor, grad: Tensor) -> Tensor:
        step = s.t / s.g
        s.U = self._prox(self._average(s.U.lerp(y, step * self.mu).sub_(grad, alpha=step)), step)
        s.X = s.X.lerp(s.U, s.t)
        s.t = 2 / (1 + math.sqrt(1 + 4 * self.L / s.g))
        s.g += s.t * (self.mu - s.g)
        return s.X.lerp(s.U, s.t)

    def _answer(self, s: State, y: Tensor) -> Tensor:
        return s.X
