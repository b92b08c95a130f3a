"""The survey's SAA approach (Dvinskikh 2020): SPDSTM on the dual, with the entropic oracle.

The Laplacian's place is taken by the operator G, which is W / lambda_max for equal weights and one measure
per node. In units of reg, the dual is then 1-smooth.
"""

import torch
from torch import Tensor

from torchdec.network.draws import Draws
from torchdec.network.network import Network
from torchdec.optim.base import State
from torchdec.optim.dual.spdstm import SPDSTM
from torchdec.ot.gossip import Applied, LocalGossip
from torchdec.ot.ibp import MEASURE_EVERY, Limits, Observer, Response, Solved
from torchdec.ot.network_gossip import NetworkGossip
from torchdec.ot.oracle import EntropicOracle


class _OverMeasures(SPDSTM):
    """All this process's duals are one row to the optimizer; the gossip does the communicating."""

    def __init__(self, duals: Tensor, gossip: LocalGossip, cautious: bool) -> None:
        super().__init__(
            [duals], Network("complete", 1, group="local"), strong_convexity=1, cautious=cautious
        )
        self._gossip, self._shape = gossip, duals.shape
        self.answers: Applied | None = None  # what a round on the answers would show, at no message

    def _iterate(self, s: State, x: Tensor, grad: Tensor) -> Tensor:
        self._tau = s.tau
        return super()._iterate(s, x, grad)

    def _dual_gradient(self, x: Tensor) -> Tensor:
        done = self._gossip.apply(x.view(self._shape))
        old = self.answers or done
        self.answers = done._replace(
            means=old.means.lerp(done.means, self._tau), known=old.known.lerp(done.known, self._tau)
        )
        return done.pull.reshape(x.shape)


def solve(
    oracle: EntropicOracle,
    q: Tensor,
    gossip: LocalGossip,
    limits: Limits,
    observe: Observer,
    *,
    sampled: bool,
    seed: int | None,
) -> Solved:
    duals = torch.nn.Parameter(q.new_zeros(*q.shape[:2], oracle.kernel.rows, dtype=torch.float64))
    optimizer, history = _OverMeasures(duals, gossip, cautious=sampled), []
    net = gossip.net if isinstance(gossip, NetworkGossip) else optimizer.net
    if net.schedule.period != 1:
        raise ValueError("SAA needs a fixed graph whose links never fail: use solver='momentum'")

    # Each node draws for as many measures as any node holds, so that placement cannot matter.
    draws, held = Draws(net, "barycenter", seed), gossip.owners.bincount()
    most = int(gossip.maximum(held.double()))
    slots = gossip.owners.argsort(stable=True).argsort() - (held.cumsum(0) - held)[gossip.owners]

    for rounds in range(1, limits.max_rounds + 1):
        if sampled:
            uniform = draws.uniform(rounds, most, q.shape[1], optimizer.batch_size).to(q.device)
            duals.grad = oracle.sampled(duals, q, uniform[gossip.owners, slots])
        else:
            duals.grad = oracle(duals, q).p
        optimizer.advance()
        if rounds % (4 * MEASURE_EVERY) == 0 or rounds == limits.max_rounds:
            with optimizer.solution():
                p = duals.clone()
            assert optimizer.answers
            errors = gossip.disagreement(p, optimizer.answers, lambda a, b: (a - b).abs_().sum(-1))
            history.append((rounds, float(gossip.maximum(errors))))
            observe(*history[-1], p)
            if limits.tol and history[-1][1] <= limits.tol:
                break
    return Solved(Response(duals.detach(), p, p), rounds, history)
