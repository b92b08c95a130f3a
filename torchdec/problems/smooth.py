"""Linear models with smooth losses."""

from functools import cached_property
from typing import ClassVar

import torch
from torch import Tensor

from torchdec.common.checks import rounded
from torchdec.problems.base import require_features
from torchdec.problems.linear import Linear, class_indicators
from torchdec.problems.similarity import DENSE_GRAM, gram_deviation

FITTED_CURVATURE = 0.1  # p (1 - p) of a classifier that gets most rows right


class SmoothLinear(Linear):
    constants = (
        "smoothness",
        "mean_smoothness",
        "sample_smoothness",
        "strong_convexity",
        "similarity",
        "variance",
    )
    quadratic: ClassVar[bool] = False  # whether `curvature` is the Hessian, and the same everywhere

    def second_derivatives(self, margins: Tensor) -> Tensor:
        """Of each row's loss in its margins, as a mean over the outputs on axis 1."""
        return torch.full_like(margins[:, :1], self.loss_curvature)

    def curvature(self) -> Tensor:
        """The sum of the local nodes' Hessians. Several outputs share one (features, features) matrix."""
        design = self.designs.whole
        matrix = self.designs.gram(self.second_derivatives(design.margins(self._weights)) * design.weights)
        matrix.diagonal().add_(len(self.x) * self.strong_convexity)
        return matrix

    @property
    def loss_curvature(self) -> float:
        """A bound on the loss's second derivative in the margins."""
        return 1.0

    @property
    def local_smoothness(self) -> Tensor:
        """Each local node's L_i."""
        return self.loss_curvature * self.gram_norms + self.strong_convexity

    @property
    def smoothness(self) -> float:
        """L, the largest L_i."""
        return self._data_curvatures[0] + self.strong_convexity

    @property
    def mean_smoothness(self) -> float:
        """The mean of the L_i, which bounds the curvature of the mean loss."""
        return self._data_curvatures[1] + self.strong_convexity

    @cached_property
    def likely_convexity(self) -> float:
        """A guess at the mean loss's least curvature, which the data may lift far above μ. It is no bound."""
        if self.features > DENSE_GRAM:
            return self.strong_convexity
        gram = self.net.transport.reduce(self.designs.gram(self.designs.whole.weights), "sum")
        values = torch.linalg.eigvalsh(gram / self.net.nodes)
        least = float(values.where(values > 1e-9 * values[-1], values[-1]).min())  # no gradient sees the rest
        return self.strong_convexity + float(f"{least:.3g}") * (1 if self.quadratic else FITTED_CURVATURE)

    @cached_property
    def similarity(self) -> float:
        """β: how far a node's Hessian is from the mean Hessian. Exact for Ridge, else an estimate."""
        return self.loss_curvature * gram_deviation(self)

    @property
    def sample_smoothness(self) -> Tensor:
        """L_ij for each local row, as a term of its node's mean. On the CPU."""
        weights = self.shards.shares.repeat_interleave(self.shards.local_sizes)
        return self.loss_curvature * weights * self.designs.squared_row_norms().cpu() + self.strong_convexity

    @cached_property
    def sampling_smoothness(self) -> float:
        """The curvature that sampling adds: a batch of b rows behaves as if L were larger by this over b."""
        design, squares = self.designs.whole, self._squared_row_norms
        # One draw estimates f_i by n_i times a row's share. Long rows weigh twice: in curvature and in noise.
        second, fourth = (design.node_sums(design.weights * squares**n, len(self.x)) for n in (1, 2))
        lengths = self.shards.shares.to(fourth) * fourth / second.clamp(min=1e-300)
        return rounded(self.loss_curvature * float(self.net.maximum(lengths)))

    @cached_property
    def variance(self) -> float:
        """σ² at the start x = 0: the variance of one row's gradient, as a mean over the nodes."""
        (design, targets), zero = self._on(None), torch.zeros_like(self.x)
        slopes = self.slope(torch.zeros_like(targets), targets).square().sum(1, keepdim=True)
        squares = design.node_sums(design.weights * slopes * self._squared_row_norms, len(zero))
        variances = self.shards.shares.to(squares) * squares - self.gradient(zero).square().sum(1)
        return rounded(max(0.0, float(self.net.average(variances))))

    @cached_property
    def _data_curvatures(self) -> tuple[float, float]:
        curvatures = self.loss_curvature * self.gram_norms
        largest = float(self.net.maximum(curvatures))
        require_features(largest + self.strong_convexity)
        return rounded(largest), rounded(float(self.net.average(curvatures)))

    @cached_property
    def _squared_row_norms(self) -> Tensor:
        """In the layout of the whole design's weights."""
        return self.designs.squared_row_norms()[self.designs.whole.rows][:, None]


class Ridge(SmoothLinear):
    """Least squares, (a·x - b)²/2 for each row. With `l1` it is the lasso or the elastic net."""

    quadratic = True

    def loss(self, margins: Tensor, targets: Tensor) -> Tensor:
        return (margins - targets).square_().div_(2)

    def slope(self, margins: Tensor, targets: Tensor) -> Tensor:
        return margins.sub_(targets)


class Logistic(SmoothLinear):
    """Logistic regression on classes 0 and 1, and softmax regression on more.

    Attributes:
        x: the weights, with a row for each local node.
        strong_convexity: μ, which is `l2`.

    Examples:
        >>> net = td.Network("ring", nodes=4)
        >>> features = torch.linspace(-1, 1, 40)[:, None]
        >>> problem = td.problems.Logistic(td.data.Shards(features, (features[:, 0] > 0).long(), net))
        >>> opt = td.optim.NIDS(problem.groups(), net, smoothness=problem.smoothness)
        >>> for _ in range(20):
        ...     problem.backward()
        ...     opt.step()
        >>> problem.measure().extras["accuracy"]
        1.0
    """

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

    def second_derivatives(self, margins: Tensor) -> Tensor:
        if self.outputs == 1:
            return margins.sigmoid() * margins.neg().sigmoid_()  # 1 - p would round to 0
        chances = margins.softmax(1)
        return (chances * (1 - chances)).mean(1, keepdim=True)
