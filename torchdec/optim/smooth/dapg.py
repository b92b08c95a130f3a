import torch
from torch import Tensor

from torchdec.network.consensus import momentum
from torchdec.network.network import Network
from torchdec.optim.base import Method, Params, State
from torchdec.optim.steps import lifted_gossip, mean_curvature, one_step_size, step_size


class DAPG(Method):
    """Decentralized accelerated proximal gradient descent (Ye, Zhou, Luo and Zhang 2020).

    Minimizes f + g, where g is the groups' `prox`. From X = Y = X0 and S = grad(X0), with G = grad(Y):

        S = Mix(S + G - G_previous);   P = prox(Y - lr S)
        X' = Mix(P);   Y' = Mix(X' + momentum(μ/L) (X' - X))

    The answer is P, whose zeros mixing would fill in. Each Mix takes `consensus_rounds` of Chebyshev gossip,
    lifted as in `Mudag`. As there, L and μ are the nodes' means if those are given.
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
        super().__init__(params, net, lr=step_size(lr, L))
        gain = 1 + 2 * (stiffest / L - 1)  # of disagreement at the stiffest node; found by experiment
        self.consensus_rounds, self.lift = lifted_gossip(net, consensus_rounds, 0.55, 0.2, gain)
        self.momentum = momentum(mu / L)

    def _start(self, x: Tensor) -> State:
        return State(X=x, P=x, S=torch.zeros_like(x), G=torch.zeros_like(x))

    def _iterate(self, s: State, y: Tensor, grad: Tensor) -> Tensor:
        lr = one_step_size(self._lr)
        tracked, s.G = (grad - s.G).add_(s.S), grad
        s.S = self._mix(tracked) if self.steps else tracked
        s.P = self._prox(y.sub(s.S, alpha=lr), lr)
        previous, s.X = s.X, self._mix(s.P)
        return self._mix(previous.lerp(s.X, 1 + self.momentum))

    def _answer(self, s: State, y: Tensor) -> Tensor:
        return s.P

    def _mix(self, x: Tensor) -> Tensor:
        return x.sub(self.net.disagreement(x, self.consensus_rounds), alpha=1 - self.lift)
