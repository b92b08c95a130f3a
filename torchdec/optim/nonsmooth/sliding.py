import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchdec.common.checks import positive
from torchdec.network.network import Network
from torchdec.optim.base import Params, State
from torchdec.optim.flat import Flat
from torchdec.optim.nonsmooth.constants import required, second_moment
from torchdec.optim.nonsmooth.stages import Staged

PENALTY = 0.3  # chosen by experiment; the proof has 0.58
LENGTH = 4 * PENALTY**2  # the proof has 16/3


class Sliding(Staged):
    """Gradient sliding (Lan 2016) on the losses plus a smooth term h; with sampled subgradients, S-Sliding.

    h is the consensus penalty L/2 <X, W X>/lambda_max (Gorbunov, Dvinskikh and Gasnikov 2019), whose
    gradient costs a round. Stage k of N = `budget` takes one such gradient and T subgradients:

        S = ∇h(A + 2/(k + 1) (X - A));   a = 2L/k;   T = ceil(0.36 (M² + σ²) N k²/(R L)²)
        for t = 1..T:   U = argmin <S + g(U), ·> + a V(X, ·) + a t/2 V(U, ·)
                        B += 2(t + 1)/(t (t + 3)) (U - B)
        X = U;   A += 2/(k + 1) (B - A)

    The answer is A; step until `finished`. The penalty leaves a bias that only a larger budget lowers.

    Args:
        net: a `td.Network` with a fixed undirected graph, or a `td.Constraint`.
        lipschitz: M, a bound on the Euclidean norm of any node's subgradients, in both geometries.
        smooth_term: a closure that returns your own h at the parameters, for autograd. It replaces the
            penalty, so the nodes no longer communicate, and `budget` counts gradients of h.
        term_smoothness: L, the largest curvature of h. The penalty's default is 0.3 M sqrt(χ) N/R.
        local_steps: a constant number T of subgradients in each stage.
    """

    def __init__(
        self,
        params: Params,
        net: Network,
        *,
        lipschitz: float | None = None,
        distance: float | None = None,
        budget: int | None = None,
        variance: float | None = None,
        smooth_term: Callable[[], Tensor] | None = None,
        term_smoothness: float | None = None,
        local_steps: int | None = None,
    ) -> None:
        super().__init__(params, net, budget, local_steps)
        self.lipschitz, self.distance = required("lipschitz", lipschitz), required("distance", distance)
        self.moment = second_moment(lipschitz, self._default_variance() if variance is None else variance)
        if smooth_term is not None and not callable(smooth_term):
            raise ValueError(f"smooth_term must be a function without arguments, got {smooth_term!r}")
        given = smooth_term is not None or term_smoothness is not None
        self.term_smoothness = positive("term_smoothness", term_smoothness) if given else None
        self._smooth_term = smooth_term

    @property
    def planned_steps(self) -> int:
        phase, left, steps = 0, int(required("budget", self.budget)), 0
        while left:
            stages = self._stages(phase, left)
            steps += sum(self._stage(phase, stages, k)[1] for k in range(1, stages + 1))
            phase, left = phase + 1, left - stages
        return steps

    def _default_variance(self) -> float:
        return 0.0

    def _stages(self, phase: int, left: int) -> int:
        """N of a phase that begins with `left` rounds of the budget. Without restarts there is one phase."""
        return left

    def _distance(self, phase: int) -> float:
        return self.distance / 2 ** (phase / 2 if self._smooth_term else phase)

    def _stage(self, phase: int, stages: int, k: int) -> tuple[float, int]:
        """The smooth term's constant L in stage k, and the stage's number of local steps T."""
        distance = self._distance(phase)
        if self.term_smoothness is None:
            L = PENALTY * self.lipschitz * math.sqrt(self.net.spectrum.chi) * stages / distance
        else:  # a penalty must grow with the restarts, or its bias stays
            L = self.term_smoothness * (1 if self._smooth_term else 4**phase)
        return L, self._length(LENGTH * self.moment * stages * (k / (distance * L)) ** 2)

    def _start(self, x: Tensor) -> State:
        return State(**vars(super()._start(x)), phase=0)

    def _open(self, s: State) -> None:
        s.planned = self._stages(s.phase, (self.budget or 0) - (s.stages - s.k + 1))
        L, s.length = self._stage(s.phase, s.planned, s.k)
        s.pull, point = 2 * L / s.k, s.A.lerp(self._prox.decode(s.X), 2 / (s.k + 1))
        if self._smooth_term is None:
            s.S = self.net.laplacian(point).mul_(L / self.net.spectrum.lambda_max)
            return
        self._flat.write(point)
        with torch.enable_grad():
            parts = torch.autograd.grad(
                self._smooth_term().sum(), self._flat.parameters, materialize_grads=True
            )
        s.S = Flat(parts, len(point)).values().clone()
