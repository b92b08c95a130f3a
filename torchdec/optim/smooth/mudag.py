from torch import Tensor

from torchdec.network.consensus import momentum
from torchdec.network.network import Network
from torchdec.optim.base import Method, Params, State
from torchdec.optim.steps import accumulator, descend, lifted_gossip, mean_curvature, step_size

SLACK = 1.2  # on the mean L: for a tenth more gradients, far fewer rounds keep the method stable


class Mudag(Method):
    """Multi-consensus accelerated gradient descent (Ye, Luo, Zhou and Zhang 2020). From X = Y = X0, D = 0:

        Z = Y - lr grad(Y);   D' = D - (1 - h) Gap(Z + D);   X' = Z + D';   Y' = X' + momentum(μ/L) (X' - X)

    The answer is X. Gap is the disagreement that `consensus_rounds` of Chebyshev gossip remove, and h
    lifts that polynomial's negative values. Too few rounds make the method diverge, not slow down.

    With `mean_smoothness` and `mean_strong_convexity`, the gradients follow the condition number of the mean
    loss. `smoothness`, the largest L_i, then only adds rounds, by the logarithm of its ratio to the mean.
    """

    def __init__(
        self,
        params: Params,
        net: Network,
        *,
        lr: float | None = None,
        smoothness: float | None = None,
        strong_convexity: float | None = None,
        mean_smoothness: float | None = None,
        mean_strong_convexity: float | None = None,
        consensus_rounds: int | None = None,
    ) -> None:
        L, mu, stiffest = mean_curvature(
            smoothness, strong_convexity, mean_smoothness, mean_strong_convexity, net.nodes, strong=True
        )
        L = min(stiffest, SLACK * L)
        super().__init__(params, net, lr=step_size(lr, L))
        gain = 1 + 12 * (stiffest / L - 1)  # of disagreement at the stiffest node; found by experiment
        self.consensus_rounds, self.lift = lifted_gossip(net, consensus_rounds, 0.35, 0.18, gain)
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
