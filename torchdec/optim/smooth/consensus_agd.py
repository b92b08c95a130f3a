import math

from torch import Tensor

from torchdec.common.checks import count, one_of
from torchdec.network.consensus import chebyshev_rounds
from torchdec.network.network import Network
from torchdec.optim.base import Params
from torchdec.optim.smooth.triangles import SimilarTriangles


class ConsensusAGD(SimilarTriangles):
    """Accelerated gradient descent with a consensus subroutine (Rogozin, Lukoshkin, Gasnikov, Kovalev and
    Shulgin 2021; the survey's Algorithm 5). With t and g as in `SimilarTriangles`:

        Y = X + t (U - X);   U' = prox(Consensus(U + (t/g) (μ (Y - U) - grad(Y))));   X' = X + t (U' - X)

    The answer is X. Nothing tracks the gradients, so consensus has to tighten as the method proceeds: step k
    leaves q exp(-k q) of the disagreement, with q = sqrt(μ/L), or (k + 2)^-3 if μ = 0. A fixed number of
    `consensus_rounds` leaves an error floor. `consensus` is "chebyshev" on a fixed graph, else "plain".
    """

    def __init__(
        self,
        params: Params,
        net: Network,
        *,
        smoothness: float | None = None,
        strong_convexity: float | None = None,
        mean_smoothness: float | None = None,
        mean_strong_convexity: float | None = None,
        consensus: str | None = None,
        consensus_rounds: int | None = None,
    ) -> None:
        super().__init__(params, net, smoothness, strong_convexity, mean_smoothness, mean_strong_convexity)
        fixed = net.schedule.period == 1
        self.consensus = one_of(
            "consensus", consensus or ("chebyshev" if fixed else "plain"), ("chebyshev", "plain")
        )
        if self.consensus == "chebyshev" and not fixed:
            raise ValueError("chebyshev consensus needs a fixed graph: use consensus='plain'")
        self.consensus_rounds = (
            None if consensus_rounds is None else count("consensus_rounds", consensus_rounds)
        )
        # The stiffest node amplifies disagreement by its own L_i, not by the mean.
        self.evenness = min(1.0, self.L / (smoothness or self.L))

    def _average(self, v: Tensor) -> Tensor:
        return self.net.consensus(v, self.consensus_rounds or self._rounds(), self.consensus)

    def _rounds(self) -> int:
        q, chi = math.sqrt(self.mu / self.L), self.net.spectrum.chi
        left = max(1e-16, self.evenness * (q * math.exp(-self.steps * q) if q else (self.steps + 2) ** -3))
        if self.consensus == "chebyshev":
            return chebyshev_rounds(chi, left)
        return max(1, math.ceil(-chi * math.log(left)))
