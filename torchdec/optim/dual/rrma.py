import math

from torchdec.optim.base import State
from torchdec.optim.dual.acsa import ACSA2


class RRMA(ACSA2):
    """Recursive regularization around `ACSA2` (Foster et al. 2019), for a small gradient under noise.

    A `budget` of N steps is cut into J = log2(1 + Lp/lam) stages, with lam = Lp (ln N / N)². From s = lam
    and C = Y0, stage k runs `ACSA2` and then adds a penalty around its result Y:

        C' = (s C + 2^k lam Y) / (s + 2^k lam);   s' = s + 2^k lam

    The answer is as in `ACSA`. With an exact oracle `ACSA2` alone is far better.
    """

    def _unbudgeted_steps(self) -> int:
        raise ValueError("RRMA plans its stages ahead: pass budget=, in rounds, or use RestartedRRMA")

    def _plan(self, steps: int) -> list[int]:
        share = (math.log(steps) / steps) ** 2
        self.first_penalty = share * self.dual_smoothness
        stages = min(int(math.log2(1 + 1 / share)), steps // 2)
        return super()._plan(steps // stages) * stages

    def _open(self, s: State) -> None:
        super()._open(s)
        s.C, s.penalty = s.Y.clone(), self.first_penalty

    def _close_run(self, s: State) -> None:
        if s.run % 2:
            added = 2 ** (1 + s.run // 2) * self.first_penalty
            s.penalty += added
            s.C.lerp_(s.Y, added / s.penalty)
        super()._close_run(s)
