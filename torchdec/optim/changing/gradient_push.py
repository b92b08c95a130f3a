from torch import Tensor

from torchdec.network.network import Network
from torchdec.optim.base import Method, Params, State
from torchdec.optim.changing.masses import affordable
from torchdec.optim.steps import descend, step_size


class GradientPush(Method):
    """Stochastic gradient push (Nedić and Olshevsky 2016; Assran, Loizou, Ballas and Rabbat 2019).

    For a column-stochastic C, from a mass v = 1 at every node:

        v' = C v;   X' = C (v X - lr grad(X)) / v'

    A node moves by lr/v, so the default `lr` is the least settled mass over L. Lost links now and then
    leave a node far less, so with them a default step is also cut to v/L. A constant step stops short of the
    solution: let a scheduler lower it, for example to 1/(L + μ steps/2).
    """

    _follows_edits = True
    reach: float | None = None

    def __init__(
        self, params: Params, net: Network, *, lr: float | None = None, smoothness: float | None = None
    ) -> None:
        mass = net.spectrum.least_mass if lr is None else 1.0
        super().__init__(params, net, lr=step_size(lr, smoothness, mass))
        starves = lr is None and net.schedule.faulty and not net.schedule.balanced
        self.reach = step_size(None, smoothness) if starves else None

    def _start(self, x: Tensor) -> State:
        return State(mass=x.new_ones(len(x), 1))

    def _iterate(self, s: State, x: Tensor, grad: Tensor) -> Tensor:
        lr = affordable(self._lr, s.mass, self.reach)
        u, s.mass = self.net.mix([descend(x * s.mass, grad, lr), s.mass])
        return u.div_(s.mass)
