"""The barycenter's gradient, from its fixed point: nothing of the forward pass is kept but the duals.

With g the gradient at the barycenter, start from a_i = g and iterate as for the duals, on the derivative
e_i = a_i - R_i b_i of ln p_i along a_i. Here b_i = S_iᵀ a_i, and R_i averages over the plan's rows. Then

    ∂q_i = w_i (b_i - <q_i, b_i>);   ∂w_i = -<p_i e_i, u_i>;   ∂C = -Σ_i w_i plan_i (a_i - b_iᵀ) / reg
"""

import warnings
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from torchdec.ot.gossip import LocalGossip
from torchdec.ot.ibp import Limits, Response, Solved, iterate, settle_tails
from torchdec.ot.oracle import EntropicOracle


@dataclass
class FixedPoint:
    barycenter: Tensor
    duals: Tensor
    oracle: EntropicOracle
    gossip: LocalGossip
    limits: Limits


def converged(what: str, outcome: Solved, tol: float) -> bool:
    """Whether the last error is within `tol`. Warns if not, unless `tol` = 0 asked for all the rounds."""
    error = outcome.history[-1][1]
    if tol and not error <= tol:
        warnings.warn(
            f"{what} did not converge: the error is {error:.2g} after {outcome.rounds} rounds, and tol is "
            f"{tol:g}. Raise max_rounds, reg or tol, or use float64",
            RuntimeWarning,
            stacklevel=3,
        )
    return error <= tol


class ImplicitGradient(torch.autograd.Function):
    """Ties a solved barycenter to the histograms of mass 1, the weights and the cost that gave it."""

    @staticmethod
    def forward(ctx: Any, q: Tensor, weights: Tensor, cost: Tensor | None, solved: FixedPoint) -> Tensor:
        ctx.save_for_backward(q, solved.duals)
        ctx.solver = solved.oracle, solved.gossip, solved.limits
        return solved.barycenter.clone()

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        (q, duals), (oracle, gossip, limits) = ctx.saved_tensors, ctx.solver
        with torch.autocast(q.device.type, enabled=False):
            if ctx.needs_input_grad[0]:  # an empty bin's gradient depends on where its mass would go
                settled = settle_tails(oracle, q, duals, gossip, limits)
                converged("the barycenter's gradient", settled, limits.tol)
                duals = settled.response.point
                del settled
            plans = oracle(duals, q)

            def respond(a: Tensor) -> Response:
                e = a - plans.row_means(plans.column_means(a))
                return Response(a, e, plans.p * e)

            # Every rank needs the same scale. It is NaN after an overflow, and so are the gradients then.
            low, high = (grad := gossip.average(grad[None])).aminmax(dim=-1, keepdim=True)
            scale = (high - low).where((high - low).isfinite(), torch.nan)
            start = ((grad - low) / scale).nan_to_num(0, 0, 0).to(plans.p.dtype).expand_as(duals)
            outcome = iterate(respond, lambda a, b: (a - b).abs_().amax(-1), start, gossip, limits)
            converged("the barycenter's gradient", outcome, limits.tol)

            a, weights = outcome.response.point, (gossip.weights[..., None] * scale).to(start.dtype)
            b = plans.column_means(a)
            for_q = weights * (b - (q * b).sum(-1, keepdim=True))
            for_weights = -(outcome.response.gradient * duals).sum(-1) * scale[:, 0] / gossip.scale
            for_cost = None
            if ctx.needs_input_grad[2]:
                share = plans.weighted_sum(weights * a, weights * b) / (-oracle.kernel.reg * gossip.nodes)
                for_cost = gossip.total(share.expand(gossip.nodes, -1, -1))
        return for_q, for_weights, for_cost, None
