import torch
from torch import Tensor

from torchdec.network.network import Network
from torchdec.optim.base import Method, Params, State
from torchdec.optim.steps import curvature, descend, gossip, spectrum_for, tracking_lag


class AccDNGD(Method):
    """Accelerated distributed Nesterov gradient descent (Qu and Li 2019; the survey's Algorithm 2).

    From Y = V = X0 and S = 0, with M = I - W/lambda_max, a = sqrt(μ lr) and G = grad(Y):

        S = S + G - G_previous;   X = M Y - lr S;   V' = (1 - a) M V + a M Y - (lr/a) S
        Y' = (X + a V')/(1 + a);   S' = M S

    The answer is X. `lr` = 1/((2χ + 6) L) is often several times faster than the default, but diverges on
    some problems. Stability is not monotone in `lr`: halving a step that works can break it.
    """

    def __init__(
        self,
        params: Params,
        net: Network,
        *,
        lr: float | None = None,
        smoothness: float | None = None,
        strong_convexity: float | None = None,
    ) -> None:
        L, self.mu = curvature(smoothness, strong_convexity, strong=True)
        if lr is None:
            lr = 1 / (L * (8 + tracking_lag(spectrum_for(self, net).chi, L, self.mu)))
        super().__init__(params, net, lr=lr)

    def _start(self, x: Tensor) -> State:
        return State(X=x, V=x, S=torch.zeros_like(x), G=torch.zeros_like(x))

    def _iterate(self, s: State, y: Tensor, grad: Tensor) -> Tensor:
        lr = self._lr
        a = (self.mu * lr) ** 0.5
        tracked, s.G = (grad - s.G).add_(s.S), grad
        mixed, v, s.S = gossip(self.net, [y, s.V, tracked])
        s.X, s.V = descend(mixed, tracked, lr), descend(v.lerp_(mixed, a), tracked, a / self.mu)
        return s.X.lerp(s.V, a / (1 + a))

    def _answer(self, s: State, y: Tensor) -> Tensor:
        return s.X
