"""Small neural models, with the gradients of all local nodes in one call."""

import math
from collections.abc import Iterator
from functools import cached_property, partial
from typing import Any, ClassVar

import torch
import torch.nn.functional as F
from scipy import sparse
from torch import Tensor, nn

from torchdec.common.checks import one_of, positive
from torchdec.data.shards import Batch, Shards
from torchdec.nn import mapping, perceptron, strategy
from torchdec.nn.binding import Binding
from torchdec.nn.clipped import ClippedSums
from torchdec.problems.base import Measurement, Problem, average_and_spread

ImageShape = tuple[int, int, int]

HIDDEN = 64
HUBER = 3.0  # errors up to this count squared; beyond, one outlying row would blow up a step
CHANNELS = (16, 32)
VALUES_AT_ONCE = 2**20  # of input, in a pass over all rows; the activations follow


def build_module(model: str, features: int, classes: int, image_shape: ImageShape | None = None) -> nn.Module:
    """The plain "mlp" or "cnn", from flat float32 rows to one score per class."""
    if one_of("neural model", model, ("mlp", "cnn")) == "mlp":
        return nn.Sequential(nn.Linear(features, HIDDEN), nn.ReLU(), nn.Linear(HIDDEN, classes))
    if image_shape is None or math.prod(image_shape) != features:
        raise ValueError("the cnn needs images: use --data digits or torchvision:NAME, or else --model mlp")
    (channels, height, width), layers = image_shape, list[nn.Module]()
    for wider in CHANNELS:
        layers += [nn.Conv2d(channels, wider, 3, padding=1), nn.MaxPool2d(2, ceil_mode=True), nn.ReLU()]
        channels, height, width = wider, -(-height // 2), -(-width // 2)
    head = nn.Linear(channels * height * width, classes)
    return nn.Sequential(nn.Unflatten(1, tuple(image_shape)), *layers, nn.Flatten(), head)


class Neural(Problem):
    """f_i(x) = (m/N) Σ_j cross-entropy of row j + l2/2 |x|² over node i's rows, in float32.

    One that `regresses` has a single output, and Huber's loss in place of the cross-entropy.

    Args:
        image_shape: the (channels, height, width) of a row. Only the CNN needs it.
        regresses: predict a value, under Huber's loss, in place of a class.

    Attributes:
        x: all the module's parameters side by side, of shape (k, d). The network's seed decides the start.
        batch_size: rows per node and step, unless the user says otherwise.
    """

    model: ClassVar[str]
    convex = False
    constants = ("smoothness",)
    batch_size = 32
    shards: Shards

    def __init__(
        self,
        shards: Shards,
        *,
        l2: float = 1e-3,
        image_shape: ImageShape | None = None,
        device: torch.device | str = "cpu",
        regresses: bool = False,
    ) -> None:
        if shards.features.ndim != 2:
            raise ValueError(f"the {self.model} needs flat rows, got the shape {shards.features.shape[1:]}")
        self.shards, self.net, self.l2 = shards, shards.net, positive("l2", l2, zero=True)
        self.features, self.classes = (
            shards.features.shape[1],
            1 if regresses else max(2, shards.class_count()),
        )
        self.targets = torch.as_tensor(shards.targets).to(device, torch.float32 if regresses else torch.long)
        self._rows = shards.features
        if not sparse.issparse(self._rows):
            self._rows = torch.as_tensor(self._rows, dtype=torch.float32, device=device)
        with torch.random.fork_rng([]):
            torch.default_generator.manual_seed(self.net.seed)
            module = build_module(self.model, self.features, self.classes, image_shape)
        self._binding = Binding(module.to(device))
        self.x = self.net.replicate(nn.utils.parameters_to_vector(module.parameters()))

    @cached_property
    def smoothness(self) -> float:
        """A guide to the step size, since there is no bound: that of a linear model on the same rows."""
        sums = self.x.new_zeros(len(self.x))
        for nodes, batch in self._windows():
            norms = self._inputs(batch.rows).square().sum(2) + 1
            sums.index_add_(0, nodes, (norms * batch.weights.to(norms)).sum(1))
        curvature = 0.5 if self.classes > 1 else 1.0  # of the loss in the outputs
        return curvature * float(self.net.transport.reduce(sums.max(), "max")) + self.l2

    def groups(self) -> list[dict[str, Any]]:
        return [{"params": [self.x]}]

    def gradient(self, x: Tensor, batch: Batch | None = None) -> Tensor:
        """The gradient of f_i at row i of `x`. With a batch, `x` has a row for each of the batch's nodes."""
        x = x.detach()
        if batch is not None:
            return self._data_gradient(x, batch).add_(x, alpha=self.l2)
        total = self.l2 * x
        for nodes, window in self._windows():
            total.index_add_(0, nodes, self._data_gradient(x[nodes], window))
        return total

    def clipped_sums(self, x: Tensor, batch: Batch, clip: float) -> Tensor:
        """For each of the batch's nodes, the sum of its rows' gradients, each no longer than `clip`."""
        of_batch = ClippedSums(self._binding, self._parameters(x), (), self._row_losses, clip)
        mask = (batch.weights > 0).to(x.device)
        sums, _ = of_batch((self._inputs(batch.rows),), {}, self.targets[batch.rows], mask)
        return torch.cat([total.flatten(1) for total in sums], 1)

    def backward(self, batch: Batch | None = None) -> None:
        self.x.grad = self.gradient(self.x, batch)

    @torch.no_grad()
    def losses(self, batch: Batch | None = None) -> Tensor:
        total = self.l2 / 2 * self.x.square().sum(1)
        if batch is not None:
            return total + self._data_losses(self.x, batch)
        for nodes, window in self._windows():
            total.index_add_(0, nodes, self._data_losses(self.x[nodes], window))
        return total

    @torch.no_grad()
    def measure(self) -> Measurement:
        mean, spread = average_and_spread(self.x.detach(), self.net)
        sums, parameters = mean.new_zeros(2, dtype=torch.float64), self._parameters(mean)
        for rows in torch.arange(len(self.targets)).split(max(1, VALUES_AT_ONCE // self.features)):
            scores, targets = self._scores(parameters, self._inputs(rows)), self.targets[rows]
            sums[0] += self._row_losses(scores.double(), targets).sum()
            sums[1] += (scores.argmax(1) == targets).sum()
        loss, accuracy = (self.net.transport.reduce(sums, "sum") / self.shards.rows).tolist()
        extras = {"accuracy": accuracy} if self.classes > 1 else {}
        return Measurement(loss + self.l2 / 2 * float(mean.dot(mean)), spread, None, extras)

    def export(self) -> dict[str, Tensor]:
        """Fits the module of `build_module`."""
        names, mean = self._binding.module.state_dict(), self._parameters(self.net.average(self.x).cpu())
        return {name: tensor.clone() for name, tensor in zip(names, mean, strict=True)}

    def _data_gradient(self, x: Tensor, batch: Batch) -> Tensor:
        if not len(x):
            return torch.zeros_like(x)
        with torch.enable_grad():
            point = x.detach().requires_grad_()
            return torch.autograd.grad(self._data_losses(point, batch).sum(), point)[0]

    def _data_losses(self, x: Tensor, batch: Batch) -> Tensor:
        inputs = (self._parameters(x), self._inputs(batch.rows))
        binding = self._binding
        if perceptron.applies(binding.module, inputs[1:]):
            rows = dict(zip(binding.parameters, inputs[0], strict=True))
            scores = perceptron.forward(binding.module, inputs[1], rows.__getitem__)
        elif strategy.fastest(binding.submodules, inputs[1:], len(x)) == "vmap":
            scores = mapping.vectorized(partial(self._scores, channels_last=False), inputs)
        else:
            scores = torch.stack([self._scores(*own) for own in mapping.by_node(inputs, len(x))])
        losses = self._row_losses(scores.mT, self.targets[batch.rows])
        return (losses * batch.weights.to(losses)).sum(1)

    def _row_losses(self, scores: Tensor, targets: Tensor) -> Tensor:
        """Axis 1 holds the outputs."""
        if self.classes == 1:
            return F.huber_loss(scores[:, 0], targets.to(scores), reduction="none", delta=HUBER)
        return F.cross_entropy(scores, targets, reduction="none")

    def _scores(
        self, parameters: tuple[Tensor, ...], inputs: Tensor, *, channels_last: bool = True
    ) -> Tensor:
        return self._binding.call((parameters, (), (inputs,), {}), {}, channels_last=channels_last).output

    def _parameters(self, x: Tensor) -> tuple[Tensor, ...]:
        """The module's tensors, as views of the last axis."""
        own = self._binding.parameters
        parts = x.split([p.numel() for p in own], -1)
        return tuple(part.unflatten(-1, p.shape) for part, p in zip(parts, own, strict=True))

    def _inputs(self, rows: Tensor) -> Tensor:
        if isinstance(self._rows, Tensor):
            return self._rows[rows]
        dense = torch.as_tensor(self._rows[rows.flatten().numpy()].toarray())
        return dense.to(self.x).view(*rows.shape, -1)

    def _windows(self) -> Iterator[tuple[Tensor, Batch]]:
        """All rows, in batches of bounded size for the nodes that still have some."""
        shards, start = self.shards, 0
        largest = int(shards.local_sizes.max())
        while start < largest:
            nodes = (shards.local_sizes > start).nonzero()[:, 0]
            stop = min(largest, start + max(1, VALUES_AT_ONCE // (self.features * len(nodes))))
            yield nodes.to(self.x.device), shards.whole(nodes, torch.arange(start, stop))
            start = stop


class MLP(Neural):
    """One hidden layer of 64 ReLUs."""

    model = "mlp"


class CNN(Neural):
    """Two 3 × 3 convolutions with pooling, then a linear layer. Rows are images of `image_shape`."""

    model = "cnn"
