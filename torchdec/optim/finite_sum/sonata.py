import math

import torch
from torch import Tensor

from torchdec.common.checks import count, positive
from torchdec.network.consensus import momentum
from torchdec.network.network import Network
from torchdec.optim.base import Params, State
from torchdec.optim.changing.blocks import standard_block
from torchdec.optim.closure import ClosureMethod
from torchdec.optim.finite_sum.pieces import LocalSolver
from torchdec.optim.steps import curvature, mix_rounds


class SONATA(ClosureMethod):
    """Gradient tracking with local solves (Sun, Daneshmand and Scutari 2019). From S = G = grad(X):

        u_i = argmin f_i(x) + <s_i - g_i, x> + β/2 |x - x_i|²;   X' = M U;   S' = M S + G' - G

    `similarity` β bounds the distance of each node's Hessian from the mean one; the iterations grow with β/μ
    and not with L/μ. The argmin takes `local_steps` gradients, G' included. M is `consensus_rounds` rounds:
    by default ceil(sqrt(χ)) Chebyshev rounds, or about 1/gap plain ones on a changing graph.

    Args:
        local_steps: how many gradients a node spends on each local problem.
    """

    def __init__(
        self,
        params: Params,
        net: Network,
        *,
        smoothness: float | None = None,
        strong_convexity: float | None = None,
        similarity: float | None = None,
        local_steps: int | None = None,
        consensus_rounds: int | None = None,
    ) -> None:
        super().__init__(params, net)
        L, self.mu = curvature(smoothness, strong_convexity, strong=True)
        self.similarity = positive("similarity", similarity, zero=True)
        self._solve = LocalSolver(L + self.similarity, self.mu + self.similarity, local_steps, effort=4)
        self.local_steps, self._fixed, spectrum = self._solve.steps, net.schedule.period == 1, net.spectrum
        if consensus_rounds is None and self._fixed:
            consensus_rounds = math.ceil(math.sqrt(spectrum.chi))
        elif consensus_rounds is None:
            consensus_rounds = standard_block(spectrum.gap, spectrum.window)
        self.consensus_rounds = count("consensus_rounds", consensus_rounds)

    def _start(self, x: Tensor) -> State:
        grad = self._oracle(x)
        return State(S=grad.clone(), G=grad)

    def _iterate_with(self, s: State, x: Tensor) -> Tensor:
        shift = (s.S - s.G).sub_(x, alpha=self.similarity)
        u = self._solve(lambda y: self._oracle(y).add_(shift).add_(y, alpha=self.similarity), x, s.S)
        x, tracker = self._mix(torch.cat([u, s.S], 1)).chunk(2, 1)
        grad = self._oracle(x)
        s.S, s.G = (tracker + grad).sub_(s.G), grad
        return x

    def _mix(self, x: Tensor) -> Tensor:
        if self._fixed:
            return self.net.consensus(x, self.consensus_rounds)
        return mix_rounds(self.net, x, self.consensus_rounds)


class AccSONATA(SONATA):
    """`SONATA` on f + delta/2 |x - Z|², for delta = β - μ (Tian, Scutari, Cao and Gasnikov 2021).

    Every second iteration moves Z to X + momentum (X - X_before), so the iterations grow with sqrt(β/μ).
    The mean of S is that of G + delta (X - Z).
    """

    def _start(self, x: Tensor) -> State:
        return State(**vars(super()._start(x)), Z=x, before=x)

    def _iterate_with(self, s: State, x: Tensor) -> Tensor:
        delta, new = max(self.similarity - self.mu, 0), super()._iterate_with(s, x)
        s.S.add_(new - x, alpha=delta)
        if self.steps % 2:
            centre = s.before.lerp(new, 1 + momentum(self.mu / (self.mu + delta)))
            s.S.add_(s.Z - centre, alpha=delta)
            s.Z, s.before = centre, new.clone()
        return new
