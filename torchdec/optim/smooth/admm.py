import math

import numpy as np
import torch
from torch import Tensor

from torchdec.common.checks import positive
from torchdec.network.network import Network
from torchdec.optim.base import Method, Params, State
from torchdec.optim.steps import accumulator, curvature


class ADMM(Method):
    """Decentralized linearized ADMM (Ling, Shi, Wu and Ribeiro 2015). From D = R = 0:

        x_i' = x_i - (grad(X) + D + R)_i / (L + 2 c degree_i);   R' = c W X';   D' = D + R'

    It converges for every `penalty` c. The default, sqrt(Lμ/(lambda_max lambda_min)), balances the primal
    rate against the dual one; for μ = 0 it is L/(4 lambda_max).

    Args:
        penalty: c, how strongly each node is pulled towards its neighbours.
    """

    def __init__(
        self,
        params: Params,
        net: Network,
        *,
        smoothness: float | None = None,
        strong_convexity: float | None = None,
        penalty: float | None = None,
    ) -> None:
        super().__init__(params, net)
        self.L, mu = curvature(smoothness, strong_convexity, strong=False)
        if penalty is None:
            balanced = math.sqrt(self.L * mu * net.spectrum.chi) if mu else self.L / 4
            penalty = balanced / net.spectrum.lambda_max
        self.penalty = positive("penalty", penalty)

    def _start(self, x: Tensor) -> State:
        schedule, here = self.net.schedule, self.net.local_nodes
        degrees = np.ones(schedule.nodes) if schedule.server else schedule.at(0).laplacian.diagonal()
        rates = 1 / (self.L + 2 * self.penalty * degrees[here.start : here.stop, None])
        return State(D=accumulator(x), R=torch.zeros_like(x), rates=torch.as_tensor(rates).to(x))

    def _iterate(self, s: State, x: Tensor, grad: Tensor) -> Tensor:
        x.addcmul_((grad + s.D.to(x.dtype)).add_(s.R), s.rates, value=-1)
        s.R = self.net.laplacian(x).mul_(self.penalty)
        s.D.add_(s.R)
        return x
