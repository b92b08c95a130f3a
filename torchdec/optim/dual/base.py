"""What the dual methods share.

The parameters Y are the multipliers of the consensus constraint, and `.grad` is the primal response
X = conj(Y), whose row i maximizes <y_i, x> - f_i(x). The survey's variable y appears only as Y = sqrt(W) y,
so the dual gradient is W X and no root is ever formed.
"""

import math

import torch
from torch import Tensor

from torchdec.common.checks import count
from torchdec.network.consensus import chebyshev_residual
from torchdec.network.constraint import Constraint
from torchdec.network.network import Network
from torchdec.optim.base import Method, Params, State
from torchdec.optim.steps import curvature

MAX_BATCH = 100_000


class DualMethod(Method, oracle="conjugate", convexity="strong", constraint=True):
    """Refuses a start whose rows do not sum to zero. The answer is the state's `X`.

    Args:
        params: the multipliers, which start at zero and have a row for each local node. An oracle from
            `td.oracles` sets their `.grad`, and inside `solution()` they hold the answer.
        max_batch: the most draws that `batch_size` may ask for in one step.
    """

    def __init__(self, params: Params, net: Network) -> None:
        super().__init__(params, net)
        self._check_start(self._flat.values())

    @property
    def batch_size(self) -> int:
        """How many draws a sampled oracle should average for the next step."""
        return 1

    def _answer(self, s: State, y: Tensor) -> Tensor:
        return s.X

    def _begin(self, x: Tensor) -> State:
        if self._variables is None:  # the parameters may have been edited since the constructor saw them
            self._check_start(x)
        return super()._begin(x)

    def _check_start(self, y: Tensor) -> None:
        """No step changes the sum e of the rows, so the method would minimize Σ f_i(x) - <e, x>."""
        if isinstance(self.net, Constraint):
            stray, size, rule = self.net.project(y).norm(), y.norm(), "be a combination of the rows of A"
        else:
            sums = self.net.transport.reduce(torch.stack([y.sum(0), y.abs().sum(0)]), "sum")
            stray, size, rule = sums[0].norm(), sums[1].norm(), "sum to zero over the nodes"
        if not stray <= math.sqrt(torch.finfo(y.dtype).eps) * size:
            raise ValueError(
                f"the parameters of {type(self).__name__} are dual variables, which must {rule}, but they "
                f"are off by {float(stray):.3g} and would solve another problem: start them at zero"
            )


class DualDescent(DualMethod):
    """A gradient method on the dual function of a fixed graph or of a `Constraint`.

    W stands for the disagreement that `consensus_rounds` Chebyshev rounds remove, which for one round is
    a multiple of the Laplacian.

    Args:
        net: a `td.Network` with a fixed undirected graph, or a `td.Constraint`.

    Attributes:
        dual_smoothness: Lp = lambda_max(W) / μ.
        dual_convexity: mp = lambda_min(W) / L, and 0 where L is not known.
    """

    def __init__(
        self,
        params: Params,
        net: Network,
        smoothness: float | None,
        strong_convexity: float | None,
        consensus_rounds: int,
        *,
        smooth: bool = True,
    ) -> None:
        super().__init__(params, net)
        L, mu = curvature(smoothness if smooth else strong_convexity or 1.0, strong_convexity, strong=True)
        self.consensus_rounds = count("consensus_rounds", consensus_rounds)
        left = chebyshev_residual(net.spectrum.chi, consensus_rounds)
        self.dual_smoothness = (1 + left) / mu
        self.dual_convexity = (1 - left) / L if smooth else 0.0

    @property
    def _rate(self) -> float:
        """q = sqrt(mp / Lp): the share of the error that an accelerated step removes."""
        return math.sqrt(self.dual_convexity / self.dual_smoothness)

    def _dual_gradient(self, x: Tensor) -> Tensor:
        return self.net.disagreement(x, self.consensus_rounds)

    def _inner(self, a: Tensor, b: Tensor) -> float:
        """<a, b> over the whole network: one global scalar."""
        return float(self.net.total((a * b).sum(1)))
