import torch
from torch import Tensor

from torchdec.common.checks import count
from torchdec.network.network import Network
from torchdec.optim.base import Params, State
from torchdec.optim.saddle.base import ExtraStep


class MirrorProx(ExtraStep):
    """Mirror-Prox with multipliers S for consensus (Rogozin et al. 2021), so that it has no error floor.

    With step(g) the prox step of length h = 1/(2L) from Z along g, in each group's geometry, and S = 0:

        H = step(F(Z) + S);      S_H = S + Wn Z / (2h)
        Z' = step(F(H) + S_H);   S' = S + Wn H / (2h)

    For an entropic group, L is taken from the 1-norm to the max-norm. More `consensus_rounds` save oracle
    calls; ceil(sqrt(χ)) is optimal. A `sampled` oracle makes the primal steps shrink, as in `ExtraGradient`.

    The answer is Z. Without μ, or if `sampled`, it is the mean of the H with the weights k.
    """

    def __init__(
        self,
        params: Params,
        net: Network,
        *,
        lr: float | None = None,
        smoothness: float | None = None,
        strong_convexity: float | None = None,
        consensus_rounds: int = 1,
        sampled: bool = False,
    ) -> None:
        super().__init__(params, net, lr, smoothness, strong_convexity, sampled)
        self.consensus_rounds = count("consensus_rounds", consensus_rounds)
        self.sigma = self._multiplier_lr(1 / 2)

    def _start(self, z: Tensor) -> State:
        # U is Z in mirror coordinates, where a vanishing probability can still come back.
        zeros = torch.zeros_like(z)
        return State(Z=z, U=self._prox.encode(z), A=z.clone(), S=zeros, S_H=zeros)

    def _iterate(self, s: State, point: Tensor, grad: Tensor) -> Tensor:
        decay, pull = self._decay(), s.S if self._trial else s.S_H
        u = self._project(self._descend(s.U, grad + pull, decay), decay)
        multipliers = s.S.add(self._disagreement(point, self.consensus_rounds), alpha=self.sigma)
        z = self._prox.decode(u)
        if self._trial:
            s.S_H = multipliers
        else:
            self._average(s, point)
            s.Z, s.U, s.S = z, u, multipliers
        return z
