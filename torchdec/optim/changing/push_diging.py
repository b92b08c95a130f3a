import torch
from torch import Tensor

from torchdec.network.network import Network
from torchdec.optim.base import Method, Params, State
from torchdec.optim.smooth.gradient_tracking import tracking_step
from torchdec.optim.steps import curvature, descend, step_size


class PushDIGing(Method):
    """Gradient tracking by push-sum (Nedić, Olshevsky and Shi 2017), for a column-stochastic C.

    From a mass v = 1 at every node and Y = G = grad(X0):

        v' = C v;   X' = C (v X - lr Y) / v';   G' = grad(X');   Y' = C Y + G' - G

    The default `lr` is tight on a one-way ring, and up to a hundred times too small on other directed graphs.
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
    ) -> None:
        if lr is None and smoothness is not None:
            lr = push_step(net, *curvature(smoothness, strong_convexity, strong=False))
        super().__init__(params, net, lr=step_size(lr, smoothness))

    def _start(self, x: Tensor) -> State:
        return State(Y=torch.zeros_like(x), G=torch.zeros_like(x), mass=x.new_ones(len(x), 1))

    def _iterate(self, s: State, x: Tensor, grad: Tensor) -> Tensor:
        y, s.G = (grad - s.G).add_(s.Y), grad
        u, s.Y, s.mass = self.net.mix([descend(x * s.mass, y, self._lr), y, s.mass])
        return u.div_(s.mass)


def push_step(net: Network, smoothness: float, strong_convexity: float) -> float:
    """least mass · gap^1.5 / L. With symmetric weights the method is a form of `GradientTracking`."""
    if net.schedule.symmetric:
        return tracking_step(net, smoothness, strong_convexity, "half")
    return net.spectrum.least_mass * net.spectrum.gap**1.5 / smoothness
