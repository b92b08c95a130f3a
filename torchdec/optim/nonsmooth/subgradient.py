import math

from torch import Tensor

from torchdec.common.checks import positive
from torchdec.network.network import Network
from torchdec.optim.base import Method, Params, State
from torchdec.optim.nonsmooth.constants import required, second_moment
from torchdec.optim.steps import descend


class Subgradient(Method):
    """The decentralized subgradient method (Nedić and Ozdaglar 2009). From A = X0, in step k = 1, 2, ...:

        h = min(lr/sqrt(k), 2/(μ k));   X' = prox(mix(X) - h g(X));   A' = A + 2/(k + 1) (X' - A)

    The answer is A. The default `lr` is sqrt(gap) R / sqrt(M² + σ²), for M = `lipschitz`, R = `distance`
    and the oracle's `variance` σ². In the entropic geometry the step is taken on ln X, M bounds the
    subgradients' largest entry, and R is sqrt(2 ln n).
    """

    def __init__(
        self,
        params: Params,
        net: Network,
        *,
        lr: float | None = None,
        lipschitz: float | None = None,
        distance: float | None = None,
        strong_convexity: float | None = None,
        variance: float = 0.0,
    ) -> None:
        if lr is None:
            moment = second_moment(lipschitz, variance)
            lr = required("distance", distance) * math.sqrt(net.spectrum.gap / moment)
        super().__init__(params, net, lr=lr)
        self.mu = positive("strong_convexity", strong_convexity or 0.0, zero=True)

    def _start(self, x: Tensor) -> State:
        return State(A=x)

    def _iterate(self, s: State, x: Tensor, grad: Tensor) -> Tensor:
        k, prox = self.steps + 1, self._prox
        h, cap = self._lr / math.sqrt(k), 2 / (self.mu * k) if self.mu else math.inf
        h = h.clamp(max=cap) if isinstance(h, Tensor) else min(h, cap)
        x = prox.decode(prox(descend(prox.encode(self.net.mix(x)), grad, h), h))
        s.A.lerp_(x, 2 / (k + 1))
        return x

    def _answer(self, s: State, x: Tensor) -> Tensor:
        return s.A
