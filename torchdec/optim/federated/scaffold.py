import math

import numpy as np
import torch
from torch import Tensor, nn

from torchdec.common.checks import count
from torchdec.network.network import Network
from torchdec.network.server import ClientSampler
from torchdec.optim.base import Method, Params, State
from torchdec.optim.federated.chosen import ChosenRows
from torchdec.optim.federated.serving import Serving
from torchdec.optim.steps import curvature, descend, step_size


class Scaffold(Serving, Method):
    """Federated averaging without client drift (Karimireddy et al. 2019). From c = c_i = 0:

        a round's clients start at y_i = x, and repeat `local_steps` times  y_i -= lr (g_i - c_i + c)
        c_i' = the mean of those g_i;   x' = the clients' mean of y_i;   c' = the mean of all m c_i'

    Two vectors travel each way. The answer is x, which all nodes hold inside `solution()`; outside it, idle
    clients hold old models.

    Args:
        lr: the clients' step size. By default it is 1/L, and 1/(2L) where clients are sampled.
        strong_convexity: μ. With a share s of the clients, it keeps the default `lr` below
            sqrt(s/(Lμ))/`local_steps`, which makes a well-conditioned problem several times faster.
        local_steps: how many steps a client takes in a round.
        clients: how many take part in a round, or their share as a float. Default: all.
        buffers: a plain model, so that its BatchNorm statistics travel. Those of `Replicas` need no mention.
    """

    _follows_edits = True
    _flat: ChosenRows

    def __init__(
        self,
        params: Params,
        net: Network,
        *,
        lr: float | None = None,
        smoothness: float | None = None,
        strong_convexity: float | None = None,
        local_steps: int = 10,
        clients: float | None = None,
        seed: int | None = None,
        buffers: nn.Module | None = None,
    ) -> None:
        self._cohort = ClientSampler(net, clients, seed)
        self.clients, self.local_steps = self._cohort.clients, count("local_steps", local_steps)
        if lr is None and smoothness is not None:
            L, mu = curvature(smoothness, strong_convexity, strong=False)
            lr = self._default_lr(L, mu, self.clients / net.nodes)
        super().__init__(params, net, lr=step_size(lr, smoothness))
        self._flat = ChosenRows(self._flat.parameters, self._flat.rows)
        self._serve(np.ones(net.nodes), buffers)

    def _default_lr(self, L: float, mu: float, share: float) -> float:
        """Local steps of the length t in all remove t μ of x's error, but share/(t L) of the c_i's."""
        if share == 1:
            return 1 / L
        return min(0.5 / L, math.sqrt(share / (L * mu)) / self.local_steps if mu else math.inf)

    def advance(self) -> None:
        # `_iterate` gets and gives the rows of the round's clients only.
        self._flat.chosen = self._clients().rows
        try:
            super().advance()
        finally:
            self._flat.chosen = None

    def _start(self, x: Tensor) -> State:
        zeros = x.new_zeros(self._flat.rows, self._flat.width)
        first = ChosenRows(self._flat.parameters, self._flat.rows, torch.arange(1)).values()[0].clone()
        # G adds up this round's gradients. The server's x and c have no node axis, hence the list.
        return State(C=zeros, G=zeros.clone(), server=[first, torch.zeros_like(first)])

    def _iterate(self, s: State, y: Tensor, grad: Tensor) -> Tensor:
        round, done = divmod(self.steps, self.local_steps)
        cohort, c = self._cohort(round), s.server[1].to(y)
        rows = cohort.rows.to(y.device)
        y = descend(y, (grad + c).sub_(s.C[rows]), self._lr, out=y)
        s.G.index_add_(0, rows, grad, alpha=1 / self.local_steps)
        if done + 1 < self.local_steps:
            return y
        x, change = self._finite(cohort.mean([y, s.G[rows] - s.C[rows]]), cohort, y).chunk(2)
        s.server = [x.clone(), c.add(change, alpha=self.clients / self.net.nodes)]
        s.C[rows], s.G[rows] = s.G[rows], 0
        self._end_round(s, cohort)
        self._flat.chosen = self._cohort(round + 1).rows
        return x.expand(len(self._flat.chosen), -1)

    def _answer(self, s: State, y: Tensor) -> Tensor:
        return s.server[0].to(y).expand_as(y)
