import math

from torch import Tensor

from torchdec.network.network import Network
from torchdec.optim.base import Params, State
from torchdec.optim.nonsmooth.constants import required, second_moment, strong_modulus
from torchdec.optim.nonsmooth.stages import Staged


class CommunicationSliding(Staged):
    """Decentralized communication sliding (Lan, Lee and Zhou 2017): a multiplier S, so no penalty's bias.

    Stage k of N = `budget` is one round and T = ceil((1 + σ²/M²) N/χ) subgradients. With a = M sqrt(χ)/R:

        S += a/2 W (X + B - X_previous)/lambda_max
        for t = 1..T:   U = argmin <S + g(U), ·> + a V(X, ·) + a t/2 V(U, ·)
                        B += 2(t + 1)/(t (t + 3)) (U - B)
        X = U;   A += 2/(k + 1) (B - A)

    The answer is A; step until `finished`. M, R, σ² and T are `lipschitz`, `distance`, the oracle's
    `variance` and `local_steps`. `strongly_convex` takes the paper's weights for μ > 0, with a = k μ/2:
    they need neither M nor R, and win on long runs over sparse graphs, but overshoot at first.

    Args:
        strongly_convex: use the weights for strongly convex losses, which need `strong_convexity`.
    """

    def __init__(
        self,
        params: Params,
        net: Network,
        *,
        lipschitz: float | None = None,
        distance: float | None = None,
        budget: int | None = None,
        variance: float = 0.0,
        local_steps: int | None = None,
        strongly_convex: bool = False,
        strong_convexity: float | None = None,
    ) -> None:
        super().__init__(params, net, budget, local_steps)
        chi, self.mu = net.spectrum.chi, 0.0
        if not strongly_convex:
            self.pull = required("lipschitz", lipschitz) * math.sqrt(chi) / required("distance", distance)
        elif self._prox.euclidean:
            self.mu = strong_modulus(strong_convexity, "leave out strongly_convex")
        else:
            raise ValueError("strongly_convex needs the Euclidean geometry: leave it out")
        noise = second_moment(lipschitz, variance) / second_moment(lipschitz, 0) if variance else 1
        self.length = self._length(noise * required("budget", budget) / chi)

    @property
    def planned_steps(self) -> int:
        return self.length * (self.budget or 0)

    def _start(self, x: Tensor) -> State:
        return State(**vars(super()._start(x)), previous=x.clone())

    def _open(self, s: State) -> None:
        if self.mu:
            s.pull, push, ahead = s.k * self.mu / 2, (s.k + 1) * self.mu / 4, s.k / (s.k + 1)
        else:
            s.pull, push, ahead = self.pull, self.pull / 2, 1
        x = self._prox.decode(s.X)
        residual = self.net.laplacian(x.add(s.B - s.previous, alpha=ahead))
        s.S.add_(residual, alpha=push / self.net.spectrum.lambda_max)
        s.previous, s.length = x, self.length

    def _inner_weights(self, s: State) -> tuple[float, float]:
        if not self.mu:
            return super()._inner_weights(s)
        return (s.t + 1) * self.mu / 2 + (s.t - 1) * s.pull / 2, 2 / (s.t + 1)

    def _close(self, s: State) -> None:
        s.A.lerp_(s.B, 2 * (s.k + 1) / (s.k * (s.k + 3)) if self.mu else 2 / (s.k + 1))
        s.k += 1
