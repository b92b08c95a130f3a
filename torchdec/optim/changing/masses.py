"""Steps under push-sum, where a node of mass v moves by lr/v."""

from torch import Tensor


def affordable(lr: float | Tensor, mass: Tensor, reach: float | None) -> float | Tensor:
    """Each node's step size: `lr`, or less where lr/v would exceed `reach`."""
    return lr if reach is None else (mass * reach).clamp(max=lr)
