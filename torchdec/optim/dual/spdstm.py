import math

import torch
from torch import Tensor

from torchdec.network.network import Network
from torchdec.optim.base import Params, State
from torchdec.optim.dual.base import DualDescent


class SPDSTM(DualDescent):
    """Stochastic primal-dual similar triangles (Gorbunov, Dvinskikh and Gasnikov 2019).

    The f_i need not be smooth. From Y = Z = Y0 and A = 0:

        alpha = (1 + sqrt(1 + 4 c Lp A)) / (2 c Lp);   A' = A + alpha;   tau = alpha / A'
        X = conj((1 - tau) Y + tau Z);   Z' = Z - alpha W X;   Y' = (1 - tau) Y + tau Z'

    The answer is the mean of the X with the weights alpha, and its error falls like 1/k². c is 1, or with
    `cautious` the 4 that the theorem for sampled oracles needs, which doubles the steps. `batch_size` is
    ceil(k/10) in step k.
    """

    def __init__(
        self,
        params: Params,
        net: Network,
        *,
        strong_convexity: float | None = None,
        consensus_rounds: int = 1,
        cautious: bool = False,
    ) -> None:
        super().__init__(params, net, None, strong_convexity, consensus_rounds, smooth=False)
        self.first_alpha = 1 / ((4 if cautious else 1) * self.dual_smoothness)

    @property
    def batch_size(self) -> int:
        return 1 + self.steps // 10

    def _start(self, y: Tensor) -> State:
        return State(Z=y, X=torch.zeros_like(y), tau=1.0)

    def _iterate(self, s: State, query: Tensor, response: Tensor) -> Tensor:
        # A = c Lp alpha², so tau alone carries the sequence.
        alpha, gradient = self.first_alpha / s.tau, self._dual_gradient(response)
        s.X.lerp_(response, s.tau)
        s.Z.sub_(gradient, alpha=alpha)
        y = query.sub(gradient, alpha=s.tau * alpha)
        s.tau = 2 / (1 + math.sqrt(1 + 4 / s.tau**2))
        return y.lerp_(s.Z, s.tau)
