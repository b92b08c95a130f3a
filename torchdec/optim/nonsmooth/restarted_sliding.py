import math
from collections.abc import Callable

from torch import Tensor

from torchdec.network.network import Network
from torchdec.optim.base import Params, State
from torchdec.optim.nonsmooth.constants import strong_modulus
from torchdec.optim.nonsmooth.sliding import Sliding


class RestartedSliding(Sliding):
    """`Sliding` for μ-strongly convex losses, restarted from its answer: R-Sliding, or sampled, RS-Sliding.

    Phase s = 0, 1, ... has R_s = R/2^s and N_s = ceil(M sqrt(χ)/(2 μ R_s)) stages, so each doubles the rounds
    and about halves the error. With a `smooth_term`, which must be the strongly convex part, R_s² halves and
    N_s = 2 ceil(sqrt(5L/μ)). The answer is at its best when a phase ends. With a `budget`, which is optional,
    the last phase is fitted to end there.
    """

    _needs_budget = False

    def __init__(
        self,
        params: Params,
        net: Network,
        *,
        lipschitz: float | None = None,
        distance: float | None = None,
        strong_convexity: float | None = None,
        budget: int | None = None,
        variance: float | None = None,
        smooth_term: Callable[[], Tensor] | None = None,
        term_smoothness: float | None = None,
        local_steps: int | None = None,
    ) -> None:
        super().__init__(
            params,
            net,
            lipschitz=lipschitz,
            distance=distance,
            budget=budget,
            variance=variance,
            smooth_term=smooth_term,
            term_smoothness=term_smoothness,
            local_steps=local_steps,
        )
        self.mu = strong_modulus(strong_convexity, "use Sliding or ZOSA, which do not restart")

    def _stages(self, phase: int, left: int) -> int:
        own, following = self._natural_stages(phase), self._natural_stages(phase + 1)
        return left if 0 < left < own + following else own

    def _natural_stages(self, phase: int) -> int:
        if self._smooth_term and self.term_smoothness:
            return 2 * math.ceil(math.sqrt(5 * self.term_smoothness / self.mu))
        return math.ceil(
            self.lipschitz * math.sqrt(self.net.spectrum.chi) / (2 * self.mu * self._distance(phase))
        )

    def _close(self, s: State) -> None:
        super()._close(s)
        if s.k > s.planned:
            s.X = s.U = s.A.clone()
            s.phase, s.k = s.phase + 1, 1
