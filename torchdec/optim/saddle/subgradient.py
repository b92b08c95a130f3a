import math

from torch import Tensor

from torchdec.common.checks import positive
from torchdec.network.network import Network
from torchdec.optim.base import Params, State
from torchdec.optim.saddle.base import SaddleMethod


class SaddleSubgradient(SaddleMethod):
    """Subgradient descent-ascent (Mateos-Núñez and Cortés 2015), for non-smooth problems on bounded sets.

    In step k, with exact or sampled subgradients and M the mixing matrix:

        Z' = prox(M Z - lr/sqrt(k) F(Z))

    By default lr = `distance` / `lipschitz`: bounds on |Z0 - z*| and on |F_i|. The answer is the mean of the
    Z with the weights k, and its error falls like 1/sqrt(k).
    """

    def __init__(
        self,
        params: Params,
        net: Network,
        *,
        lr: float | None = None,
        lipschitz: float | None = None,
        distance: float | None = None,
    ) -> None:
        if lr is None:
            lr = positive("distance", distance) / positive("lipschitz", lipschitz)
        super().__init__(params, net, lr=lr)

    def _start(self, z: Tensor) -> State:
        return State(A=z)

    def _iterate(self, s: State, z: Tensor, grad: Tensor) -> Tensor:
        k = self.steps + 1
        decay = 1 / math.sqrt(k)
        z = self._project(self._descend(self._gossip(z, self.net.mix), grad, decay), decay)
        s.A.lerp_(z, 2 / (k + 1))
        return z
