"""Linear models with non-smooth losses."""

import math
from functools import cached_property
from typing import ClassVar

import torch
from torch import Tensor

from torchdec.common.checks import rounded
from torchdec.problems.base import require_features
from torchdec.problems.linear import Linear, class_indicators


class NonsmoothLinear(Linear):
    """A loss whose slope in each margin lies between -1 and 1."""

    smooth = False
    constants = ("lipschitz", "sample_lipschitz", "distance", "strong_convexity")
    reach: ClassVar[float] = 1.0  # the margins to expect, over the size of the targets

    @cached_property
    def distance(self) -> float:
        """R: an estimate of the solution's norm, at most what the regularizer allows.

        Weights of this norm, pointing anywhere, give margins of `reach` times the size of the targets.
        """
        mean_square = float(self.net.average(self._squared_norms)) / self.features
        require_features(mean_square)
        design, targets = self._on(None)
        sizes = design.node_sums(targets.abs().sum(1, keepdim=True) * design.weights, len(self.x))
        start_loss, mu = float(self.net.average(sizes)) or 1.0, self.strong_convexity
        estimate = self.reach * start_loss / math.sqrt(self.outputs * mean_square)
        return rounded(min(estimate, math.sqrt(start_loss / mu)) if mu else estimate)

    @cached_property
    def lipschitz(self) -> float:
        """M: a bound on the norm of any node's subgradients, within `distance` of zero."""
        return self._bound(self.gram_norms)

    @cached_property
    def sample_lipschitz(self) -> float:
        """The same for the root mean square of a subgradient from one sampled row."""
        return self._bound(self._squared_norms)

    @cached_property
    def _squared_norms(self) -> Tensor:
        """(m/N) Σ|a_j|² over each local node's rows."""
        rows, shards = self.designs.squared_row_norms(), self.shards
        owners = torch.repeat_interleave(shards.local_sizes).to(rows.device)
        return rows.new_zeros(len(self.x)).index_add_(0, owners, rows) * shards.row_weight

    def _bound(self, squares: Tensor) -> float:
        largest = math.sqrt(self.outputs * float(self.net.maximum(squares * self.shards.shares.to(squares))))
        return rounded(largest + self.strong_convexity * self.distance)


class SVM(NonsmoothLinear):
    """The hinge loss on classes 0 and 1. With more classes, the sum of each one's against the rest."""

    classifies = True
    reach = 4.0  # most rows end far beyond the hinge

    def _encode(self, targets: Tensor) -> Tensor:
        return 2 * class_indicators(targets, self.shards) - 1

    def loss(self, margins: Tensor, targets: Tensor) -> Tensor:
        return (1 - margins * targets).clamp_(min=0).sum(1, keepdim=True)

    def slope(self, margins: Tensor, targets: Tensor) -> Tensor:
        return margins.mul_(targets).lt_(1).mul_(targets).neg_()


class LAD(NonsmoothLinear):
    """Least absolute deviations, |a·x - b| for each row: regression that outlying targets hardly move."""

    def loss(self, margins: Tensor, targets: Tensor) -> Tensor:
        return (margins - targets).abs_()

    def slope(self, margins: Tensor, targets: Tensor) -> Tensor:
        return margins.sub_(targets).sign_()
