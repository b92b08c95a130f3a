import math
from collections.abc import Callable

from torch import Tensor

from torchdec.common.checks import positive
from torchdec.network.network import Network
from torchdec.optim.base import Params, State
from torchdec.optim.nonsmooth.constants import strong_modulus
from torchdec.optim.nonsmooth.sliding import Sliding


class RestartedSliding(Sliding):
    """`Sliding` for μ-strongly convex losses, restarted from its answer: R-Sliding, or sampled, RS-Sliding.

    Phase s = 0, 1, ... has R_s = R/2^s and N_s = ceil(`phase_scale` M sqrt(χ)/(2 μ R_s)) stages. The default
    phases gain fast at first; a `phase_scale` of 4 halves the distance even where the curvature is only μ,
    as the theory's rate needs. With a `smooth_term`, which must be the strongly convex part, R_s² halves and
    N_s = 2 ceil(sqrt(5L/μ)), times `phase_scale`.

    The answer is at its best when a phase ends. With a `budget`, the last phase is fitted to end there.

    Args:
        phase_scale: a factor on the length of every phase.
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
        phase_scale: float = 1.0,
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
        self.phase_scale = positive("phase_scale", phase_scale)
        self.mu = strong_modulus(strong_convexity, "use Sliding or ZOSA, which do not restart")

    def _stages(self, phase: int, left: int) -> int:
        own, following = self._natural_stages(phase), self._natural_stages(phase + 1)
        return left if 0 < left < own + following else own

    def _natural_stages(self, phase: int) -> int:
        if self._smooth_term and self.term_smoothness:
            return math.ceil(self.phase_scale * 2 * math.ceil(math.sqrt(5 * self.term_smoothness / self.mu)))
        root_chi = math.sqrt(self.net.spectrum.chi)
        return math.ceil(self.phase_scale * self.lipschitz * root_chi / (2 * self.mu * self._distance(phase)))

    def _close(self, s: State) -> None:
        super()._close(s)
        if s.k > s.planned:
            s.X = s.U = s.A.clone()
            s.phase, s.k = s.phase + 1, 1
