import torch
from torch import Tensor

from torchdec.network.network import Network
from torchdec.optim.base import Method, Params, State
from torchdec.optim.steps import descend, reciprocal, step_size


class QuasiGlobalMomentum(Method):
    """Momentum that follows the network and not the node (Lin, Karimireddy, Stich and Jaggi 2021).

    From V = 0, with b the `momentum`:

        X' = M (X - lr (b V + grad(X)));   V' = b V + (1 - b) (X - X') / lr

    V averages whole moves, mixing included, so skewed data does not pile up in it as in SGD's own buffer.
    The default `lr` is (1 - b)/L.

    Args:
        momentum: the share of the earlier moves that each step keeps.
    """

    _follows_edits = True

    def __init__(
        self,
        params: Params,
        net: Network,
        *,
        lr: float | None = None,
        smoothness: float | None = None,
        momentum: float = 0.9,
    ) -> None:
        if not 0 <= momentum < 1:
            raise ValueError(f"momentum must be from 0 to below 1, got {momentum}")
        super().__init__(params, net, lr=step_size(lr, smoothness, 1 - momentum))
        self.momentum = momentum

    def _start(self, x: Tensor) -> State:
        return State(V=torch.zeros_like(x))

    def _iterate(self, s: State, x: Tensor, grad: Tensor) -> Tensor:
        lr, b = self._lr, self.momentum
        stepped = descend(x, grad.add(s.V, alpha=b), lr)
        self._warn_of_nan(stepped)
        mixed = self.net.mix(stepped)
        descend(s.V.mul_(b), mixed - x, (1 - b) * reciprocal(lr), out=s.V)
        return mixed
