from torch import Tensor

from torchdec.network.consensus import momentum
from torchdec.network.network import Network
from torchdec.optim.base import Method, Params, State
from torchdec.optim.steps import accumulator, curvature, descend, lifted_gossip, step_size


class Mudag(Method):
    """Multi-consensus accelerated gradient descent (Ye, Luo, Zhou and Zhang 2020). From X = Y = X0, D = 0:

        Z = Y - lr grad(Y);   D' = D - (1 - h) Gap(Z + D);   X' = Z + D';   Y' = X' + momentum(μ/L) (X' - X)

    The answer is X. Gap is the disagreement that `consensus_rounds` of Chebyshev gossip remove, and h
    lifts that polynomial's negative values. Too few rounds make the method diverge, not slow down.
    """

    def __init__(
        self,
        params: Params,
        net: Network,
        *,
        lr: float | None = None,
        smoothness: float | None = None,
        strong_convexity: float | None = None,
        consensus_rounds: int | None = None,
    ) -> None:
        L, mu = curvature(smoothness, strong_convexity, strong=True)
        super().__init__(params, net, lr=step_size(lr, L))
        self.consensus_rounds, self.lift = lifted_gossip(net, consensus_rounds, residual=0.35, lift=0.18)
        self.momentum = momentum(mu / L)

    def _start(self, x: Tensor) -> State:
        return State(X=x, D=accumulator(x))

    def _iterate(self, s: State, y: Tensor, grad: Tensor) -> Tensor:
        z = descend(y, grad, self._lr)
        s.D.sub_(self.net.disagreement(z + s.D.to(y.dtype), self.consensus_rounds), alpha=1 - self.lift)
        previous, s.X = s.X, z.add_(s.D)
        return previous.lerp(s.X, 1 + self.momentum)

    def _answer(self, s: State, y: Tensor) -> Tensor:
        return s.X
