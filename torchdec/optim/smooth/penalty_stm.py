import math

import torch
from torch import Tensor

from torchdec.common.checks import count, positive
from torchdec.network.consensus import chebyshev_rounds
from torchdec.network.network import Network
from torchdec.optim.base import Method, Params, State
from torchdec.optim.steps import accumulator, curvature


class PenaltySTM(Method):
    """Similar triangles with an inexact proximal step, or STP_IPS (Gorbunov, Dvinskikh and Gasnikov 2019).

    Minimizes the sum of the f_i plus `penalty`/2 <X, W X>. From X = Z = X0, A = 0 and D = 0:

        L a² = A + a;   A' = A + a;   Y = X + (a/A') (Z - X);   B = Z - a grad(Y)
        D' ≈ penalty W (B - a D');   Z' = B - a D';   X' = X + (a/A') (Z' - X)

    The answer is X. Chebyshev iteration solves for D' from the last D, and stops when it has cut the error
    to 0.3 or after `consensus_rounds`. The default `penalty` leaves a bias of the order of rounding. With
    μ > 0 the method restarts, keeping D, every 3 sqrt(L/μ) steps; `restart_every=0` switches that off.

    Args:
        net: a `td.Network` with a fixed undirected graph, or a `td.Constraint`.
        penalty: how heavily the nodes' disagreement counts. A smaller one saves rounds, and leaves a bias.
        restart_every: the number of steps between restarts, or 0 for none.
        consensus_rounds: the most rounds that one step may spend on its inner solve.
    """

    def __init__(
        self,
        params: Params,
        net: Network,
        *,
        smoothness: float | None = None,
        strong_convexity: float | None = None,
        penalty: float | None = None,
        restart_every: int | None = None,
        consensus_rounds: int | None = None,
    ) -> None:
        super().__init__(params, net)
        self.L, mu = curvature(smoothness, strong_convexity, strong=False)
        # Past the point where the linear system is as ill-conditioned as W, a larger penalty costs nothing.
        self.penalty = positive(
            "penalty", 1e14 * self.L / net.spectrum.lambda_min if penalty is None else penalty
        )
        if restart_every is None:
            restart_every = math.ceil(3 * math.sqrt(self.L / mu)) if mu else 0
        self.restart_every = count("restart_every", restart_every, least=0)
        self.consensus_rounds = (
            None if consensus_rounds is None else count("consensus_rounds", consensus_rounds)
        )

    def _start(self, x: Tensor) -> State:
        return State(X=x, Z=x, D=accumulator(x), A=0.0)

    def _iterate(self, s: State, y: Tensor, grad: Tensor) -> Tensor:
        a = self._weight(s.A)
        s.A += a
        dual = s.D.to(y.dtype)
        z = s.Z.sub(grad + dual, alpha=a)
        change = self._solve(z, dual, a)
        s.D.add_(change)
        s.Z = z.sub_(change, alpha=a)
        s.X = s.X.lerp(s.Z, a / s.A)
        if self.restart_every and (self.steps + 1) % self.restart_every == 0:
            s.A, s.Z = 0.0, s.X
        a = self._weight(s.A)
        return s.X.lerp(s.Z, a / (s.A + a))

    def _answer(self, s: State, y: Tensor) -> Tensor:
        return s.X

    def _weight(self, total: float) -> float:
        return (1 + math.sqrt(1 + 4 * self.L * total)) / (2 * self.L)

    def _solve(self, z: Tensor, dual: Tensor, a: float) -> Tensor:
        """Roughly the E with D + E = penalty W (Z - a E). Solving for the change keeps D from drifting."""
        spectrum = self.net.spectrum
        low, high = (1 + a * self.penalty * value for value in (spectrum.lambda_min, spectrum.lambda_max))
        step, ratio, weight = 2 / (high + low), (high - low) / (high + low), 2.0

        def improved(e: Tensor) -> Tensor:
            pull = self.net.laplacian(z.sub(e, alpha=a))
            return e.add(pull, alpha=step * self.penalty).sub_(dual + e, alpha=step)

        previous = torch.zeros_like(z)
        change = improved(previous)
        for _ in range((self.consensus_rounds or chebyshev_rounds(max(1, high / low), 0.3)) - 1):
            weight = 1 / (1 - ratio**2 * weight / 4)
            previous, change = change, previous.lerp_(improved(change), weight)
        return change
