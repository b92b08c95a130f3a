"""Linear models with smooth losses."""

from functools import cached_property

import torch
from torch import Tensor

from torchdec.problems.linear import Linear, class_indicators


class SmoothLinear(Linear):
    @property
    def loss_curvature(self) -> float:
        """A bound on the loss's second derivative in the margins."""
        return 1.0

    @cached_property
    def local_smoothness(self) -> Tensor:
        """Each local node's L_i."""
        return self.loss_curvature * self.gram_norms + self.strong_convexity

    @cached_property
    def smoothness(self) -> float:
        """L, the largest L_i."""
        largest = float(self.net.maximum(self.local_smoothness))
        if largest == 0:
            raise ValueError("every feature is zero, so there is nothing to learn: check the data")
        return float(f"{largest:.12g}")  # the last digits depend on how the rows were batched


class Ridge(SmoothLinear):
    """Least squares, (a·x - b)²/2 for each row. With `l1` it is the lasso or the elastic net."""

    def loss(self, margins: Tensor, targets: Tensor) -> Tensor:
        return (margins - targets).square_().div_(2)

    def slope(self, margins: Tensor, targets: Tensor) -> Tensor:
        return margins.sub_(targets)


class Logistic(SmoothLinear):
    """Logistic regression on classes 0 and 1, and softmax regression on more."""

    classifies = True

    @property
    def loss_curvature(self) -> float:
        return 0.25 if self.outputs == 1 else 0.5

    def _encode(self, targets: Tensor) -> Tensor:
        return class_indicators(targets, self.shards)

    def loss(self, margins: Tensor, targets: Tensor) -> Tensor:
        if self.outputs == 1:
            return torch.nn.functional.binary_cross_entropy_with_logits(margins, targets, reduction="none")
        return -(margins.log_softmax(1) * targets).sum(1, keepdim=True)

    def slope(self, margins: Tensor, targets: Tensor) -> Tensor:
        return (margins.sigmoid_() if self.outputs == 1 else margins.softmax(1)).sub_(targets)
