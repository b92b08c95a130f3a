import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchdec.common.checks import count, positive
from torchdec.network.draws import Draws
from torchdec.network.network import Network
from torchdec.optim.base import Params, State
from torchdec.optim.closure import ClosureMethod
from torchdec.optim.finite_sum.sampling import row_counts
from torchdec.optim.saddle.base import SaddleMethod, monotone_step


class SaddleVR(ClosureMethod, SaddleMethod):
    """Optimistic steps with variance reduction, after Kovalev et al. (2022), without their dual correction.

    F_i is a mean over `rows` (one count, or one for each of the m nodes). From Y = 0 and the anchor C = Z0,
    with B a batch of b = `batch_size` rows and "old" the value a step earlier:

        G = F(C_old) + 2 F_B(Z) - F_B(Z_old) - F_B(C_old)
        Z' = prox(Z + p (C - Z) - h (G - 2 Y + Y_old));   Y' = Y - Wn Z' / (4h)

    With the chance p = min(b/rows, 1/8), one coin for all nodes, C becomes Z'. h is the smaller of 1/(4L)
    and sqrt(p b) / (2 `sample_smoothness`), the rows' Lipschitz constant in mean square. The answer is Z.

    Without `batch_size`, G = 2 F(Z) - F(Z_old) and p = 0: one full call a step. Only this form works
    without μ, and the answer is then the mean of the Z with the weights k.

    Args:
        batch_size: how many rows each node draws in a step. By default it takes them all.
        rows: how many rows each node has: one number, or one for each of the m nodes.
        sample_smoothness: the root mean square of the Lipschitz constants of single rows.
    """

    def __init__(
        self,
        params: Params,
        net: Network,
        *,
        lr: float | None = None,
        smoothness: float | None = None,
        strong_convexity: float | None = None,
        batch_size: int | None = None,
        rows: int | Sequence[int] | None = None,
        sample_smoothness: float | None = None,
        seed: int | None = None,
    ) -> None:
        step, self.batch_size, self.chance = monotone_step(lr, smoothness, strong_convexity, 1 / 4), 0, 0.0
        if batch_size is not None:
            if not strong_convexity:
                raise ValueError(
                    "with batches SaddleVR needs strong_convexity above 0: pass it, or use MirrorProx"
                )
            self.batch_size, sizes = count("batch_size", batch_size), row_counts(rows, net)
            self._rows = torch.tensor(sizes[net.local_nodes.start : net.local_nodes.stop])[:, None]
            self.chance = min(batch_size / int(sizes.max()), 1 / 8)
            if lr is None:
                noise = (
                    2 * positive("sample_smoothness", sample_smoothness) / math.sqrt(self.chance * batch_size)
                )
                step = min(step, 1 / noise)
        super().__init__(params, net, lr=step)
        self.theta, self.averaging = self._multiplier_lr(1 / 4), not strong_convexity
        self._draws = Draws(net, "SaddleVR", seed)

    def steps_for(self, work: int) -> int:
        return work // 3 if self.batch_size else work

    def _start(self, z: Tensor) -> State:
        return State(Z=z, A=z.clone(), Y=torch.zeros_like(z), Y_old=torch.zeros_like(z))

    def _iterate_with(self, s: State, z: Tensor) -> Tensor:
        estimate = self._sampled(s, z) if self.batch_size else self._whole(s, z)
        centre = z.lerp(s.C, self.chance) if self.batch_size else z
        s.Z = self._project(self._descend(centre, estimate.sub_(s.Y, alpha=2).add_(s.Y_old)))
        s.Y_old, s.Y = s.Y, s.Y.sub(self._disagreement(s.Z), alpha=self.theta)
        if self.averaging:
            s.A.lerp_(s.Z, 2 / (self.steps + 2))
        if self.batch_size:
            s.Z_old, s.C_old, s.F_old = z, s.C, s.F
            if self._draws.shared(self.steps).random() < self.chance:
                s.C, s.F = s.Z, self._oracle(s.Z)
        return s.Z

    def _whole(self, s: State, z: Tensor) -> Tensor:
        grad = self._oracle(z)
        previous, s.F = s.F if self.steps else grad, grad
        return 2 * grad - previous

    def _sampled(self, s: State, z: Tensor) -> Tensor:
        if not self.steps:
            s.Z_old = s.C = s.C_old = z.clone()
            s.F = s.F_old = self._oracle(z)
        rows = (self._draws.uniform(self.steps, self.batch_size) * self._rows).long().to(z.device)
        past = self._oracle(s.Z_old, rows).add_(self._oracle(s.C_old, rows))
        return self._oracle(z, rows).mul_(2).sub_(past).add_(s.F_old)
