import math

import torch
from torch import Tensor

from torchdec.common.checks import count, positive
from torchdec.network.consensus import chebyshev_rounds
from torchdec.network.network import Network
from torchdec.optim.base import Params, State
from torchdec.optim.closure import ClosureMethod
from torchdec.optim.steps import curvature


class SaddleSimilarity(ClosureMethod):
    """Sliding for similar data, after Beznosikov, Scutari, Rogozin and Gasnikov (2021).

    `similarity` δ is the Lipschitz constant of F_i - F, where F is the mean. The nodes take turns. With
    gamma = 1/(2δ) and d(Z) = F(Z) - F_j(Z), node j solves its own problem and then corrects:

        u: gamma (F_j(u) + d(Z)) + u - Z = 0, by `local_steps` extragradient iterations
        Z' = project(u + gamma (d(Z) - d(u)))

    F comes from tracking, and node j spreads its moves by gossip, so a step takes 4 · `consensus_rounds`
    rounds. The steps grow with δ/μ rather than L/μ, and the rounds of one with log(m L/δ). The answer is Z.

    Args:
        similarity: δ, which bounds how fast any node's F_i can move away from the mean F.
        local_steps: how many iterations a node spends on its own problem.
    """

    def __init__(
        self,
        params: Params,
        net: Network,
        *,
        smoothness: float | None = None,
        strong_convexity: float | None = None,
        similarity: float | None = None,
        local_steps: int | None = None,
        consensus_rounds: int | None = None,
    ) -> None:
        super().__init__(params, net)
        if not strong_convexity:
            raise ValueError("SaddleSimilarity needs strong_convexity above 0: pass it, or use MirrorProx")
        L, mu = curvature(smoothness, strong_convexity, strong=True)
        self.gamma = 1 / (2 * max(positive("similarity", similarity, zero=True), mu))
        self.inner_lr = 1 / (2 * (1 + self.gamma * L))
        steps = math.ceil(2 / self.inner_lr) if local_steps is None else local_steps
        self.local_steps = count("local_steps", steps)
        if consensus_rounds is None:  # spreading multiplies the error of gossip by m, and tracking by gamma L
            left = min(0.1, 0.5 / (self.gamma * L)) / net.nodes
            consensus_rounds = chebyshev_rounds(net.spectrum.chi, left)
        self.consensus_rounds = count("consensus_rounds", consensus_rounds)

    def steps_for(self, work: int) -> int:
        return math.ceil(work / (2 * self.local_steps + 1))

    def _start(self, z: Tensor) -> State:
        return State(difference=torch.zeros_like(z))

    def _iterate_with(self, s: State, z: Tensor) -> Tensor:
        # All nodes do node j's arithmetic, so that every rank calls the closure equally often.
        own = self._oracle(z)
        before = self._track(s, own)
        centre, u = z.sub(before, alpha=self.gamma), z
        for step in range(self.local_steps):
            trial = self._inner_step(u, u, self._oracle(u) if step else own, centre)
            u = self._inner_step(u, trial, self._oracle(trial), centre)
        u = self._spread(z, u - z)
        after = self._track(s, self._oracle(u))
        # Step 0 projects on a feasible set, and leaves a regularizer to the inner problem.
        return self._prox(self._spread(u, self.gamma * (before - after)), 0.0)

    def _inner_step(self, u: Tensor, point: Tensor, grad: Tensor, centre: Tensor) -> Tensor:
        direction = (point - centre).add_(grad, alpha=self.gamma)
        return self._prox(u.sub(direction, alpha=self.inner_lr), self.inner_lr * self.gamma)

    def _track(self, s: State, grad: Tensor) -> Tensor:
        """Each node's estimate of F - F_i. The rows sum to zero, so gossip's error is made good later."""
        s.difference = s.difference - self.net.disagreement(s.difference + grad, self.consensus_rounds)
        return s.difference

    def _spread(self, z: Tensor, moves: Tensor) -> Tensor:
        """Every node's point after the working node's move."""
        z, worker = z.clone(), self.steps % self.net.nodes
        if worker in self.net.local_nodes:
            row = self.net.local_nodes.index(worker)
            z[row].add_(moves[row], alpha=self.net.nodes)
        return self.net.consensus(z, self.consensus_rounds)
