import math

import torch
from torch import Tensor

from torchdec.network.network import Network
from torchdec.optim.base import Method, Params, State
from torchdec.optim.changing.feedback import Feedback
from torchdec.optim.steps import accumulator, curvature


class ADOMPlus(Method):
    """ADOM+ (Kovalev, Gasanov, Gasnikov and Richtárik 2021). From X = Xf = X0, and all else 0:

        Xg = t1 X + (1 - t1) Xf;   Yg and Zg likewise, with s1;   G = grad(Xg) - nu Xg;   Q = Yg + Zg
        X' = X + eta (nu (Xg - X') - G + Y');   Y' = Y + theta (beta (G - Y') - Q/nu - X')
        Xf' = Xg + t2 (X' - X);   Yf' = Yg + s2 (Y' - Y);   H = E + (gamma/nu) Q;   E' = M H
        Z' = Z + gamma delta (Zg - Z) - (H - M H);   Zf' = Zg - zeta (Q - M Q)

    The answer is X. M is a block of `consensus_rounds`: single rounds need the fewest in all, and blocks
    of about χ the fewest gradients. `cautious` takes the constants of the proof, which are far slower.
    """

    def __init__(
        self,
        params: Params,
        net: Network,
        *,
        smoothness: float | None = None,
        strong_convexity: float | None = None,
        consensus_rounds: int = 1,
        cautious: bool = False,
    ) -> None:
        super().__init__(params, net)
        L, mu = curvature(smoothness, strong_convexity, strong=True)
        self._feedback, self.consensus_rounds = Feedback(net, consensus_rounds), consensus_rounds
        chi = self._feedback.chi
        slowing, damping, stiffness, self.zeta = (16, 14, 17, 0.5) if cautious else (2, 1, 4, 1.0)
        self.nu, self.t2 = mu / 2, math.sqrt(mu / L)
        self.s2 = self.t2 / (slowing * chi)
        self.t1, self.s1 = 1 / (1 / self.t2 + 0.5), 1 / (1 / self.s2 + 0.5)
        self.eta, self.beta, self.theta = 1 / (L * self.t2), 0.5 / L, self.nu / (4 * self.s2)
        self.gamma, self.delta = self.nu / (damping * self.s2 * chi**2), 1 / (stiffness * L)

    def _start(self, x: Tensor) -> State:
        zero = torch.zeros_like(x)
        return State(X=x, Y=zero, Yf=zero, Z=zero, Zf=zero, E=accumulator(x))

    def _iterate(self, s: State, xg: Tensor, grad: Tensor) -> Tensor:
        nu, eta, theta = self.nu, self.eta, self.theta
        yg, zg = s.Yf.lerp(s.Y, self.s1), s.Zf.lerp(s.Z, self.s1)
        g, q = grad.sub(xg, alpha=nu), yg + zg
        # X' and Y' define each other. Their changes solve a 2 by 2 system.
        rx = (s.Y - g).add_(xg - s.X, alpha=nu).mul_(eta)
        ry = (g - s.Y).mul_(self.beta).sub_(q, alpha=1 / nu).sub_(s.X).mul_(theta)
        cx, cy = 1 + eta * nu, 1 + theta * self.beta
        dx = rx.mul_(cy).add_(ry, alpha=eta).div_(cx * cy + eta * theta)
        dy = ry.sub_(dx, alpha=theta).div_(cy)
        s.X, s.Y, s.Yf = s.X + dx, s.Y + dy, yg.add_(dy, alpha=self.s2)
        fed_back, gap = self._feedback(s.E, q, self.gamma / nu)
        s.Z, s.Zf = s.Z.lerp(zg, self.gamma * self.delta).sub_(fed_back), zg.sub(gap, alpha=self.zeta)
        return xg.add(dx, alpha=self.t2).lerp_(s.X, self.t1)

    def _answer(self, s: State, xg: Tensor) -> Tensor:
        return s.X
