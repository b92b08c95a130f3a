import math

from torch import Tensor

from torchdec.common.checks import count
from torchdec.network.network import Network
from torchdec.optim.base import Params, State
from torchdec.optim.dual.base import MAX_BATCH, DualDescent


class SSTMsc(DualDescent):
    """Stochastic similar triangles for a strongly convex dual (Gorbunov, Dvinskikh and Gasnikov 2019).

    The paper's A grows until it overflows, so this carries gamma = mp + 1/A. The first step has Y = Z = Y0,
    tau = 1 and gamma' = Lp + mp. After it:

        tau = 2 / (1 + sqrt(1 + 4 Lp / gamma));   gamma' = (1 - tau) gamma + tau mp
        T = (1 - tau) Y + tau Z;   X = conj(T)
        Z' = Z + tau/gamma' (mp (T - Z) - W X);   Y' = (1 - tau) Y + tau Z'

    The answer is the latest X, so with a sampled oracle make the last batch large. `batch_size` is
    ceil((1 + sqrt(mp/Lp))^k) in step k, up to `max_batch`.
    """

    def __init__(
        self,
        params: Params,
        net: Network,
        *,
        smoothness: float | None = None,
        strong_convexity: float | None = None,
        consensus_rounds: int = 1,
        max_batch: int = MAX_BATCH,
    ) -> None:
        super().__init__(params, net, smoothness, strong_convexity, consensus_rounds)
        self.max_batch = count("max_batch", max_batch)

    @property
    def batch_size(self) -> int:
        growth = self.steps * math.log1p(self._rate)
        return math.ceil(math.exp(growth)) if growth < math.log(self.max_batch) else self.max_batch

    def _start(self, y: Tensor) -> State:
        return State(Z=y, tau=1.0, gamma=self.dual_smoothness + self.dual_convexity)

    def _iterate(self, s: State, query: Tensor, response: Tensor) -> Tensor:
        move = (
            (query - s.Z).mul_(self.dual_convexity).sub_(self._dual_gradient(response)).mul_(s.tau / s.gamma)
        )
        s.X, y = response, query.add(move, alpha=s.tau)
        s.Z.add_(move)
        s.tau = 2 / (1 + math.sqrt(1 + 4 * self.dual_smoothness / s.gamma))
        s.gamma += s.tau * (self.dual_convexity - s.gamma)
        return y.lerp_(s.Z, s.tau)
