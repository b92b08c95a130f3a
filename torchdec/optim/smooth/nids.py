from torch import Tensor

from torchdec.network.network import Network
from torchdec.optim.base import Method, Params, State
from torchdec.optim.steps import accumulator, descend, one_step_size, reciprocal, step_size


class NIDS(Method):
    """Network-independent step size (Li, Shi and Yan 2019). From D = 0:

        Z = X - lr (grad(X) + D);   R = W Z / lambda_max;   X' = prox(Z - R);   D' = D + R / lr

    The default `lr` = 1.9/L is 5% short of the limit on every graph. Pass 1/L where L is a rough guess.
    """

    _follows_edits = True

    def __init__(
        self, params: Params, net: Network, *, lr: float | None = None, smoothness: float | None = None
    ) -> None:
        super().__init__(params, net, lr=step_size(lr, smoothness, 1.9))

    def _start(self, x: Tensor) -> State:
        return State(D=accumulator(x))

    def _iterate(self, s: State, x: Tensor, grad: Tensor) -> Tensor:
        lr, scale = self._lr, 1 / self.net.spectrum.lambda_max
        z = descend(x, grad + s.D.to(x.dtype), lr, out=x)
        residual = self.net.laplacian(z)
        descend(s.D, residual, -scale * reciprocal(lr), out=s.D)
        z.sub_(residual, alpha=scale)
        return self._prox(z, one_step_size(lr)) if any(g.get("prox") for g in self.param_groups) else z
