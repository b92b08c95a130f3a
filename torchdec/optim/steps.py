"""Small pieces that the recurrences share."""

import torch
from torch import Tensor

from torchdec.common.checks import positive


def descend(x: Tensor, direction: Tensor, lr: float | Tensor, *, out: Tensor | None = None) -> Tensor:
    """x - lr · direction in one pass, for one step size or one per column."""
    if isinstance(lr, Tensor):
        return torch.addcmul(x, direction, lr, value=-1, out=out)
    return torch.add(x, direction, alpha=-lr, out=out)


def reciprocal(lr: float | Tensor) -> float | Tensor:
    """1 / lr, and 0 where a scheduler has set lr to 0."""
    if isinstance(lr, Tensor):
        return torch.where(lr > 0, 1 / lr, 0)
    return 1 / lr if lr else 0.0


def step_size(lr: float | None, smoothness: float | None, factor: float = 1.0) -> float:
    """The user's `lr`, or else factor / L."""
    if lr is not None:
        return lr
    if smoothness is None:
        raise ValueError("pass lr=, or smoothness= (td.estimate_smoothness finds it) to have lr worked out")
    return factor / positive("smoothness", smoothness)


def curvature(
    smoothness: float | None, strong_convexity: float | None, *, strong: bool
) -> tuple[float, float]:
    """L and μ, checked. Unless the method needs `strong` convexity, a missing μ is 0."""
    if smoothness is None:
        raise ValueError("smoothness is missing: pass smoothness=, which td.estimate_smoothness finds")
    if strong and not strong_convexity:
        raise ValueError(
            "this method needs strong_convexity above 0: add μ/2·|x|² to the loss and pass "
            "strong_convexity=μ, or use a method for merely convex problems, such as NIDS"
        )
    upper = positive("smoothness", smoothness)
    lower = positive("strong_convexity", strong_convexity or 0.0, zero=True)
    if lower > upper:
        raise ValueError(f"strong_convexity ({lower}) cannot exceed smoothness ({upper}): are they swapped?")
    return upper, lower
