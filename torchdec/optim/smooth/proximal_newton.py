"""The step of a quasi-Newton method under a prox. It needs no communication."""

import math

import torch
from torch import Tensor

from torchdec.optim.smooth.secants import Secants
from torchdec.prox.base import Prox
from torchdec.prox.operators import L1


def proximal_point(
    B: Secants, x: Tensor, g: Tensor, prox: Prox, tolerance: float, iterations: int
) -> tuple[Tensor, float]:
    """The z that minimizes g·d + d·Bd/2 + h(z) for d = z - x, and a lower bound on h(x) - h(z) - g·d.

    Accelerated proximal gradients with restarts, until a move is `tolerance` times as long as the first.
    """
    times, eps = B.operator(), torch.finfo(x.dtype).eps
    # Each column can have a step of its own only where h is a sum over the columns.
    scaled = B.P is not None and isinstance(prox, L1)
    weights = B.P.diagonal().repeat(len(x) // len(B.P)) if B.P is not None and scaled else torch.ones_like(x)
    L, momentum, enough, best = 1 / B.scale, 0, None, (x, 0.0)
    z, slope = ahead, slope_ahead = x, g
    for _ in range(iterations):
        stiffness = L * weights
        u = torch.addcdiv(ahead, slope_ahead, stiffness, value=-1)
        new = prox(u[None], 1 / stiffness if scaled else 1 / L)[0]
        d, move = new - x, new - ahead
        new_slope, pull = times(d).add_(g), stiffness * move
        subgradient = (u - new).mul_(stiffness)
        pairs = (move, pull), (move, new_slope - slope_ahead), (pull, new - z), (d, subgradient.add_(g))
        length, curved, onward, rise = torch.stack([a.dot(b) for a, b in pairs]).tolist()
        if enough is None:
            rounding = (4 * eps) ** 2 * float((x.square() * stiffness + g.square() / stiffness).sum())
        if curved > length > rounding:  # the step was too long for this direction
            L *= max(1.2, curved / length)
            continue
        best = (new, -rise) if rise < 0 else best
        enough = max(tolerance**2 * length, rounding) if enough is None else enough
        if not enough < length < math.inf:
            break
        momentum = momentum + 1 if onward > 0 else 0
        reach = 1 + momentum / (momentum + 3)
        ahead, slope_ahead, z, slope = z.lerp(new, reach), slope.lerp(new_slope, reach), new, new_slope
    return best
