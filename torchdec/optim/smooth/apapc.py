import math
from typing import Any, Literal

from torch import Tensor

from torchdec.common.checks import count
from torchdec.network.consensus import chebyshev_residual
from torchdec.network.network import Network
from torchdec.optim.base import Method, Params, State
from torchdec.optim.steps import accumulator, curvature


class APAPC(Method):
    """Accelerated proximal alternating predictor-corrector (Kovalev, Salim and Richtárik 2020).

    From X = F = X0 and D = 0, with c = 1/(1 + eta μ) and Gap the disagreement that Chebyshev gossip removes:

        Y = tau X + (1 - tau) F;   H = c (X - eta (grad(Y) - μ Y + D));   R = theta Gap(H)
        D' = D + R;   X' = H - c eta R;   F' = Y + 2 tau/(2 - tau) (X' - X)

    The answer is X. `cautious` takes the paper's tau, eta and theta, which are proved but two to three times
    slower than the defaults. `consensus_rounds` (default 1) trades rounds for gradients. "auto" takes
    sqrt(χ μ/L) of them, as `td.train` does: on a graph worse conditioned than the problem, that saves both.

    Examples:
        >>> net = td.Network("ring", nodes=8)
        >>> x = net.replicate(torch.zeros(1))
        >>> opt = td.optim.APAPC([x], net, smoothness=1.0, strong_convexity=1.0)
        >>> for _ in range(100):
        ...     x.grad = x.detach() - torch.arange(8.0)[:, None]  # node i minimizes (x - i)² / 2
        ...     opt.step()
        >>> with opt.solution():
        ...     print(round(x[0].item(), 3))
        3.5
    """

    def __init__(
        self,
        params: Params,
        net: Network,
        *,
        smoothness: float | None = None,
        strong_convexity: float | None = None,
        consensus_rounds: int | Literal["auto"] | None = None,
        cautious: bool = False,
    ) -> None:
        super().__init__(params, net)
        L, self.mu = curvature(smoothness, strong_convexity, strong=True)
        if consensus_rounds == "auto":
            consensus_rounds = _balanced_rounds(net, L, self.mu)
        rounds = self._default_rounds() if consensus_rounds is None else consensus_rounds
        self.consensus_rounds = count("consensus_rounds", rounds)
        left = chebyshev_residual(net.spectrum.chi, rounds)
        boldness, damping, push = (0.5, 4, 1) if cautious else (0.6, 1, 1.25)
        self.tau = min(1, boldness * math.sqrt((1 + left) / (1 - left) * self.mu / L))
        self.eta = 1 / (damping * self.tau * L)
        self.theta = push / (self.eta * (1 + left))

    @classmethod
    def tuned(cls, problem: Any) -> dict[str, Any]:
        rounds = _balanced_rounds(problem.net, problem.smoothness, problem.strong_convexity)
        return {"consensus_rounds": rounds} if rounds > 1 and not issubclass(cls, OPAPC) else {}

    def _default_rounds(self) -> int:
        return 1

    def _start(self, x: Tensor) -> State:
        return State(X=x, D=accumulator(x))

    def _iterate(self, s: State, y: Tensor, grad: Tensor) -> Tensor:
        c = 1 / (1 + self.eta * self.mu)
        h = s.X.sub((grad + s.D.to(y.dtype)).sub_(y, alpha=self.mu), alpha=self.eta).mul_(c)
        gap = self.net.disagreement(h, self.consensus_rounds)
        s.D.add_(gap, alpha=self.theta)
        x = h.sub_(gap, alpha=c * self.eta * self.theta)
        f, s.X = y.add(x - s.X, alpha=2 * self.tau / (2 - self.tau)), x
        return f.lerp_(x, self.tau)

    def _answer(self, s: State, y: Tensor) -> Tensor:
        return s.X


class OPAPC(APAPC):
    """`APAPC` with ceil(sqrt(χ)) Chebyshev rounds a step: optimal in rounds and in gradients."""

    def _default_rounds(self) -> int:
        return math.ceil(math.sqrt(self.net.spectrum.chi))


def _balanced_rounds(net: Network, L: float, mu: float) -> int:
    return max(1, round(math.sqrt(net.spectrum.chi * mu / L)))
