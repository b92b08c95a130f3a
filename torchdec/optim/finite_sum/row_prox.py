"""The proximal step of one row's loss, on every node at once."""

from collections.abc import Callable

import torch
from torch import Tensor

NUDGE = 1e-7  # of the differences that give the loss's Hessian; its error only slows Newton's method
TOLERANCE = 1e-13
MOST_TRIALS = 200


def solve_slopes(
    slope: Callable[[Tensor, Tensor], Tensor], targets: Tensor, gain: Tensor, right: Tensor, start: Tensor
) -> Tensor:
    """slope(q) at the margins q that solve q + gain · slope(q) = right, by damped Newton from `start`.

    `gain` has shape (k, 1) and the rest (k, outputs). It may be negative, if the left side still increases.
    """
    dtype, identity = start.dtype, torch.eye(start.shape[1], dtype=torch.float64, device=start.device)
    targets, gain, right, trial = (tensor.double()[..., None] for tensor in (targets, gain, right, start))
    nudges = torch.nn.functional.pad(identity * NUDGE, (1, 0))
    good_enough = TOLERANCE * (1 + gain.abs() + right.abs().amax(1, keepdim=True))
    q, direction = trial, torch.zeros_like(trial)
    best, length = torch.full_like(gain, torch.inf), torch.ones_like(gain)
    for _ in range(MOST_TRIALS):
        slopes = slope(trial + nudges, targets)
        here = slopes[..., :1]
        residual = torch.addcmul(trial - right, gain, here)
        size = torch.linalg.vector_norm(residual, dim=1, keepdim=True)
        unsolved = size > good_enough
        if not unsolved.any():
            break
        jacobian = torch.addcmul(identity, gain, slopes[..., 1:] - here, value=1 / NUDGE)
        newton = residual / jacobian if len(identity) == 1 else torch.linalg.solve(jacobian, residual)
        # A node whose trial did not gain enough goes back, and tries half as far.
        better = size < best * (1 - length / 4)
        q, best = torch.where(better, trial, q), torch.where(better, size, best)
        direction, length = torch.where(better, newton, direction), torch.where(better, 1, length / 2)
        trial = torch.where(unsolved, q - length * direction, trial)
    return here[..., 0].to(dtype)
