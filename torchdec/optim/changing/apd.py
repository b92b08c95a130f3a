import warnings

import numpy as np
import torch
from torch import Tensor

from torchdec.network.network import Network
from torchdec.optim.base import Method, Params, State
from torchdec.optim.steps import curvature, descend, gossip, spectrum_for, tracking_lag
from torchdec.topology.spectrum import Spectrum

SLOW = 10_000  # a step this many times below 1/L deserves a warning


class APD(Method):
    """Accelerated Push-DIGing (Song, Shi, Pu and Yan 2021), for a fixed column-stochastic C.

    From X = Z = X0, S = 0 and a mass v = 1 at every node, with G = grad(X/v):

        S = S + G - G_previous;   Y = C (X - lr S);   Z' = C ((1 - b) Z + b X - a lr S)
        S' = C S;   v' = C v;   X' = (1 - tau) Y + tau Z'

    The answer is Y/v'. With μ > 0 (APD-SC), b = sqrt(μ lr), a = 1/b and tau = b/(1 + b). With μ = 0, step k
    has b = 0, a = 1 + k/4 and tau = 4/(k + 5). On an undirected graph, C = I - W/lambda_max.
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
        L, self.mu = curvature(smoothness, strong_convexity, strong=False)
        if lr is None:
            factor = slowdown(spectrum_for(self, net), L, self.mu, symmetric=net.schedule.symmetric)
            lr = 1 / (factor * L)
            if factor > SLOW:
                warnings.warn(
                    f"APD is very slow on this graph, where a stable step is {factor:,.0f} times below 1/L: "
                    "use a better connected graph",
                    stacklevel=2,
                )
        super().__init__(params, net, lr=lr)

    def _start(self, x: Tensor) -> State:
        return State(Y=x, Z=x, S=torch.zeros_like(x), G=torch.zeros_like(x), mass=x.new_ones(len(x), 1))

    def _iterate(self, s: State, point: Tensor, grad: Tensor) -> Tensor:
        lr, k, x = self._lr, self.steps, point * s.mass
        b = (self.mu * lr) ** 0.5
        reach, tau = (b / self.mu, b / (1 + b)) if self.mu else ((1 + k / 4) * lr, 4 / (k + 5))
        tracked, s.G = (grad - s.G).add_(s.S), grad
        message = [descend(x, tracked, lr), descend(s.Z.lerp(x, b), tracked, reach), tracked, s.mass]
        symmetric = self.net.schedule.symmetric
        s.Y, s.Z, s.S, s.mass = gossip(self.net, message) if symmetric else self.net.mix(message)
        return s.Y.lerp(s.Z, tau).div_(s.mass)

    def _answer(self, s: State, point: Tensor) -> Tensor:
        return s.Y / s.mass


def slowdown(spectrum: Spectrum, smoothness: float, strong_convexity: float, *, symmetric: bool) -> float:
    """The default 1/(lr L). The gap alone is no guide: eigenvalues that rotate resonate with the momentum."""
    if symmetric:
        return 8 + tracking_lag(spectrum.chi, smoothness, strong_convexity)
    z = spectrum.eigenvalues
    rotation = float((np.abs(z.imag) / (1 - np.abs(z)) ** 3).max())
    return 8 / spectrum.least_mass + tracking_lag(1 / spectrum.gap, smoothness, strong_convexity) + rotation
