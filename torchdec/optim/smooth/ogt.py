import math

import torch
from torch import Tensor

from torchdec.common.checks import positive
from torchdec.network.draws import Draws
from torchdec.network.network import Network
from torchdec.optim.base import Method, Params, State
from torchdec.optim.steps import curvature, descend, gossip, spectrum_for, step_size


class OGT(Method):
    """Optimal gradient tracking (Song, Shi, Pu and Yan 2021). Each round takes a gradient with chance p.

    From Y = Z = U = X0 and G = grad(X0), with b = μ lr, a round is:

        X = (1/2 - a) Y + a Z + U/2
        with chance p:  Δ = grad(X) - the last gradient taken, and U = X;  otherwise Δ = 0
        Z' = Mix((Z + b X - lr (G + Δ/p))/(1 + b));   U' = Mix(U);   G' = Mix(G) + Δ
        Y' = X + gamma (Z' - Z)

    Mix(V) = (1 + w) M V - w V_before is heavy-ball gossip, and every change to V also goes to V_before.
    A step runs the rounds up to the next gradient. All nodes toss the same coin, from `seed`; p is
    `probability`, by default about 1.4/sqrt(χ). The answer is Z.

    Args:
        probability: p, the chance that a round takes a gradient.
    """

    def __init__(
        self,
        params: Params,
        net: Network,
        *,
        lr: float | None = None,
        smoothness: float | None = None,
        strong_convexity: float | None = None,
        probability: float | None = None,
        seed: int | None = None,
    ) -> None:
        L, self.mu = curvature(smoothness, strong_convexity, strong=True)
        self.w = 1 / (1 + math.sqrt(1 - (1 - 1 / spectrum_for(self, net).chi) ** 2))
        self.p = positive("probability", 2 * (1 - math.sqrt(self.w)) if probability is None else probability)
        if self.p > 1:
            raise ValueError(f"probability must be at most 1, got {probability}")
        super().__init__(params, net, lr=step_size(lr, math.sqrt(L * self.mu), 0.5 * self.p))
        self.a = min(0.5 * math.sqrt(self.mu / L), 0.25)
        self.gamma = 4 * self.a / (2 - 3 * self.a)
        self.seed = net.seed if seed is None else seed
        self._coin = Draws(net, "OGT", seed)

    def _start(self, x: Tensor) -> State:
        return State(Y=x, Z=x, Z_before=x)

    def _iterate(self, s: State, x: Tensor, grad: Tensor) -> Tensor:
        if not self.steps:
            s.G = s.G_before = s.last = grad.clone()
        change: Tensor | None = grad - s.last
        s.last, s.U, s.U_before = grad, x, x
        for _ in range(self._coin.shared(self.steps).geometric(self.p)):
            x, change = self._round(s, x, change), None
        return x

    def _round(self, s: State, x: Tensor, change: Tensor | None) -> Tensor:
        """One round at `x`. Returns the next X."""
        lr = self._lr
        b = self.mu * lr
        estimate = s.G if change is None else s.G.add(change, alpha=1 / self.p)
        t, t_before = (descend(z.lerp(x, b / (1 + b)), estimate, lr / (1 + b)) for z in (s.Z, s.Z_before))
        now, before = torch.stack([t, s.U, s.G], 1), torch.stack([t_before, s.U_before, s.G_before], 1)
        z, u, g = (part.clone() for part in before.lerp_(gossip(self.net, [now])[0], 1 + self.w).unbind(1))
        s.Y, s.Z, s.Z_before = x.add(z - s.Z, alpha=self.gamma), z, t
        s.U, s.U_before = u, s.U
        s.G, s.G_before = (g, s.G) if change is None else (g + change, s.G + change)
        return s.Y.lerp(s.Z, 2 * self.a).lerp_(s.U, 0.5)

    def _answer(self, s: State, x: Tensor) -> Tensor:
        return s.Z
