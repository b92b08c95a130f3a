from torch import Tensor

from torchdec.network.network import Network
from torchdec.optim.base import Method, Params, State
from torchdec.optim.steps import descend, step_size


class DGD(Method):
    """Decentralized gradient descent (Nedić and Ozdaglar 2009).

        X' = X - W X / lambda_max - lr grad(X)

    A constant step stops short of the solution, by a distance that shrinks with `lr` (default 0.5/L).
    """

    _follows_edits = True

    def __init__(
        self, params: Params, net: Network, *, lr: float | None = None, smoothness: float | None = None
    ) -> None:
        super().__init__(params, net, lr=step_size(lr, smoothness, 0.5))

    def _iterate(self, s: State, x: Tensor, grad: Tensor) -> Tensor:
        x.sub_(self.net.laplacian(x), alpha=1 / self.net.spectrum.lambda_max)
        return descend(x, grad, self._lr, out=x)
