import torch
from torch import Tensor

from torchdec.common.checks import count
from torchdec.network.network import Network
from torchdec.optim.base import Params, State
from torchdec.optim.dual.base import DualDescent


class ACSA(DualDescent):
    """Accelerated stochastic approximation (Ghadimi and Lan 2012) on the dual plus s/2 |Y - C|².

    Alone, s = 0. With nu = mp + s, a run starts from Z = Y, and its step t is:

        a = 2/(t + 1);   g = 4 (Lp + s) / (t (t + 1))
        T = Y + a ((1 - a) nu + g) / (g + (1 - a²) nu) (Z - Y);   X = conj(T)
        Z' = Z + a/(nu + g) (nu (T - Z) - W X - s (T - C));   Y' = (1 - a) Y + a Z'

    One run spends the `budget` of rounds. The steps after it stay at Y, send nothing, and average conj(Y)
    into the answer, which until then is the latest X. Without a budget, a new run starts every
    3 sqrt(Lp/mp) steps, which makes the convergence linear. `batch_size` is constant.
    """

    _runs = 1  # into which the budget is cut

    def __init__(
        self,
        params: Params,
        net: Network,
        *,
        smoothness: float | None = None,
        strong_convexity: float | None = None,
        budget: int | None = None,
        consensus_rounds: int = 1,
    ) -> None:
        super().__init__(params, net, smoothness, strong_convexity, consensus_rounds)
        self.budget = budget
        if budget is None:
            self.lengths = self._plan(self._unbudgeted_steps())
        else:
            steps = count("budget", budget, least=self._runs * consensus_rounds) // consensus_rounds
            self.lengths = self._plan(steps)

    @property
    def finished(self) -> bool:
        """Whether the budget is spent and the answer is conj(Y)."""
        return self._variables is not None and self._variables.responses > 0

    @property
    def planned_steps(self) -> int:
        """The calls of `step()` that the budget takes, with the one that gives the answer."""
        if self.budget is None:
            raise AttributeError(f"{type(self).__name__} has no planned_steps without a budget: it goes on")
        return sum(self.lengths) + 1

    def _unbudgeted_steps(self) -> int:
        return self._runs * int(3 / self._rate)

    def _plan(self, steps: int) -> list[int]:
        """The length of each run."""
        return [(steps + run) // self._runs for run in range(self._runs)]

    def _start(self, y: Tensor) -> State:
        s = State(Y=y, X=torch.zeros_like(y), responses=0)
        self._open(s)
        return s

    def _open(self, s: State) -> None:
        """Begin the first run of the plan from `s.Y`."""
        s.Z, s.run, s.t, s.penalty = s.Y.clone(), 0, 1, 0.0

    def _close_run(self, s: State) -> None:
        s.Z, s.run, s.t = s.Y.clone(), s.run + 1, 1
        if s.run == len(self.lengths) and self.budget is None:
            self._close_plan(s)

    def _close_plan(self, s: State) -> None:
        self._open(s)

    def _iterate(self, s: State, query: Tensor, response: Tensor) -> Tensor:
        if s.run == len(self.lengths):
            s.responses += 1
            s.X.lerp_(response, 1 / s.responses)
            return query
        s.X = response
        return self._descend(s, query, response)

    def _descend(self, s: State, query: Tensor, response: Tensor) -> Tensor:
        a, g, nu = self._weights(s)
        move = (query - s.Z).mul_(nu).sub_(self._dual_gradient(response))
        if s.penalty:
            move.sub_(query - s.C, alpha=s.penalty)
        s.Y.lerp_(s.Z.add_(move, alpha=a / (nu + g)), a)
        s.t += 1
        if s.t > self.lengths[s.run]:
            self._close_run(s)
        a, g, nu = self._weights(s)
        return s.Y.lerp(s.Z, a * ((1 - a) * nu + g) / (g + (1 - a**2) * nu))

    def _weights(self, s: State) -> tuple[float, float, float]:
        g = 4 * (self.dual_smoothness + s.penalty) / (s.t * (s.t + 1))
        return 2 / (s.t + 1), g, self.dual_convexity + s.penalty


class ACSA2(ACSA):
    """Two runs of `ACSA`, each with half the budget (Foster et al. 2019). Without a budget it is `ACSA`."""

    _runs = 2
