import math

import torch
from torch import Tensor

from torchdec.network.network import Network
from torchdec.optim.base import Method, Params, State
from torchdec.optim.changing.masses import affordable
from torchdec.optim.smooth.gradient_tracking import tracking_step
from torchdec.optim.steps import curvature, descend, step_size


class PushDIGing(Method):
    """Gradient tracking by push-sum (Nedić, Olshevsky and Shi 2017), for a column-stochastic C.

    From a mass v = 1 at every node and Y = G = grad(X0):

        v' = C v;   X' = C (v X - lr Y) / v';   G' = grad(X');   Y' = C Y + G' - G

    The default `lr` is tight on a one-way ring, and up to a hundred times too small on other directed graphs.
    Where links are lost or some mass is tiny, a node with little mass cuts a default step in proportion to
    it, so that the others need not. The limit stays the same, since Y vanishes there.
    """

    _follows_edits = True
    reach: float | None = None  # the most that lr/v may be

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
            L, mu = curvature(smoothness, strong_convexity, strong=False)
            lr, mass = push_step(net, L, mu), _served_mass(net)
            if not net.schedule.balanced and (net.schedule.faulty or mass > net.spectrum.least_mass):
                self.reach = lr / mass
        super().__init__(params, net, lr=step_size(lr, smoothness))

    def _start(self, x: Tensor) -> State:
        return State(Y=torch.zeros_like(x), G=torch.zeros_like(x), mass=x.new_ones(len(x), 1))

    def _iterate(self, s: State, x: Tensor, grad: Tensor) -> Tensor:
        y, s.G = (grad - s.G).add_(s.Y), grad
        lr = affordable(self._lr, s.mass, self.reach)
        u, s.Y, s.mass = self.net.mix([descend(x * s.mass, y, lr), y, s.mass])
        return u.div_(s.mass)


def push_step(net: Network, smoothness: float, strong_convexity: float) -> float:
    """With equal masses the method is the half form of `GradientTracking`."""
    return _served_mass(net) * tracking_step(net, smoothness, strong_convexity, "half")


def _served_mass(net: Network) -> float:
    """The least mass that takes the whole step. News reaches a node of mass v about ln(1/v) rounds late."""
    least = net.spectrum.least_mass
    return max(least, 0.5 / (1 - math.log(max(least, 1e-300))))
