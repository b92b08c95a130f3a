import math

from torch import Tensor

from torchdec.network.consensus import momentum
from torchdec.network.network import Network
from torchdec.optim.base import Params, State
from torchdec.optim.dual.base import DualDescent


class SSDA(DualDescent):
    """Single-step dual accelerated method (Scaman, Bach, Bubeck, Lee and Massoulié 2017).

    Nesterov's method on the dual, for an exact oracle. From Y = T = Y0, with q = sqrt(mp/Lp):

        X = conj(T);   Y' = T - W X / Lp;   T' = Y' + (1 - q)/(1 + q) (Y' - Y)

    The answer is X. `adaptive` needs no `smoothness`, but a global sum in each step: the momentum is
    t/(t + 3), t steps after <X, Y' - Y> was last positive (O'Donoghue and Candès 2012).

    Args:
        adaptive: restart the momentum whenever it points uphill, so that `smoothness` is not needed.
    """

    def __init__(
        self,
        params: Params,
        net: Network,
        *,
        smoothness: float | None = None,
        strong_convexity: float | None = None,
        consensus_rounds: int | None = None,
        adaptive: bool = False,
    ) -> None:
        rounds = self._default_rounds(net) if consensus_rounds is None else consensus_rounds
        super().__init__(params, net, smoothness, strong_convexity, rounds, smooth=not adaptive)
        self.adaptive = adaptive

    def _default_rounds(self, net: Network) -> int:
        return 1

    def _start(self, y: Tensor) -> State:
        return State(Y=y, t=0)

    def _iterate(self, s: State, query: Tensor, response: Tensor) -> Tensor:
        y = query.sub(self._dual_gradient(response), alpha=1 / self.dual_smoothness)
        move, s.X, s.Y = y - s.Y, response, y
        if not self.adaptive:
            return y.add(move, alpha=momentum(self._rate**2))
        s.t = 0 if self._inner(response, move) > 0 else s.t + 1
        return y.add(move, alpha=s.t / (s.t + 3))


class MSDA(SSDA):
    """`SSDA` with floor(sqrt(χ)) Chebyshev rounds a step: optimal in rounds and in conjugate calls."""

    def _default_rounds(self, net: Network) -> int:
        # The base class has yet to say what is wrong with any other network.
        usable = isinstance(net, Network) and net.schedule.period == 1 and net.schedule.symmetric
        return math.isqrt(int(net.spectrum.chi)) if usable else 1
