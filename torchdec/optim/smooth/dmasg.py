import math

from torch import Tensor

from torchdec.common.checks import count
from torchdec.network.network import Network
from torchdec.optim.base import Method, Params, State
from torchdec.optim.steps import curvature, descend, step_size


class DMASG(Method):
    """Distributed multistage accelerated stochastic gradient (Fallah, Gürbüzbalaban, Ozdaglar, Şimşekli and
    Zhu 2019). It needs no noise level.

        X' = Y - W Y/(2 lambda_max) - eta grad(Y);   Y' = X' + momentum(eta μ) (X' - X)

    Stage t = 1, 2, ... starts from Y = X and takes 2^t `stage_steps` steps. eta is `lr` in the first stage,
    by default 0.5/(L + μ), and then lr/4^t. The answer is X. Even with exact gradients, the error falls
    like 1/steps² and no faster.

    Args:
        stage_steps: half the length of the first stage. Each later stage is twice as long as the one before.
    """

    def __init__(
        self,
        params: Params,
        net: Network,
        *,
        lr: float | None = None,
        smoothness: float | None = None,
        strong_convexity: float | None = None,
        stage_steps: int | None = None,
    ) -> None:
        L, self.mu = curvature(smoothness, strong_convexity, strong=True)
        lr = step_size(lr, L + self.mu, 0.5)
        super().__init__(params, net, lr=lr)
        if stage_steps is None:
            stage_steps = math.ceil(7 * math.log(2) / math.sqrt((lr or 0.5 / L) * self.mu))
        self.stage_steps = count("stage_steps", stage_steps)

    def _start(self, x: Tensor) -> State:
        return State(X=x, stage=1, done=0)

    def _iterate(self, s: State, y: Tensor, grad: Tensor) -> Tensor:
        eta = self._lr if s.stage == 1 else self._lr / 4**s.stage
        lazy = y.sub(self.net.laplacian(y), alpha=0.5 / self.net.spectrum.lambda_max)
        previous, s.X = s.X, descend(lazy, grad, eta, out=lazy)
        s.done += 1
        if s.done == 2**s.stage * self.stage_steps:
            s.stage, s.done = s.stage + 1, 0
            return s.X
        return previous.lerp(s.X, 2 / (1 + (eta * self.mu) ** 0.5))

    def _answer(self, s: State, y: Tensor) -> Tensor:
        return s.X
