"""Bounding what one record, client or neighbour can add to a sum."""

from torch import Tensor


def factors(norms: Tensor, radius: float | Tensor) -> Tensor:
    """min(1, radius/norm), and 0 for a norm that is not finite."""
    return (radius / norms).clamp_(max=1).nan_to_num_(0)


def finite(values: Tensor) -> Tensor:
    """With zeros for the other entries, since a factor of 0 times NaN would be NaN."""
    return values.where(values.isfinite(), 0) if values.is_complex() else values.nan_to_num(0, 0, 0)
