"""Linear models: a loss of the margins, with gradients in closed form for all local nodes at once."""

from abc import abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Any, ClassVar

import torch
from torch import Tensor

from torchdec.common.checks import positive
from torchdec.data.shards import Batch, Shards
from torchdec.problems.base import Measurement, Problem, average_and_spread
from torchdec.problems.design import DenseDesign, Design, Designs
from torchdec.prox.operators import L1
from torchdec.trust import clipping


class Linear(Problem):
    """f_i(x) = (m/N) Σ_j loss(a_j·x, b_j) + l2/2 |x|² over node i's rows, in float64, from x = 0.

    The mean of the f_i, plus l1 |x|_1, is what one machine with all N rows would minimize.

    Attributes:
        x: the parameter, of shape (k, outputs · features).
        strong_convexity: μ, which is `l2` until `regularize` raises it.
    """

    linear = True
    classifies: ClassVar[bool] = False
    shards: Shards

    def __init__(
        self, shards: Shards, *, l2: float = 1e-3, l1: float = 0.0, device: torch.device | str = "cpu"
    ) -> None:
        if shards.features.ndim != 2:
            raise ValueError(f"a linear model needs flat rows, got rows of shape {shards.features.shape[1:]}")
        self.shards, self.net = shards, shards.net
        self.l2 = self.strong_convexity = positive("l2", l2, zero=True)
        self.prox = L1(l1) if l1 else None
        self.designs = Designs(shards, device)
        # (rows, outputs): what the loss compares the margins with.
        self.targets = self._encode(torch.as_tensor(shards.targets, device=device))
        self.outputs, self.features = self.targets.shape[1], shards.features.shape[1]
        self.x = self.net.replicate(self.targets.new_zeros(self.outputs * self.features))
        self._whole_targets = self.targets[self.designs.whole.rows].mT.contiguous()

    def _encode(self, targets: Tensor) -> Tensor:
        return targets.double()[:, None]

    @abstractmethod
    def loss(self, margins: Tensor, targets: Tensor) -> Tensor:
        """Each row's loss. Axis 1 holds the outputs, and is 1 long in the result."""

    @abstractmethod
    def slope(self, margins: Tensor, targets: Tensor) -> Tensor:
        """The derivative of `loss` in the margins, which it may overwrite."""

    def regularize(self, strong_convexity: float) -> None:
        """Make the f_i this strongly convex. `measure` goes on reporting the loss with the user's `l2`."""
        self.strong_convexity = strong_convexity

    def groups(self) -> list[dict[str, Any]]:
        return [{"params": [self.x], "prox": self.prox} if self.prox else {"params": [self.x]}]

    def gradient(self, x: Tensor, batch: Batch | None = None) -> Tensor:
        """The gradient of f_i at row i of `x`. With a batch, `x` has a row for each of the batch's nodes."""
        design, targets = self._on(batch)
        weights = x.view(-1, self.outputs, self.features)
        slopes = self.slope(design.margins(weights), targets)
        if batch is None:
            return design.pull(slopes, weights, self.shards.row_weight, self.strong_convexity).view(x.shape)
        return design.pull(slopes.mul_(design.weights), weights, 1, self.strong_convexity).view(x.shape)

    def clipped_sums(self, x: Tensor, batch: Batch, clip: float) -> Tensor:
        """For each of the batch's nodes, the sum of its rows' gradients, each no longer than `clip`."""
        (design, targets), weights = self._on(batch), x.view(-1, self.outputs, self.features)
        slopes = self.slope(design.margins(weights), targets)
        norms = slopes.norm(dim=1, keepdim=True) * self._row_norms[design.rows][:, None]
        slopes = clipping.finite(slopes).mul_(clipping.factors(norms, clip) * design.weights)
        return design.pull(slopes, weights, 1, 0).view(x.shape)

    def backward(self, batch: Batch | None = None) -> None:
        self.x.grad = self.gradient(self.x.detach(), batch)

    def losses(self, batch: Batch | None = None) -> Tensor:
        design, targets = self._on(batch)
        return self._node_losses(design, self.loss(design.margins(self._weights), targets))

    def losses_and_backward(self) -> Tensor:
        (design, targets), weights = self._on(None), self._weights
        margins = design.margins(weights)
        losses, slopes = self.loss(margins, targets), self.slope(margins, targets)
        self.x.grad = design.pull(slopes, weights, self.shards.row_weight, self.strong_convexity).flatten(1)
        return self._node_losses(design, losses)

    def measure(self) -> Measurement:
        mean, spread = average_and_spread(self.x.detach(), self.net)
        design, targets = self._on(None)
        weights = mean.view(1, self.outputs, self.features).expand(len(self.x), -1, -1)
        margins = design.margins(weights)
        sums = [self.loss(margins, targets), *([self._hits(margins, targets)] if self.classifies else [])]
        local = [(values * design.weights).sum()[None] for values in sums]
        if self.smooth:
            pulled = design.pull(self.slope(margins, targets), weights, self.shards.row_weight, 0)
            local.append(pulled.sum(0).flatten())
        totals = self.net.transport.reduce(torch.cat(local), "sum") / self.net.nodes
        loss = totals[0] + self.l2 / 2 * mean.dot(mean)
        loss = loss + self.prox.value(mean[None])[0] if self.prox else loss
        residual = self._residual(mean, totals[len(sums) :]) if self.smooth else None
        return Measurement(
            float(loss), spread, residual, {"accuracy": float(totals[1])} if self.classifies else {}
        )

    def export(self) -> dict[str, Tensor]:
        return {"weight": self.net.average(self.x).view(self.outputs, self.features).cpu()}

    @cached_property
    def gram_norms(self) -> Tensor:
        """The largest eigenvalue of (m/N) AᵀA for each local node's rows A."""
        design, shards = self.designs.whole, self.shards
        # The choice must not depend on the placement, since the two ways differ by the safety margin.
        if isinstance(design, DenseDesign) and min(int(shards.sizes.max()), self.features) <= 128:
            if design.owners is None and design.blocks.shape[1] <= self.features:
                return torch.linalg.eigvalsh(design.blocks @ design.blocks.mT)[:, -1] * shards.row_weight
            assert isinstance(self.designs.features, Tensor)
            parts = self.designs.features.split(shards.local_sizes.tolist())
            grams = (part.T @ part if len(part) > self.features else part @ part.T for part in parts)
            return torch.stack([torch.linalg.eigvalsh(gram)[-1] for gram in grams]) * shards.row_weight
        return 1.02 * self.power_method(torch.rand, 100)  # which approaches from below

    def power_method(
        self, draw: Any, iterations: int, shift: Callable[[Tensor], Tensor] | None = None
    ) -> Tensor:
        """For each local node, the norm of (m/N) AᵀA, less the operator `shift`, from a start by `draw`."""
        start = draw(self.features, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
        design, v = self.designs.whole, start.to(self.x.device).repeat(len(self.x), 1, 1)
        for _ in range(iterations):
            unit = torch.nn.functional.normalize(v, dim=2, eps=1e-300)
            v = design.pull(design.margins(unit), unit, self.shards.row_weight, 0)
            v = v - shift(unit[:, 0])[:, None] if shift else v
        return torch.linalg.vector_norm(v, dim=(1, 2))

    @cached_property
    def _row_norms(self) -> Tensor:
        return self.designs.squared_row_norms().sqrt()

    @property
    def _weights(self) -> Tensor:
        return self.x.detach().view(-1, self.outputs, self.features)

    def _node_losses(self, design: Design, row_losses: Tensor) -> Tensor:
        penalties = self.strong_convexity / 2 * self.x.detach().square().sum(1)
        return design.node_sums(row_losses * design.weights, len(self.x)) + penalties

    def _on(self, batch: Batch | None) -> tuple[Design, Tensor]:
        if batch is None:
            return self.designs.whole, self._whole_targets
        design = self.designs.of(batch)
        return design, self.targets[design.rows].mT

    def _hits(self, margins: Tensor, targets: Tensor) -> Tensor:
        if self.outputs == 1:
            return (margins > 0) == (targets > 0)
        return targets.gather(1, margins.argmax(1, keepdim=True)) > 0

    def _residual(self, mean: Tensor, data_gradient: Tensor) -> float:
        """The norm of the gradient, or of the proximal gradient where there is a prox."""
        gradient = data_gradient + self.strong_convexity * mean
        if self.prox:
            step = 1 / self.constant("smoothness", 1.0)
            gradient = (mean - self.prox((mean - step * gradient)[None], step)[0]) / step
        return float(torch.linalg.vector_norm(gradient))


def class_indicators(targets: Tensor, shards: Shards) -> Tensor:
    """Class numbers as 0 and 1: one column for two classes, else one for each. All nodes' classes count."""
    classes = shards.class_count()
    if classes <= 2:
        return targets.double()[:, None]
    return torch.nn.functional.one_hot(targets.long(), classes).double()
