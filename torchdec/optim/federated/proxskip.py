import math

from torch import Tensor

from torchdec.common.checks import count, positive
from torchdec.network.draws import Draws
from torchdec.network.network import Network
from torchdec.optim.base import Method, Params, State
from torchdec.optim.steps import accumulator, curvature, descend, reciprocal, spectrum_for, step_size


class ProxSkip(Method):
    """Local steps that provably save rounds (Mishchenko, Malinovsky, Stich and Richtárik 2022). From C = 0:

        X = X - lr (grad(X) - C)
        then, with the chance p, by one coin for all nodes:  R = W X / lambda_max;  X -= R;  C -= (p / lr) R

    With a server, X - R is the mean of all clients. A round sends one vector, where Scaffold sends two.

    Args:
        lr: the step size, by default 1/L.
        probability: p, the chance that a step communicates. By default it is sqrt(χ μ/L), or 1 if that is
            larger. A server has χ = 1.
        local_steps: communicate in every `local_steps`-th step in place of the coin, with p its reciprocal.
            This is local exact diffusion (Alghunaim 2023).
        seed: where the tosses of the coin start. By default it is the network's seed.
    """

    _follows_edits = True

    def __init__(
        self,
        params: Params,
        net: Network,
        *,
        lr: float | None = None,
        smoothness: float | None = None,
        strong_convexity: float | None = None,
        probability: float | None = None,
        local_steps: int | None = None,
        seed: int | None = None,
    ) -> None:
        if local_steps is not None:
            if probability is not None:
                raise ValueError("probability and local_steps both say how often to communicate: keep one")
            probability = 1 / count("local_steps", local_steps)
        elif probability is None:
            if smoothness is None or not strong_convexity:
                raise ValueError(
                    "ProxSkip works out how often to communicate from smoothness= and a strong_convexity= "
                    "above 0: pass both, or probability=, or local_steps="
                )
            L, mu = curvature(smoothness, strong_convexity, strong=True)
            probability = min(1.0, math.sqrt(spectrum_for(self, net).chi * mu / L))
        if positive("probability", probability) > 1:
            raise ValueError(f"probability must be above 0 and at most 1, got {probability}")
        super().__init__(params, net, lr=step_size(lr, smoothness))
        self.probability, self.local_steps, self._coin = probability, local_steps, Draws(net, "skips", seed)
        net.transport.agree({"ProxSkip's seed": seed})

    def _start(self, x: Tensor) -> State:
        return State(C=accumulator(x))

    def _iterate(self, s: State, x: Tensor, grad: Tensor) -> Tensor:
        lr = self._lr
        x = descend(x, grad - s.C.to(x.dtype), lr, out=x)
        if self._communicates():
            self._warn_of_nan(x)
            residual = self.net.laplacian(x).div_(self.net.spectrum.lambda_max)
            descend(s.C, residual, self.probability * reciprocal(lr), out=s.C)
            x.sub_(residual)
        return x

    def _communicates(self) -> bool:
        if self.local_steps:
            return (self.steps + 1) % self.local_steps == 0
        return self._coin.shared(self.steps).random() < self.probability
