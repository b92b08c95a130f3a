import math

from torch import Tensor

from torchdec.common.checks import count, positive
from torchdec.network.network import Network
from torchdec.optim.base import Params, State
from torchdec.optim.dual.base import MAX_BATCH
from torchdec.optim.dual.rrma import RRMA


class RestartedRRMA(RRMA):
    """Restarted-RRMA-AC-SA² (Gorbunov, Dvinskikh and Gasnikov 2019), for an unbiased oracle.

    `RRMA` restarts after N = `restart_every` steps: by default the least N with ln N / N <= sqrt(mp/Lp)/32^¼.
    With an exact oracle that is all, and the answer is the latest X.

    `variance` bounds E|draw - conj|² for one draw at a node. If it is positive, each restart runs `paths`
    times, probes G = <X, W X> at each end point (a step with a global sum), and goes on from the lowest.
    The answer is that probe's X. With v the noise in G from single draws, `batch_size` is 64 v / G for a
    probe and 1/N of that otherwise, up to `max_batch`.

    Args:
        variance: a bound on the mean squared error of one drawn response, or 0 for an exact oracle.
        paths: how many times each restart is run, of which the best goes on.
        restart_every: the number of steps between restarts.
    """

    def __init__(
        self,
        params: Params,
        net: Network,
        *,
        smoothness: float | None = None,
        strong_convexity: float | None = None,
        variance: float = 0.0,
        paths: int = 1,
        restart_every: int | None = None,
        consensus_rounds: int = 1,
        max_batch: int = MAX_BATCH,
    ) -> None:
        self.restart_every = None if restart_every is None else count("restart_every", restart_every, least=2)
        super().__init__(
            params,
            net,
            smoothness=smoothness,
            strong_convexity=strong_convexity,
            consensus_rounds=consensus_rounds,
        )
        self.noise = positive("variance", variance, zero=True) * self._trace()
        self.paths, self.max_batch = count("paths", paths), count("max_batch", max_batch)
        if paths > 1 and not variance:
            raise ValueError(
                "with an exact oracle all paths are the same: pass variance=, or leave out paths="
            )

    @property
    def batch_size(self) -> int:
        s = self._variables
        if s is None or not self.noise:
            return 1
        assert self.restart_every
        draws = 64 * self.noise / max(s.G, 1e-300) / (1 if s.probing else self.restart_every)
        return math.ceil(min(self.max_batch, draws))

    def _unbudgeted_steps(self) -> int:
        if self.restart_every is None:
            slope, self.restart_every = self._rate / 32**0.25, 3
            while math.log(self.restart_every) > slope * self.restart_every:
                self.restart_every = max(self.restart_every + 1, int(math.log(self.restart_every) / slope))
        return self.restart_every

    def _trace(self) -> float:
        """The trace of W, which turns one draw's variance into noise in G. Bounded where W is implicit."""
        net = self.net
        if self.consensus_rounds > 1 or net.nodes == 1 or net.schedule.server:
            return 2.0 * net.nodes
        scale = 2 / (net.spectrum.lambda_max + net.spectrum.lambda_min)
        return scale * float(net.schedule.planned[0].laplacian.trace())

    def _start(self, y: Tensor) -> State:
        s = super()._start(y)
        s.probing, s.paths_left, s.lowest = self.noise > 0, 1, math.inf  # the start is the first end point
        return s

    def _close_plan(self, s: State) -> None:
        self._open(s)
        s.probing = self.noise > 0

    def _iterate(self, s: State, query: Tensor, response: Tensor) -> Tensor:
        if not self.noise:
            return super()._iterate(s, query, response)
        if not s.probing:
            return self._descend(s, query, response)
        value = self._inner(response, self._dual_gradient(response))
        if not value >= s.lowest:
            s.lowest, s.best_Y, s.best_X = value, query.clone(), response.clone()
        s.probing, s.paths_left = False, s.paths_left - 1
        if not s.paths_left:
            s.origin, s.X, s.G = s.best_Y, s.best_X, s.lowest
            s.paths_left, s.lowest = self.paths, math.inf
        s.Y = s.origin.clone()
        self._open(s)
        return s.Y.clone()
