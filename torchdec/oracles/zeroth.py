"""Gradients estimated from loss values alone, for any optimizer."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from torchdec.common.checks import check_version, count, positive
from torchdec.common.docstrings import inherit_arguments
from torchdec.network.draws import Draws
from torchdec.network.network import Network
from torchdec.network.replay import replaying
from torchdec.network.stacked import is_stacked
from torchdec.optim.base import Params
from torchdec.optim.flat import Flat, adopt
from torchdec.optim.watching import Trainable

STATE_VERSION = 1
RESOLUTION = 32  # the least radius in units of rounding, at which an estimate is off by about a tenth
CHECK_EVERY = 100  # estimates between checks of the radius, since the parameters grow

Evaluate = Callable[[Tensor], Tensor]


class Estimator(ABC):
    """Evaluates a closure at points `radius` away from the parameters, which it then restores exactly.

    Args:
        params: the parameters, each with a row for every local node, as `net.replicate` and `td.Replicas`
            make them.
        net: the `td.Network` that the nodes are on.
        radius: how far from the parameters the loss is evaluated.

    Attributes:
        estimates, function_values: so far, per node.
        relative_variance: of an estimate from exact values, over the gradient's squared norm.
    """

    _one_sample: ClassVar[bool] = True
    relative_variance = 0.0

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        inherit_arguments(cls)

    def __init__(self, params: Params, net: Network, *, radius: float = 1e-3) -> None:
        name, tensors = type(self).__name__, _tensors(params)
        # With copies of plain parameters, which only an optimizer should set to rank 0's values.
        adopt([p if is_stacked(p) else p.clone() for p in tensors], net, name)
        trained, self._trainable = [p for p in tensors if p.requires_grad], Trainable(tensors)
        if not trained:
            raise ValueError(
                f"{name} got no parameter with requires_grad=True: build them with net.replicate, and call "
                "model.parameters() anew, since the optimizer has used its iterator up"
            )
        self.radius, self.estimates, self.function_values = positive("radius", radius), 0, 0
        self._flat = Flat(trained, len(net.local_nodes))
        with net.transport.together():
            self._check_radius(self._flat.values())

    @abstractmethod
    def _estimate(self, x: Tensor, evaluate: Evaluate) -> Tensor:
        """The (k, n) estimate at `x`, which must not change."""

    @torch.no_grad()
    def backward(self, closure: Callable[[], Any]) -> Tensor:
        """Replace `.grad` by an estimate, and return the mean of the values behind it.

        `closure()` returns each local node's loss at the parameters, as a tensor, an array or numbers.
        It runs without autograd. Fetch a batch before, not inside it.
        """
        self._trainable.check(type(self).__name__)
        x, values = self._flat.values(), list[Tensor]()
        x = x.clone() if len(self._flat.parameters) == 1 else x  # joining several has made a copy

        def evaluate(point: Tensor) -> Tensor:
            if values and rewind:
                rewind()
            self._flat.write(point)
            values.append(self._per_node(closure(), x))
            return values[-1]

        try:
            with replaying(x.device) if self._one_sample else nullcontext() as rewind:
                gradient = self._estimate(x, evaluate)
        finally:
            self._flat.write(x)
        losses = torch.stack(values).mean(0)
        if self.estimates == 0 and not losses.isfinite().all():
            raise ValueError(
                f"the loss is not finite within radius={self.radius:g} of the start: lower the radius, or "
                "pass simplex=True for a loss that exists only on the simplex"
            )
        if self.estimates % CHECK_EVERY == 0:
            self._check_radius(x, losses)
        self._flat.write_gradients(gradient)
        self.estimates += 1
        self.function_values += len(values)
        return losses

    def state_dict(self) -> dict[str, int]:
        """The counters. They also say which directions come next."""
        return {
            "version": STATE_VERSION,
            "estimates": self.estimates,
            "function_values": self.function_values,
        }

    def load_state_dict(self, state: dict[str, int]) -> None:
        """Go on from the `state` that `state_dict` returned."""
        check_version(state["version"], STATE_VERSION)
        self.estimates, self.function_values = state["estimates"], state["function_values"]

    def _per_node(self, value: Any, x: Tensor) -> Tensor:
        """A copy, since the closure may return a view of the parameters or reuse a buffer."""
        if value is None:
            raise TypeError("the closure returned None: return each node's loss")
        losses = (
            value.to(x.device, copy=True) if isinstance(value, Tensor) else torch.tensor(np.asarray(value))
        )
        if losses.numel() != len(x):
            raise ValueError(
                f"the closure must return one loss for each of the {len(x)} local nodes, got shape "
                f"{tuple(losses.shape)}: use td.per_node(loss), and do not sum over the nodes"
            )
        return losses.reshape(-1).to(x.device, losses.dtype if losses.is_floating_point() else x.dtype)

    def _check_radius(self, x: Tensor, *others: Tensor) -> None:
        dtype = max((t.dtype for t in (*self._flat.parameters, *others)), key=lambda d: torch.finfo(d).eps)
        size = float(torch.linalg.vector_norm(x, dim=1).max())
        least = RESOLUTION * torch.finfo(dtype).eps * max(1.0, size)
        if self.radius < least < math.inf:
            raise ValueError(
                f"radius={self.radius:g} is too small for {dtype} at parameters of norm {size:.3g}: rounding "
                f"would swamp the differences. Raise it to {2 * least:.1g} or more, or use a wider dtype"
            )


class TwoPoint(Estimator):
    """A gradient estimated from two values of the loss, along a random direction.

        n/(2r) (f(x + r e) - f(x - r e)) e,   for e uniform on the unit sphere in n dimensions, r = `radius`

    Its mean is the gradient of f averaged over the ball of radius r. All values of an estimate see the same
    state of torch's, numpy's and Python's global generators, and so the same sample and dropout mask.

    Args:
        directions: how many e to average over. Each costs two values.
        simplex: for a loss that exists only on the simplex. Then e sums to zero, and the points lie around
            (1 - n r) x + r, so that none leaves it.
        seed: defaults to the network's. A node's directions depend on nothing else but the estimate's number.

    Attributes:
        function_values: how many values of the loss each node has computed so far.
        relative_variance: the variance of an estimate from exact values, over the gradient's squared norm.

    Examples:
        >>> net = td.Network("ring", nodes=3)
        >>> x = net.replicate(torch.zeros(1, dtype=torch.float64))
        >>> losses = td.oracles.TwoPoint([x], net).backward(lambda: (x - 1).square().sum(1))
        >>> x.grad.flatten().round(decimals=6).tolist()
        [-2.0, -2.0, -2.0]
    """

    def __init__(
        self,
        params: Params,
        net: Network,
        *,
        radius: float = 1e-3,
        directions: int = 1,
        simplex: bool = False,
        seed: int | None = None,
    ) -> None:
        super().__init__(params, net, radius=radius)
        self.directions, self.simplex = count("directions", directions), simplex
        self._draws, width = Draws(net, "directions", seed), self._flat.width
        if simplex and not (width > 1 and width * radius < 1):
            raise ValueError(f"simplex=True needs n > 1 coordinates and a radius below 1/n, here 1/{width}")
        self.relative_variance = (width - simplex - 1) / directions

    def _estimate(self, x: Tensor, evaluate: Evaluate) -> Tensor:
        width = x.shape[1]
        shrink = 1 - width * self.radius if self.simplex else 1
        centre = shrink * x + self.radius if self.simplex else x
        scale, total = shrink * (width - self.simplex) / (self.radius * self.directions), None
        for number in range(self.estimates * self.directions, (self.estimates + 1) * self.directions):
            e = self._draws.coarse_normal(number, width, x.dtype).to(x.device)
            if self.simplex:
                e -= e.mean(1, keepdim=True)
            e /= torch.linalg.vector_norm(e, dim=1, keepdim=True)
            e *= (self._rise(centre, e, evaluate).to(x.dtype) * scale)[:, None]
            total = e if total is None else total.add_(e)
        assert total is not None
        return total

    def _rise(self, x: Tensor, e: Tensor, evaluate: Evaluate) -> Tensor:
        """How much f grows from x to x + r e, up to a term that does not depend on e."""
        point = x.add(e, alpha=self.radius)
        above = evaluate(point)
        return (above - evaluate(torch.add(x, e, alpha=-self.radius, out=point))) / 2


class OnePoint(TwoPoint):
    """`TwoPoint` for a loss whose every value has noise of its own (Stepanov et al. 2021).

    Noise of deviation σ adds n² σ²/(2 r²) to the second moment, so take a radius of 4σ/M or more.
    `single` takes one value a direction, as (n/r) f(x + r e) e. Its second moment grows with (n f(x)/r)²:
    use it only where a second value cannot be had.

    Args:
        single: take one value of the loss for each direction, in place of two.
    """

    _one_sample = False

    def __init__(
        self,
        params: Params,
        net: Network,
        *,
        radius: float = 0.1,
        directions: int = 1,
        single: bool = False,
        simplex: bool = False,
        seed: int | None = None,
    ) -> None:
        super().__init__(params, net, radius=radius, directions=directions, simplex=simplex, seed=seed)
        self.single = single

    def _rise(self, x: Tensor, e: Tensor, evaluate: Evaluate) -> Tensor:
        return evaluate(x.add(e, alpha=self.radius)) if self.single else super()._rise(x, e, evaluate)


class Coordinates(Estimator):
    """Central differences along every axis: 2n values on one sample, and exact on quadratics."""

    def _estimate(self, x: Tensor, evaluate: Evaluate) -> Tensor:
        point, gradient = x.clone(), torch.empty_like(x)
        for column, origin, slope in zip(point.T, x.T, gradient.T, strict=True):
            column.copy_(origin + self.radius)
            above = evaluate(point)
            column.copy_(origin - self.radius)
            slope.copy_(above - evaluate(point))
            column.copy_(origin)
        return gradient.div_(2 * self.radius)


def _tensors(params: Any) -> list[Tensor]:
    """The parameters, alone or in an optimizer's groups."""
    if isinstance(params, Tensor):
        return [params]
    return [p for entry in params for p in _tensors(entry["params"] if isinstance(entry, dict) else entry)]
