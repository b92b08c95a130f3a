"""The geometric median of all nodes' rows."""

from typing import Any

import torch
from scipy import sparse
from torch import Tensor

from torchdec.common.checks import positive, rounded
from torchdec.data.shards import Batch, Shards
from torchdec.problems.base import Measurement, Problem, average_and_spread
from torchdec.problems.design import block_layout


class GeometricMedian(Problem):
    """f_i(x) = (m/N) Σ_j |x - a_j| + l2/2 |x|² over node i's rows, in float64, from x = 0.

    The shards' targets play no part.

    Attributes:
        x: the parameter, of shape (k, features).
        distance: R, the rows' mean norm. The solution's norm is at most twice that.
        lipschitz, sample_lipschitz: M, which bounds the subgradients of a whole shard and of a row alike.
    """

    smooth = False
    constants = ("lipschitz", "sample_lipschitz", "distance", "strong_convexity")
    shards: Shards

    def __init__(self, shards: Shards, *, l2: float = 0.0, device: torch.device | str = "cpu") -> None:
        self.shards, self.net = shards, shards.net
        self.l2 = self.strong_convexity = positive("l2", l2, zero=True)
        dense = shards.features.toarray() if sparse.issparse(shards.features) else shards.features
        self._points = torch.as_tensor(dense, dtype=torch.float64, device=device).flatten(1)
        rows, real, owners = (tensor.to(device) for tensor in block_layout(shards))
        self._whole = self._points[rows], real.double() * shards.row_weight, owners
        self.x = self.net.replicate(self._points.new_zeros(self._points.shape[1]))
        self.distance = rounded(float(self.net.average(self.losses()))) or 1.0
        self.lipschitz = float(shards.sizes.max()) * shards.row_weight + l2 * self.distance
        self.sample_lipschitz = self.lipschitz

    def groups(self) -> list[dict[str, Any]]:
        return [{"params": [self.x]}]

    def backward(self, batch: Batch | None = None) -> None:
        x, (points, weights, owners) = self.x.detach(), self._on(batch)
        offsets = x[owners, None] - points
        lengths = torch.linalg.vector_norm(offsets, dim=2)
        pulls = torch.where(lengths > 0, weights / lengths, 0)[:, None] @ offsets
        self.x.grad = (self.strong_convexity * x).index_add_(0, owners, pulls[:, 0])

    def losses(self, batch: Batch | None = None) -> Tensor:
        return self._losses(self.x.detach(), batch)

    def measure(self) -> Measurement:
        mean, spread = average_and_spread(self.x.detach(), self.net)
        return Measurement(float(self.net.average(self._losses(mean.expand_as(self.x), None))), spread)

    def export(self) -> dict[str, Tensor]:
        return {"median": self.net.average(self.x).cpu()}

    def _losses(self, x: Tensor, batch: Batch | None) -> Tensor:
        points, weights, owners = self._on(batch)
        sums = (torch.linalg.vector_norm(x[owners, None] - points, dim=2) * weights).sum(1)
        return (self.strong_convexity / 2 * x.square().sum(1)).index_add_(0, owners, sums)

    def _on(self, batch: Batch | None) -> tuple[Tensor, Tensor, Tensor]:
        """Blocks of points, their weights, and each block's node."""
        if batch is None:
            return self._whole
        device = self._points.device
        owners = torch.arange(len(batch.rows), device=device)
        return self._points[batch.rows.to(device)], batch.weights.to(device), owners
