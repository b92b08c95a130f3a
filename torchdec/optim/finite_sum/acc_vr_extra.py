import math
from typing import Any

import torch
from torch import Tensor

from torchdec.common.checks import count, one_of, positive, rounded
from torchdec.network.draws import Draws
from torchdec.network.network import Network
from torchdec.optim.base import Params, State
from torchdec.optim.closure import ClosureMethod
from torchdec.optim.finite_sum.pieces import UnitLaplacian
from torchdec.optim.finite_sum.sampling import RowSampler
from torchdec.optim.steps import curvature

DIGING_SCALE = 1 - math.sqrt(0.5)


class AccVREXTRA(ClosureMethod):
    """Accelerated variance-reduced EXTRA and DIGing (Li, Lin and Fang 2020). From X = Z = V = X0, D = 0:

        Y = t1 Z + t2 V + (1 - t1 - t2) X;   G = grad(V) + batch_grad(Y) - batch_grad(V)
        Z' = (c Y + Z - (a G + D)/t1 - R Z)/(1 + c);   D' = D + t1 P Z';   X' = Y + t1 (Z' - Z)

    with c = μ a/t1. With chance batch_size/rows, V becomes X and grad(V) is computed anew. The answer is X.

    Args:
        rows: how many rows each node has: one number, or one for each of the m nodes.
        sample_smoothness: a bound on the smoothness of one row's loss; rows are then drawn uniformly, for
            `closure(indices)`. Or a tensor with that of each local row, in order of node; rows are then
            drawn in proportion to it, for `closure(indices, weights)`.
        batch_size: by default the size that balances rounds and sample gradients.
        form: "extra" has P = R = N/2, for N = W/lambda_max. "diging" has P = F² and R = 2F - F², for
            F = 0.29 N, and needs far more rounds.
        consensus_rounds: Chebyshev rounds in place of each product with N.
    """

    def __init__(
        self,
        params: Params,
        net: Network,
        *,
        smoothness: float | None = None,
        strong_convexity: float | None = None,
        rows: Any = None,
        sample_smoothness: float | Tensor | None = None,
        batch_size: int | None = None,
        form: str = "extra",
        consensus_rounds: int = 1,
        seed: int | None = None,
    ) -> None:
        super().__init__(params, net)
        L, mu = curvature(smoothness, strong_convexity, strong=True)
        self.form = one_of("form", form, ("extra", "diging"))
        self._laplacian, self._draws = UnitLaplacian(net, consensus_rounds), Draws(net, "AccVREXTRA", seed)
        if isinstance(sample_smoothness, Tensor) and sample_smoothness.ndim:
            self._sampler, self._weighted = RowSampler(net, rows, sample_smoothness), True
            rough = rounded(net.maximum(self._sampler.totals / self._sampler.local_sizes))
        else:
            self._sampler, self._weighted = RowSampler(net, rows), False
            rough = positive("sample_smoothness", sample_smoothness)  # type: ignore[arg-type]
        self.mean_rows = r = float(self._sampler.sizes.mean())
        chi = 2 * self._laplacian.chi if form == "extra" else (self._laplacian.chi / DIGING_SCALE) ** 2
        balanced = max(math.sqrt(r * rough / mu), r) / max(math.sqrt(chi * L / mu), chi)
        default = math.ceil(max(balanced, rough / L))
        self.batch_size = count("batch_size", default if batch_size is None else batch_size)
        L = max(L, rough / self.batch_size)  # a smaller batch than the default needs a shorter step
        self.a, self.t1 = 0.5 / L, min(0.7 * math.sqrt(chi * mu / L), 0.5)
        self.t2, self.c = rough / (2 * L * self.batch_size), mu * self.a / self.t1

    @property
    def sample_gradients(self) -> float:
        """Gradients of single rows so far, per node."""
        s = self._variables
        return 0.0 if s is None else 2 * self.batch_size * self.steps + self.mean_rows * s.snapshots

    def _start(self, x: Tensor) -> State:
        return State(Z=x, V=x, GV=self._oracle(x), D=torch.zeros_like(x), RZ=torch.zeros_like(x), snapshots=1)

    def _iterate_with(self, s: State, x: Tensor) -> Tensor:
        y = (x * (1 - self.t1 - self.t2)).add_(s.Z, alpha=self.t1).add_(s.V, alpha=self.t2)
        indices, chances = self._sampler.draw(self._draws.uniform(self.steps, self.batch_size))
        weights = (1 / (chances * self._sampler.local_sizes[:, None])).to(x) if self._weighted else None
        batch = indices.to(x.device), weights
        grad = self._oracle(y, *batch).sub_(self._oracle(s.V, *batch)).add_(s.GV)
        # One coin for all nodes: with a coin each, some node would keep the others waiting in most steps.
        if self._draws.shared(self.steps).random() < self.batch_size / self.mean_rows:
            s.V, s.GV, s.snapshots = x, self._oracle(x), s.snapshots + 1
        z = (s.Z - s.RZ).add_(y, alpha=self.c).sub_(grad.mul_(self.a).add_(s.D), alpha=1 / self.t1)
        pz, s.RZ = self._products(z.div_(1 + self.c))
        s.D.add_(pz, alpha=self.t1)
        x, s.Z = y.add_(z - s.Z, alpha=self.t1), z
        return x

    def _products(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """The recurrence's two gossip terms P Z and R Z, by one product in EXTRA's form, else by two."""
        once = self._laplacian(z)
        if self.form == "extra":
            return once.div_(2), once
        twice = self._laplacian(once).mul_(DIGING_SCALE**2)
        return twice, once.mul_(2 * DIGING_SCALE).sub_(twice)
