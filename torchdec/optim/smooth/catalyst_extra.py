import math

import torch
from torch import Tensor

from torchdec.common.checks import count, positive
from torchdec.network.consensus import momentum
from torchdec.network.network import Network
from torchdec.optim.base import Method, Params, State
from torchdec.optim.steps import accumulator, curvature


class CatalystEXTRA(Method):
    """`EXTRA` on f_i + tau/2 |x - y_i|², whose centre Y moves with momentum (Li and Lin 2020).

    From X = Y = X0 and D = R = 0:

        X' = X - (grad(X) + tau (X - Y))/(L + tau) - D - R;   R' = W X'/(2 lambda_max);   D' = D + R'

    After every `inner_steps` (default 2χ), X and R are extrapolated with momentum(μ/(μ + tau)) from the
    end of the previous run, and Y = X. tau is `proximity`, by default L/χ - μ, or 0 if that is negative.

    Args:
        proximity: tau, how strongly each inner problem is pulled towards its centre.
        inner_steps: how many steps of `EXTRA` each inner problem gets.
    """

    def __init__(
        self,
        params: Params,
        net: Network,
        *,
        smoothness: float | None = None,
        strong_convexity: float | None = None,
        proximity: float | None = None,
        inner_steps: int | None = None,
    ) -> None:
        super().__init__(params, net)
        self.L, mu = curvature(smoothness, strong_convexity, strong=True)
        chi = net.spectrum.chi
        self.tau = positive(
            "proximity", max(self.L / chi - mu, 0) if proximity is None else proximity, zero=True
        )
        self.inner_steps = count("inner_steps", math.ceil(2 * chi) if inner_steps is None else inner_steps)
        self.momentum = momentum(mu / (mu + self.tau))

    def _start(self, x: Tensor) -> State:
        zero = torch.zeros_like(x)
        return State(Y=x, X_end=x, D=accumulator(x), R=zero, R_end=zero)

    def _iterate(self, s: State, x: Tensor, grad: Tensor) -> Tensor:
        move = grad.add(x - s.Y, alpha=self.tau).div_(self.L + self.tau).add_(s.D).add_(s.R)
        x = x - move
        s.R = self.net.laplacian(x).div_(2 * self.net.spectrum.lambda_max)
        s.D.add_(s.R)
        if (self.steps + 1) % self.inner_steps:
            return x
        # R is linear in X, so it follows the jump without a round.
        s.Y, s.X_end = s.X_end.lerp(x, 1 + self.momentum), x
        s.R, s.R_end = s.R_end.lerp(s.R, 1 + self.momentum), s.R
        return s.Y
