import math

from torch import Tensor

from torchdec.network.network import Network
from torchdec.optim.base import Params, State
from torchdec.optim.changing.feedback import Feedback
from torchdec.optim.dual.base import DualMethod
from torchdec.optim.steps import accumulator, curvature


class ADOM(DualMethod):
    """Accelerated dual method for changing graphs (Kovalev, Shulgin, Richtárik, Rogozin and Gasnikov 2021).

    The parameters are Zg, and `.grad` is the primal response X. From Z = Zf = 0 and E = 0:

        Zg = t Z + (1 - t) Zf;   X = conj(Zg);   H = E - 2 L t X;   E' = M H
        Z' = Z + t (Zg - Z) + H - M H;   Zf' = Zg - μ (X - M X)

    The answer is X. L and μ are those of the f_i, not of their conjugates. t = 1/(2χ sqrt(L/μ)), with 7 in
    place of 2 if `cautious`. M is a block of `consensus_rounds`; longer ones save oracle calls, not rounds.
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
        self.L, self.mu = curvature(smoothness, strong_convexity, strong=True)
        self._feedback, self.consensus_rounds = Feedback(net, consensus_rounds), consensus_rounds
        self.t = math.sqrt(self.mu / self.L) / ((7 if cautious else 2) * self._feedback.chi)

    def _start(self, y: Tensor) -> State:
        return State(Z=y, E=accumulator(y))

    def _iterate(self, s: State, zg: Tensor, response: Tensor) -> Tensor:
        fed_back, gap = self._feedback(s.E, response, -2 * self.L * self.t)
        s.X, s.Z = response, s.Z.lerp(zg, self.t).add_(fed_back)
        return zg.sub(gap, alpha=self.mu).lerp_(s.Z, self.t)
