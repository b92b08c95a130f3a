"""Iterative Bregman projections (Benamou et al. 2015) by gossip, with restarted heavy-ball momentum.

From V = 0 and t = 0, with the oracle's p and l = ln p at the duals U:

    t = 0 if Σ w_i <p_i, v_i> > 0;   β = t / (t + 3);   t += 1;   V = β V - h (1 + β) G(l);   U += V

The fallback is U -= G(l), which lowers the dual objective from any start. Both keep Σ w_i u_i = 0, and
under that condition the p_i agree only at the barycenter. The backward pass runs the same loop on the
derivative of l.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchdec.ot.gossip import Distance, LocalGossip
from torchdec.ot.network_gossip import NetworkGossip
from torchdec.ot.oracle import EntropicOracle
from torchdec.ot.tally import RelayedTally, Tally

STEP = 1.6  # h. The Jacobians of l and G have their spectra in [0, 1], so any h below 2 is locally stable.
MEASURE_EVERY = 5


@dataclass(frozen=True)
class Limits:
    tol: float
    max_rounds: int
    momentum_rounds: int
    neighbours_only: bool


class Response(NamedTuple):
    point: Tensor  # where the oracle was called, perhaps in a wider dtype
    value: Tensor  # what the measures must agree on
    gradient: Tensor


class Solved(NamedTuple):
    response: Response  # the last whose error is known
    rounds: int
    history: list[tuple[int, float]]


Observer = Callable[[int, float, Tensor], None]  # rounds, error and the response's gradient


def solve(
    oracle: EntropicOracle, q: Tensor, gossip: LocalGossip, limits: Limits, observe: Observer
) -> Solved:
    def distance(a: Tensor, b: Tensor) -> Tensor:
        return a.exp().sub_(b.exp()).abs_().sum(-1)

    start = q.new_zeros(()).expand(*q.shape[:2], oracle.kernel.rows)
    return iterate(partial(_respond, oracle, q), distance, start, gossip, limits, observe)


def settle_tails(
    oracle: EntropicOracle, q: Tensor, duals: Tensor, gossip: LocalGossip, limits: Limits
) -> Solved:
    """Go on until the logarithms agree, also in bins with too little mass to show in L1."""

    def distance(a: Tensor, b: Tensor) -> Tensor:
        return (a - b).abs_().div_(1 + a.abs().minimum(b.abs())).amax(-1)

    return iterate(partial(_respond, oracle, q), distance, duals, gossip, limits)


def _respond(oracle: EntropicOracle, q: Tensor, duals: Tensor) -> Response:
    plans = oracle(duals, q)
    return Response(plans.duals, plans.log_p, plans.p)


def iterate(
    respond: Callable[[Tensor], Response],
    distance: Distance,
    start: Tensor,
    gossip: LocalGossip,
    limits: Limits,
    observe: Observer = lambda rounds, error, gradient: None,
) -> Solved:
    tally = (
        RelayedTally(gossip)
        if isinstance(gossip, NetworkGossip) and limits.neighbours_only
        else Tally(gossip)
    )
    every, history = max(MEASURE_EVERY, tally.lag + 1), []
    x, velocity = start.contiguous(), torch.zeros_like(start, memory_format=torch.contiguous_format)
    age = start.new_zeros(start.shape[1], 1)  # t, for each problem
    momentum_rounds, best, least = limits.momentum_rounds, x, math.inf
    gossip.forget()

    for step in range(steps := max(1, limits.max_rounds // gossip.span)):
        rounds = (step + 1) * gossip.span
        response = respond(x)
        x = response.point
        done = gossip.apply(response.value, tally.riders())
        tally.hear(done)

        last, phase = step == steps - 1, step % every
        if phase == 0 or last:
            measured, errors = response, gossip.disagreement(response.value, done, distance)
            tally.report(errors)
        if phase == tally.lag or last:
            error = float(gossip.maximum(errors)) if last else tally.maximum()
            history.append((rounds if last else rounds - phase, error))
            observe(*history[-1], measured.gradient)
            if last or (error <= limits.tol and limits.tol):
                break
            if error < least:
                best, least = measured.point, error
            del measured

        if rounds > momentum_rounds:
            x = x - done.pull
            continue
        velocity = velocity.to(x.dtype)
        slope = tally.total(gossip.slopes(response.gradient, velocity))
        if rounds + gossip.span > momentum_rounds or not math.isfinite(slope.sum()):
            x, momentum_rounds = best, 0  # not the last: duals that have blown up never regain their digits
            gossip.forget()
            continue
        # Restart where the velocity points uphill. The sum arrives `lag` rounds late, so until then it
        # still describes the velocity from before the last restart, and must not cause another.
        age.masked_fill_((slope[:, None] > 0) & (age > tally.lag), 0)
        beta = age / (age + 3)
        x = x + velocity.mul_(beta).addcmul_(done.pull, 1 + beta, value=-STEP)
        age += 1
        del response, done  # before the oracle allocates the next

    return Solved(measured, rounds, history)
