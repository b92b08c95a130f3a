import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchdec.network.draws import Draws
from torchdec.network.network import Network
from torchdec.optim.base import Method, Params, State
from torchdec.optim.finite_sum.pieces import UnitLaplacian
from torchdec.optim.finite_sum.row_prox import solve_slopes
from torchdec.optim.finite_sum.sampling import RowSampler
from torchdec.optim.steps import curvature


class ADFS(Method):
    """Accelerated decentralized method for finite sums (Hendrikx, Bach and Massoulie 2020), synchronous.

    Accelerated coordinate descent on the dual of a linear model. A node holds X and V, and each row the
    slopes SX and SV of its loss. From zero, a move D of V, with its own factor e, is followed by

        V' = V + D;   X' = X + e D;   X' = (X' + rho V')/(1 + rho);   V' = (1 - rho) V' + rho X'

    and likewise for the slopes. With chance `gossip_chance` the move is a round, D = -(2 rho κ χ/chance) N X.
    Otherwise every node solves for the slope of one of its rows. A `step()` makes moves up to and
    including one such solve. It needs no gradient, since it reads the rows of `problem`, a
    `td.problems.Ridge` or `Logistic`. The answer is X.

    Args:
        params: `problem.groups()`, whose values must be zero.
        problem: the `td.problems.Ridge` or `Logistic` to solve.
    """

    def __init__(
        self,
        params: Params,
        net: Network,
        *,
        problem: Any = None,
        consensus_rounds: int = 1,
        seed: int | None = None,
    ) -> None:
        super().__init__(params, net)
        if not hasattr(problem, "sample_smoothness"):
            raise ValueError(
                "ADFS reads the rows of a smooth linear model: pass problem=td.problems.Logistic(...) or "
                "Ridge(...), or use AccVREXTRA, which needs only a closure"
            )
        if problem.net is not net or problem.x.shape[1] != self._flat.width:
            raise ValueError(
                "ADFS's problem has another network or other parameters: "
                "pass problem.groups() and problem.net"
            )
        if problem.prox:
            raise ValueError("ADFS cannot handle the problem's l1 term: use NIDS or DAPG")
        L, self.mu = curvature(problem.smoothness, problem.strong_convexity, strong=True)
        self._problem, self._draws = problem, Draws(net, "ADFS", seed)
        self._laplacian, sizes = UnitLaplacian(net, consensus_rounds), problem.shards.local_sizes
        roughness = (problem.sample_smoothness - self.mu) / sizes.repeat_interleave(sizes)
        self._sampler = RowSampler(net, problem.shards.sizes, (1 + roughness / self.mu).sqrt())
        local, spread = float(net.maximum(self._sampler.totals)), math.sqrt(L / self.mu * self._laplacian.chi)
        self.gossip_chance, self.rho = spread / (local + spread), 1 / (math.sqrt(2) * (local + spread))
        self._pull = -2 * self.rho * spread**2 / self.gossip_chance
        self._reach = self.rho / (1 - self.gossip_chance)

    @property
    def sample_gradients(self) -> float:
        """Rows solved for so far, per node. Each costs about as much as the row's gradient."""
        return float(self.steps)

    def _gradient(self) -> Tensor:
        return torch.empty(0)

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Some rounds, then one row on every node. A closure is not called."""
        self.advance()

    def _start(self, x: Tensor) -> State:
        with self.net.transport.together():
            if x.any():
                raise ValueError("ADFS works on the dual, and can only start at zero: clear the parameters")
        slopes = x.new_zeros(len(x), int(self._sampler.sizes.max()), self._problem.outputs)
        return State(V=x, SX=slopes, SV=slopes.clone())

    def _iterate(self, s: State, x: Tensor, grad: Tensor) -> Tensor:
        for _ in range(self._draws.shared(self.steps).geometric(1 - self.gossip_chance) - 1):
            self._move(s, x, self._laplacian(x).mul_(self._pull), self.rho / self.gossip_chance)
        problem, u = self._problem, self._problem.loss_curvature
        indices, chances = self._sampler.draw(self._draws.uniform(self.steps, 1))
        rows, drawn = problem.shards.starts + indices[:, 0], (torch.arange(len(x)), indices[:, 0])
        a, e = _dense_rows(problem.designs.features, rows).to(x), self._reach / chances.to(x)
        margins = (x.view(len(x), -1, a.shape[1]) @ a[..., None])[..., 0]
        sx, sv, h = s.SX[drawn], s.SV[drawn], 2 * u * e
        right = margins + sv / h - sx / u
        change = solve_slopes(problem.slope, problem.targets[rows].to(x), 1 / h - 1 / u, right, margins) - sv
        s.SV[drawn], s.SX[drawn] = sv + change, sx + e * change
        move = (change[..., None] * a[:, None]).flatten(1).mul_(-problem.shards.row_weight / self.mu)
        return self._move(s, x, move, e)

    def _move(self, s: State, x: Tensor, move: Tensor, e: float | Tensor) -> Tensor:
        for near, far in ((x.add_(move * e), s.V.add_(move)), (s.SX, s.SV)):
            far.lerp_(near.lerp_(far, self.rho / (1 + self.rho)), self.rho)
        return x


def _dense_rows(features: Any, rows: Tensor) -> Tensor:
    return (
        features[rows] if isinstance(features, Tensor) else torch.as_tensor(features[rows.numpy()].toarray())
    )
