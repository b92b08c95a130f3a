"""What the saddle-point methods share.

Z holds both players, and F(Z) is the gradient with its sign turned in the groups with `maximize=True`.
Each F_i is monotone; `smoothness` is its Lipschitz constant and `strong_convexity` its strong monotonicity.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchdec.common.checks import positive
from torchdec.network.consensus import chebyshev_residual
from torchdec.network.network import Network
from torchdec.optim.base import Method, Params, State
from torchdec.optim.steps import curvature, descend
from torchdec.prox.base import Prox


class SaddleMethod(Method, oracle="saddle"):
    """A group with `local=True` is each node's own: it is never sent, and the nodes need not agree on it.

    The answer is the state's `Z`, or where `averaging` is set its weighted mean `A`.

    Args:
        params: parameter groups with a row for each local node. Those of the maximizing player have
            `maximize=True`, and any may have a `prox`.
        smoothness: L, the Lipschitz constant of F, the gradient with the maximizing player's sign turned.
        strong_convexity: μ, the smallest curvature of any node's loss for either player.
        sampled: whether the gradients come from mini-batches. The steps then shrink, and are averaged.
    """

    _group_options = ("local",)
    averaging = True

    def _read_groups(self) -> None:
        super()._read_groups()
        shared = self._per_column("local") == 0
        if not shared.any():
            raise ValueError("every parameter is local, so the nodes share no problem: drop a local=True")
        self._shared = None if shared.all() else shared.nonzero()[:, 0]

    def _answer(self, s: State, z: Tensor) -> Tensor:
        return s.A if self.averaging else s.Z

    def _project(self, u: Tensor, scale: float = 1.0) -> Tensor:
        """Each group's prox, with `scale` times the group's step size."""
        if isinstance(lr := self._lr, float):
            return self._prox(u, scale * lr)
        pairs = zip(self.param_groups, u.split(self._widths, dim=1), strict=True)
        return torch.cat([(g.get("prox") or Prox())(block, scale * g["lr"]) for g, block in pairs], dim=1)

    def _descend(self, u: Tensor, direction: Tensor, scale: float = 1.0) -> Tensor:
        return descend(u, direction, scale * self._lr)

    def _gossip(self, z: Tensor, rounds: Callable[[Tensor], Tensor]) -> Tensor:
        """`z` after `rounds` on the shared columns."""
        if self._shared is None:
            return rounds(z)
        return z.index_copy(1, self._shared, rounds(z[:, self._shared]))

    def _disagreement(self, z: Tensor, rounds: int = 1) -> Tensor:
        """Wn Z, and 0 on local columns. Wn is the Laplacian or its Chebyshev polynomial, scaled to norm 1."""
        top = 1 + chebyshev_residual(self.net.spectrum.chi, rounds)
        if self._shared is None:
            return self.net.disagreement(z, rounds).div_(top)
        gap = self.net.disagreement(z[:, self._shared], rounds).div_(top)
        return torch.zeros_like(z).index_copy_(1, self._shared, gap)

    def _multiplier_lr(self, product: float) -> float:
        """The multipliers' step. Stability bounds its `product` with the shared groups' largest lr."""
        rates = [group["lr"] for group in self.param_groups if not group.get("local")]
        return product / positive("lr", max(rates))


class ExtraStep(SaddleMethod):
    """A method whose iteration k takes two steps: a trial from Z to H, then from Z again along F(H)."""

    def __init__(
        self,
        params: Params,
        net: Network,
        lr: float | None,
        smoothness: float | None,
        strong_convexity: float | None,
        sampled: bool,
    ) -> None:
        super().__init__(params, net, lr=monotone_step(lr, smoothness, strong_convexity, 1 / 2))
        self.mu, self.sampled = strong_convexity or 0.0, sampled
        self.averaging = sampled or not self.mu
        self._relative_mu = self.mu * self.defaults["lr"]

    @property
    def _iteration(self) -> int:
        return 1 + self.steps // 2

    @property
    def _trial(self) -> bool:
        return self.steps % 2 == 0

    def _decay(self) -> float:
        """The share of `lr` in use. Averaging removes most noise, so that the steps can shrink late."""
        return self._shrunk(self._iteration / (4 if self.mu else 100)) if self.sampled else 1.0

    def _shrunk(self, k: float) -> float:
        return 1 / (1 + self._relative_mu * k) if self.mu else 1 / math.sqrt(max(1, k))

    def _average(self, s: State, h: Tensor) -> None:
        if self.averaging:
            s.A.lerp_(h, 2 / (self._iteration + 1))


def monotone_step(
    lr: float | None, smoothness: float | None, strong_convexity: float | None, factor: float
) -> float:
    """The user's `lr`, or else factor / L, after checking the constants."""
    positive("strong_convexity", strong_convexity or 0.0, zero=True)
    if lr is not None:
        return lr
    if smoothness is None:
        raise ValueError("pass lr=, or smoothness=: the Lipschitz constant of both players' gradients")
    return factor / curvature(smoothness, strong_convexity, strong=False)[0]
