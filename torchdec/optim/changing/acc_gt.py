import math

import torch
from torch import Tensor

from torchdec.common.checks import count
from torchdec.network.network import Network
from torchdec.optim.base import Method, Params, State
from torchdec.optim.changing.blocks import block_gap, standard_block
from torchdec.optim.steps import curvature, descend, mix_rounds, spectrum_for
from torchdec.topology.spectrum import Spectrum


class AccGT(Method):
    """Accelerated gradient tracking (Li and Lin 2021). From X = Z = X0 and S = 0, with G = grad(Y):

        Y = t Z + (1 - t) X;   S' = M S + G - G_previous
        Z' = (M (c Y + Z) - (lr/t) S')/(1 + c);   X' = t Z' + (1 - t) M X

    The answer is X. With μ > 0, t = c = sqrt(μ lr). With μ = 0, c = 0 and t falls from 1 like 2/steps.
    M is a block of `consensus_rounds`, by default about 1/gap. Shorter blocks need a far smaller `lr`.

    Args:
        consensus_rounds: how many rounds make up each product with M.
    """

    def __init__(
        self,
        params: Params,
        net: Network,
        *,
        lr: float | None = None,
        smoothness: float | None = None,
        strong_convexity: float | None = None,
        consensus_rounds: int | None = None,
    ) -> None:
        L, self.mu = curvature(smoothness, strong_convexity, strong=False)
        spectrum = spectrum_for(self, net)
        if consensus_rounds is None:
            consensus_rounds = standard_block(spectrum.gap, spectrum.window)
        self.consensus_rounds = count("consensus_rounds", consensus_rounds)
        if lr is None:
            lr = block_step(spectrum, self.mu / L, consensus_rounds) / L
        super().__init__(params, net, lr=lr)

    def _start(self, x: Tensor) -> State:
        return State(X=x, Z=x, S=torch.zeros_like(x), G=torch.zeros_like(x), t=1.0)

    def _iterate(self, s: State, y: Tensor, grad: Tensor) -> Tensor:
        lr = self._lr
        c = (self.mu * lr) ** 0.5
        t, reach = (c, c / self.mu) if self.mu else (s.t, lr / s.t)
        message = torch.stack([s.S, s.Z.lerp(y, c / (1 + c)), s.X], 1)
        tracked, z, x = mix_rounds(self.net, message, self.consensus_rounds).unbind(1)
        s.S, s.G = (grad - s.G).add_(tracked), grad
        s.Z = descend(z, s.S, reach / (1 + c))
        s.X = x.lerp(s.Z, t)
        s.t *= (math.sqrt(s.t**2 + 4) - s.t) / 2
        return s.X.lerp(s.Z, t if self.mu else s.t)

    def _answer(self, s: State, y: Tensor) -> Tensor:
        return s.X


def block_step(spectrum: Spectrum, inverse_condition: float, rounds: int) -> float:
    """The default lr · L for blocks of `rounds`, found by experiment."""
    gap = block_gap(spectrum.gap, spectrum.window, rounds)
    lowest = spectrum.mixing_min**rounds if rounds % 2 else 0
    return min(0.4 * (1 + lowest) ** 3 / (2 + lowest), max(gap**3, 4 * gap**2 * inverse_condition ** (1 / 3)))
