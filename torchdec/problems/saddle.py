"""Saddle-point problems with known solutions: min over x, max over y, of the mean of the f_i(x, y)."""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchdec.common.checks import positive, rounded
from torchdec.data.shards import Batch, Shards
from torchdec.network.network import Network
from torchdec.problems.base import Measurement, Problem, average_and_spread, require_features
from torchdec.problems.design import Design, Designs
from torchdec.prox.operators import Simplex

MAX_FEATURES = 2048  # the solution and the constants come from dense d × d matrices


class Saddle(Problem):
    saddle = True
    x: Tensor
    y: Tensor

    def groups(self) -> list[dict[str, Any]]:
        prox = {"prox": self.prox} if self.prox else {}
        return [{"params": [self.x], **prox}, {"params": [self.y], "maximize": True, **prox}]

    def export(self) -> dict[str, Tensor]:
        return {"x": self.net.average(self.x).cpu(), "y": self.net.average(self.y).cpu()}

    def _point(self) -> Tensor:
        return torch.cat([self.x.detach(), self.y.detach()], dim=1)


class Bilinear(Saddle):
    """f_i(x, y) = l2/2 |x|² + <y, C_i x - d_i> - l2/2 |y|², in float64, from x = y = 0.

    C_i and d_i are m/N times the sums of a aᵀ and b a over node i's rows a with targets b, so with l2 = 0
    the solution's x is the least-squares fit. It reports the worst node's relative "distance" to `solution`.

    Args:
        l2: the weight of both players' penalties.
    """

    residual_name = "distance to the solution"
    constants = ("smoothness", "sample_smoothness", "strong_convexity", "similarity", "lipschitz", "distance")
    distance = 1.0  # there is no bounded set, and only the ratio to `lipschitz` counts
    shards: Shards

    def __init__(self, shards: Shards, *, l2: float = 1e-3, device: torch.device | str = "cpu") -> None:
        if shards.features.ndim != 2 or shards.features.shape[1] > MAX_FEATURES:
            raise ValueError(
                f"the bilinear problem takes flat rows of at most {MAX_FEATURES} features, got rows of "
                f"shape {shards.features.shape[1:]}: select fewer features"
            )
        self.shards, self.net, self.strong_convexity = shards, shards.net, positive("l2", l2, zero=True)
        self._designs = Designs(shards, device)
        self._targets = torch.as_tensor(shards.targets, device=device).double()
        self.x, self.y = (self.net.replicate(self._targets.new_zeros(shards.features.shape[1])) for _ in "xy")
        self._whole_targets = self._targets[self._designs.whole.rows]
        gram = sum((A.T @ A for A, _ in self._blocks()), self.x.new_zeros(())) / shards.rows
        linear = sum((b @ A for A, b in self._blocks()), self.x.new_zeros(())) / shards.rows
        self._gram, self._linear = (self.net.transport.reduce(part, "sum") for part in (gram, linear))
        require_features(self._gram.any())

    def backward(self, batch: Batch | None = None) -> None:
        design, z, margins = self._margins(batch)
        pulled = design.pull(margins.flip(1).mul_(design.weights), z, 1, 0)
        self.x.grad = pulled[:, 0].add(z[:, 0], alpha=self.strong_convexity)
        self.y.grad = pulled[:, 1].sub(z[:, 1], alpha=self.strong_convexity)

    def losses(self, batch: Batch | None = None) -> Tensor:
        design, z, margins = self._margins(batch)
        coupling = design.node_sums(margins.prod(1, keepdim=True) * design.weights, len(z))
        return coupling + self.strong_convexity / 2 * (z[:, 0].square() - z[:, 1].square()).sum(1)

    def measure(self) -> Measurement:
        mean, spread = average_and_spread(self._point(), self.net)
        x, y = mean.chunk(2)
        value = y.dot(self._gram @ x - self._linear) + self.strong_convexity / 2 * (x.dot(x) - y.dot(y))
        farthest = self.net.maximum(torch.linalg.vector_norm(self._point() - self.solution, dim=1))
        distance = float(farthest) / (float(self.solution.norm()) or 1.0)
        return Measurement(float(value), spread, distance, {"distance": distance})

    @cached_property
    def solution(self) -> Tensor:
        """x and y joined; where there are many, the pair nearest to zero."""
        values, vectors = torch.linalg.eigh(self._gram)
        mu, reached = self.strong_convexity, values > 1e-13 * values[-1]
        scaled = torch.where(reached, self._linear @ vectors / (values.square() + mu**2), 0)
        return torch.cat([vectors @ (values * scaled), vectors @ (-mu * scaled)])

    @cached_property
    def smoothness(self) -> float:
        """L, the largest Lipschitz constant of an F_i."""
        top = self._largest_norm(A.T @ A * self.shards.row_weight for A, _ in self._blocks())
        return math.hypot(top, self.strong_convexity)

    @property
    def lipschitz(self) -> float:
        """About the norm of F within `distance` of the start."""
        return 2 * self.smoothness

    @cached_property
    def sample_smoothness(self) -> float:
        """The same for one random row's estimate of F_i, in mean square."""
        weight = self.shards.row_weight**2
        top = self._largest_norm((A.T * A.square().sum(1)) @ A * (len(A) * weight) for A, _ in self._blocks())
        return math.sqrt(top + self.strong_convexity**2)

    @cached_property
    def similarity(self) -> float:
        """δ, the largest Lipschitz constant of an F_i minus the mean."""
        return self._largest_norm(A.T @ A * self.shards.row_weight - self._gram for A, _ in self._blocks())

    def _largest_norm(self, matrices: Iterator[Tensor]) -> float:
        norms = [torch.linalg.eigvalsh(matrix).abs().max() for matrix in matrices]
        return rounded(self.net.maximum(torch.stack(norms)))

    def _blocks(self) -> Iterator[tuple[Tensor, Tensor]]:
        """Each local node's dense rows and targets."""
        for start, size in zip(self.shards.starts.tolist(), self.shards.local_sizes.tolist(), strict=True):
            rows = self._designs.features[start : start + size]
            dense = rows if isinstance(rows, Tensor) else torch.as_tensor(rows.toarray())
            yield dense.to(self._targets), self._targets[start : start + size]

    def _margins(self, batch: Batch | None) -> tuple[Design, Tensor, Tensor]:
        """The rows, the players as (k, 2, d), and each row's a·x - b and a·y."""
        design = self._designs.whole if batch is None else self._designs.of(batch)
        z = torch.stack([self.x.detach(), self.y.detach()], dim=1)
        margins = design.margins(z)
        margins[:, 0] -= self._whole_targets if batch is None else self._targets[design.rows]
        return design, z, margins


class MatrixGame(Saddle):
    """f_i(x, y) = <y, G_i x> on two simplices, in float64, from the uniform strategies.

    It reports the worst node's "duality_gap", max(G x) - min(Gᵀy) for the mean matrix G.

    Args:
        net: the `td.Network` that the nodes are on.
        payoffs: the local nodes' G_i, stacked. By default 10 × 10, with the entry in row j and column k
            (from 1) equal to sin(j k + j) + cos(i + j + 2 k).
        geometry: how the simplices measure distance: "euclidean" or "entropic".
    """

    residual_name = "duality gap"
    constants = ("smoothness", "strong_convexity", "lipschitz", "distance")
    strong_convexity = 0.0
    distance = math.sqrt(2)

    def __init__(
        self,
        net: Network,
        payoffs: Any = None,
        *,
        geometry: str = "euclidean",
        device: torch.device | str = "cpu",
    ) -> None:
        simplex = Simplex(geometry)
        self.net, self.prox = net, simplex
        with net.transport.together():
            G = torch.as_tensor(
                _waves(net) if payoffs is None else payoffs, dtype=torch.float64, device=device
            )
            if G.ndim != 3 or len(G) != len(net.local_nodes) or not G.numel() or not G.isfinite().all():
                raise ValueError(
                    f"payoffs must be finite, with a matrix for each of the {len(net.local_nodes)} local "
                    f"nodes, got shape {tuple(G.shape)}"
                )
        self.y, self.x = (net.replicate(G.new_full((size,), 1 / size)) for size in G.shape[1:])
        self.payoffs, self._mean = G, net.average(G)
        norms = torch.linalg.matrix_norm(G, 2) if simplex.euclidean else G.abs().amax((1, 2))
        self.smoothness = rounded(net.maximum(norms))
        self.lipschitz = rounded(net.maximum(torch.hypot(G.norm(dim=1).amax(1), G.norm(dim=2).amax(1))))

    def backward(self, batch: Batch | None = None) -> None:
        self.x.grad = torch.bmm(self.y.detach()[:, None], self.payoffs)[:, 0]
        self.y.grad = torch.bmm(self.x.detach()[:, None], self.payoffs.mT)[:, 0]

    def losses(self, batch: Batch | None = None) -> Tensor:
        return torch.einsum("ij,ijk,ik->i", self.y.detach(), self.payoffs, self.x.detach())

    def measure(self) -> Measurement:
        mean, spread = average_and_spread(self._point(), self.net)
        x, y = mean.split([self.x.shape[1], self.y.shape[1]])
        gaps = (self.x.detach() @ self._mean.T).amax(1) - (self.y.detach() @ self._mean).amin(1)
        gap = max(float(self.net.maximum(gaps)), 0.0)
        return Measurement(float(y @ self._mean @ x), spread, gap, {"duality_gap": gap})


def _waves(net: Network) -> Tensor:
    i = torch.tensor(net.local_nodes, dtype=torch.float64)[:, None, None]
    k = torch.arange(1, 11, dtype=torch.float64)
    j = k[:, None]
    return torch.sin(j * k + j) + torch.cos(i + j + 2 * k)
