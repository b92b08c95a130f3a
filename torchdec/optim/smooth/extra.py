import torch
from torch import Tensor

from torchdec.network.network import Network
from torchdec.optim.base import Method, Params, State
from torchdec.optim.steps import accumulator, descend, reciprocal, step_size


class EXTRA(Method):
    """The exact first-order algorithm (Shi, Ling, Wu and Yin 2015). From D = R = 0:

        X' = X - lr (grad(X) + D) - R / (2 lambda_max);   R' = W X';   D' = D + R' / (2 lambda_max lr)

    Mixing by the Laplacian leaves no negative eigenvalue, on which the default `lr` = 1/L relies.
    """

    _follows_edits = True

    def __init__(
        self, params: Params, net: Network, *, lr: float | None = None, smoothness: float | None = None
    ) -> None:
        super().__init__(params, net, lr=step_size(lr, smoothness))

    def _start(self, x: Tensor) -> State:
        return State(D=accumulator(x), R=torch.zeros_like(x))

    def _iterate(self, s: State, x: Tensor, grad: Tensor) -> Tensor:
        lr, scale = self._lr, 0.5 / self.net.spectrum.lambda_max
        descend(x, grad + s.D.to(x.dtype), lr, out=x).sub_(s.R, alpha=scale)
        s.R = self.net.laplacian(x)
        descend(s.D, s.R, -scale * reciprocal(lr), out=s.D)
        return x
