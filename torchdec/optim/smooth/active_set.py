"""The exact step of a quasi-Newton method under an l1 term, however ill-conditioned the Hessian is."""

import math

import torch
from torch import Tensor

WORK, LEAST_WORK = 3e9, 200**3  # the sum of the cubes of the systems' sizes, and what a small one counts as


def refined_point(B: Tensor, x: Tensor, g: Tensor, weight: float, z: Tensor) -> tuple[Tensor, float]:
    """Move z towards the least g·d + d·Bd/2 + h(z), for d = z - x and h = weight |·|_1.

    With the signs of z fixed, that is a linear system. z heads for its solution, and an entry that reaches 0
    on the way stays there. Once z has arrived, the zeros whose slope exceeds `weight` are set free.
    Returns z, and h(x) - h(z) - g·d.
    """
    z, signs, arrived, work = z.clone(), z.sign(), False, 0
    while work < WORK:
        slope = g.addmv(B, z - x)
        if arrived:
            if not (freed := (signs == 0) & (slope.abs() > weight)).any():
                break
            signs = signs.where(~freed, -slope.sign())
        free = signs.nonzero()[:, 0]
        work += max(len(free) ** 3, LEAST_WORK)
        factor, failed = torch.linalg.cholesky_ex(B[free[:, None], free])
        if failed:
            break
        move = torch.zeros_like(z)
        move[free] = -torch.cholesky_solve((slope + weight * signs)[free, None], factor)[:, 0]
        reach = (-z / move).where(move * signs < 0, math.inf)
        t = min(1.0, float(reach.min()))
        stopped, arrived = reach <= t, t == 1
        z.add_(move, alpha=t).masked_fill_(stopped, 0)
        signs.masked_fill_(stopped, 0)
    return z, -float((g * (z - x) + weight * (z.abs() - x.abs())).sum())
