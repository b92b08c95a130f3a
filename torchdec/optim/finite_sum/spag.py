import math

from torch import Tensor

from torchdec.common.checks import positive
from torchdec.network.network import Network
from torchdec.optim.base import Params, State
from torchdec.optim.closure import ClosureMethod
from torchdec.optim.finite_sum.pieces import LocalSolver
from torchdec.optim.steps import curvature

GAUSS_POINTS = (0.5 - math.sqrt(1 / 12), 0.5 + math.sqrt(1 / 12))


class SPAG(ClosureMethod):
    """Statistically preconditioned accelerated gradient (Hendrikx, Xiao, Bubeck, Bach and Massoulie 2020).

    Node 0 is the server, and measures distances by the Bregman divergence D of phi = f_0 + β/2 |x|², where
    β is `similarity`. A step is one trial and one round, with weights that follow from a gain w:

        y = a mean of x and v;   grad phi(v') = (1 - be) grad phi(v) + be grad phi(y) - eta grad f(y)
        x' = (1 - al) x + al v'

    The trial stands if D(x', y) <= al² w ((1 - be) D(v', v) + be D(v', y)), and w is then halved; else w is
    doubled. The server finds v' in `local_steps` gradients of its own. The answer is x.

    Args:
        local_steps: how many of its own gradients the server spends on each trial.

    Attributes:
        on_server: true while the closure is asked for node 0's gradient alone, so that it may skip the rest.
    """

    def __init__(
        self,
        params: Params,
        net: Network,
        *,
        smoothness: float | None = None,
        strong_convexity: float | None = None,
        similarity: float | None = None,
        local_steps: int | None = None,
    ) -> None:
        super().__init__(params, net)
        L, mu = curvature(smoothness, strong_convexity, strong=True)
        self.similarity = beta = max(positive("similarity", similarity, zero=True), mu / 100)
        self._solve = LocalSolver(L + beta, mu + beta, local_steps, effort=8)
        self.local_steps, self.convexity = self._solve.steps, mu / (mu + 2 * beta)
        self.safe_gain = (L + beta) / (mu + beta)  # always enough, so that rounding cannot reject for ever

    def _start(self, x: Tensor) -> State:
        return State(X=x, V=x, A=0.0, gain=1.0)

    def _iterate_with(self, s: State, x: Tensor) -> Tensor:
        sigma, w = self.convexity, s.gain
        linear = 1 + sigma * s.A
        a = (linear + math.sqrt(linear**2 + 4 * (w - sigma) * s.A)) / (2 * (w - sigma))
        al, eta = a / (s.A + a), a / (1 + sigma * a)
        y = s.X.lerp(s.V, al * (1 - sigma * eta) / (1 - al * sigma * eta))
        grads = self._oracle(y)
        mean = self.net.average(grads)
        reply = x.new_zeros(x.shape[1] + 1)  # v', and whether the trial stands
        if 0 in self.net.local_nodes:
            self.on_server = True
            try:
                reply[:-1], reply[-1] = self._trial(s, y[0], grads[0], mean, al, eta)
            finally:
                self.on_server = False
        reply = self.net.transport.broadcast(reply)
        self.net.charge(1, self.net.nodes * (mean.nbytes + reply.nbytes))
        if not reply[-1]:
            s.gain = 2 * w
            return s.X
        s.V = reply[:-1].repeat(len(x), 1)
        s.X, s.A, s.gain = s.X.lerp(s.V, al), (s.A + a) / (1 + sigma * a), max(1.0, w / 2)
        return s.X

    def _trial(
        self, s: State, y: Tensor, own: Tensor, mean: Tensor, al: float, eta: float
    ) -> tuple[Tensor, bool]:
        be, v = self.convexity * eta, s.V[0]
        at_v, at_y = self._mirror(v), own.add(y, alpha=self.similarity)
        target = at_v.lerp(at_y, be).sub_(mean, alpha=eta)
        new = self._solve(lambda point: self._mirror(point).sub_(target), v, at_v - target)
        allowed = (1 - be) * self._divergence(new, v, at_v) + be * self._divergence(new, y, at_y)
        moved = self._divergence(s.X[0].lerp(new, al), y, at_y)
        return new, s.gain >= self.safe_gain or moved <= al**2 * s.gain * allowed * (1 + 1e-9)

    def _mirror(self, point: Tensor) -> Tensor:
        """The gradient of the server's preconditioner phi."""
        return self._oracle(point.expand(self._flat.rows, -1))[0].add_(point, alpha=self.similarity)

    def _divergence(self, x: Tensor, y: Tensor, at_y: Tensor) -> float:
        """D(x, y), by Gauss quadrature of gradients: values of phi would cancel near the solution."""
        rises = (float((self._mirror(y.lerp(x, t)) - at_y).dot(x - y)) for t in GAUSS_POINTS)
        return sum(rises) / 2
