import math

from torch import Tensor

from torchdec.common.checks import count, one_of
from torchdec.network.consensus import chebyshev_rounds
from torchdec.network.network import Network
from torchdec.optim.base import Params
from torchdec.optim.smooth.triangles import SimilarTriangles
from torchdec.optim.steps import mix_rounds


class ConsensusAGD(SimilarTriangles):
    """Accelerated gradient descent with a consensus subroutine (Rogozin, Lukoshkin, Gasnikov, Kovalev and
    Shulgin 2021; the survey's Algorithm 5). With t and g as in `SimilarTriangles`:

        Y = X + t (U - X);   U' = prox(Consensus(U + (t/g) (μ (Y - U) - grad(Y))));   X' = X + t (U' - X)

    The answer is X. Nothing tracks the gradients, so consensus has to tighten as the method proceeds: step k
    leaves q exp(-k q) of the disagreement, with q = sqrt(μ/L), or (k + 2)^-3 if μ = 0. A fixed number of
    `consensus_rounds` leaves an error floor. `consensus` is "chebyshev" on a fixed undirected graph, else
    "plain". Directed rounds must be doubly stochastic, and plain consensus then mixes by their own weights.

    Args:
        consensus: the kind of gossip that averages in each step, as for `net.consensus`.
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
        fixed = net.schedule.period == 1 and net.schedule.symmetric
        self.consensus = one_of(
            "consensus", consensus or ("chebyshev" if fixed else "plain"), ("chebyshev", "plain")
        )
        if self.consensus == "chebyshev" and not fixed:
            raise ValueError("chebyshev consensus needs a fixed undirected graph: use consensus='plain'")
        self.consensus_rounds = (
            None if consensus_rounds is None else count("consensus_rounds", consensus_rounds)
        )
        # The stiffest node amplifies disagreement by its own L_i, not by the mean.
        self.evenness = self.L / self._stiffest

    def _average(self, v: Tensor) -> Tensor:
        rounds = self.consensus_rounds or self._rounds()
        if self.net.schedule.symmetric:
            return self.net.consensus(v, rounds, self.consensus)
        return mix_rounds(self.net, v, rounds)

    def _rounds(self) -> int:
        q, spectrum = math.sqrt(self.mu / self.L), self.net.spectrum
        left = max(1e-16, self.evenness * (q * math.exp(-self.steps * q) if q else (self.steps + 2) ** -3))
        if self.consensus == "chebyshev":
            return chebyshev_rounds(spectrum.chi, left)
        if self.net.schedule.symmetric:
            return max(1, math.ceil(-spectrum.chi * math.log(left)))
        rounds, leaves = spectrum.burst
        return rounds * max(1, math.ceil(math.log(left) / math.log(max(leaves, 1e-16))))
