"""Oracles for the dual methods.

The parameters hold the dual variables y. Each oracle's `backward` sets `.grad` to the primal response
conj(y_i) = argmax_x <y_i, x> - f_i(x), which is the gradient of the conjugate of f_i. None communicates.
"""

import math
import warnings
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from typing import Any

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from torchdec.common.checks import count, positive
from torchdec.network.draws import Draws
from torchdec.network.network import Network
from torchdec.optim.flat import Flat, adopt
from torchdec.optim.stateful import STATE_VERSION, check_state
from torchdec.optim.steps import curvature, row_norms


def _flatten(params: Iterable[Tensor], net: Network, user: object) -> Flat:
    if isinstance(params, Tensor):
        raise TypeError(f"{type(user).__name__} takes a list of parameters, as an optimizer does: pass [y]")
    parameters = list(params)
    adopt(parameters, net, type(user).__name__)
    return Flat([p for p in parameters if p.requires_grad], len(net.local_nodes))


class Conjugate:
    """The response of any smooth, strongly convex loss, by an inner solve.

    Each node runs Nesterov's method from its last response, until |grad f_i(x) - y_i| has shrunk by the
    factor `accuracy`. So the responses grow exact as y settles, and depend on no other node's.

    Args:
        params: the multipliers y that a dual method trains, with a row for each local node.
        net: the `td.Network` that the nodes are on.
        smoothness: L, the largest curvature of any node's loss, or a tensor with each local node's own.
        strong_convexity: μ, a lower bound on the curvature of every node's loss.
        accuracy: the factor by which each solve shrinks its error. Much above the default, the dual methods
            diverge.

    Attributes:
        gradients: how many gradients each local node has needed.
    """

    def __init__(
        self,
        params: Iterable[Tensor],
        net: Network,
        *,
        smoothness: float | Tensor | None = None,
        strong_convexity: float | None = None,
        accuracy: float = 0.1,
    ) -> None:
        self._flat = _flatten(params, net, self)
        if not 0 < accuracy < 1:
            raise ValueError(f"accuracy must lie between 0 and 1, got {accuracy}: the default is 0.1")
        y, self.accuracy = self._flat.values(), accuracy
        with net.transport.together():
            bounds = smoothness.flatten().tolist() if isinstance(smoothness, Tensor) else [smoothness]
            if len(bounds) not in (1, len(y)):
                raise ValueError(f"smoothness must be one number, or {len(y)}: one for each local node")
            checked = [curvature(bound, strong_convexity, strong=True) for bound in bounds]
        self._smoothness, mu = y.new_tensor(checked).split(1, dim=1)
        root = (self._smoothness / mu).sqrt()
        self._momentum = (root - 1) / (root + 1)
        self._limit = 10 + 4 * root * (2 * root / accuracy).log()  # twice what the theory promises
        self._x, self._slope = torch.zeros_like(y), torch.zeros_like(y)
        self.gradients = torch.zeros(len(y), dtype=torch.int64, device=y.device)

    def backward(self, closure: Callable[[], Any]) -> None:
        """`closure()` sets `.grad` to the gradient of f_i at the parameters, as for a primal method.

        It must be deterministic, and must not communicate: ranks call it unequally often.
        """
        y = self._flat.values().clone()
        try:
            self._solve(y, closure)
        finally:
            self._flat.write(y)
        self._flat.write_gradients(self._x.clone())

    def state_dict(self) -> dict[str, Any]:
        by_node = {"x": self._x.clone(), "slope": self._slope.clone(), "gradients": self.gradients.clone()}
        return {"version": STATE_VERSION, "method": "Conjugate", "by_node": by_node}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        check_state(state, "Conjugate", self._flat.rows)
        stored = (state["by_node"][key].to(self._x.device, copy=True) for key in ("x", "slope", "gradients"))
        self._x, self._slope, self.gradients = stored

    def _solve(self, y: Tensor, closure: Callable[[], Any]) -> None:
        if not self.gradients.any():
            self._slope = self._gradient(self._x, closure).clone()
            self.gradients += 1
        x = previous = self._x
        slope, residual = self._slope, self._slope - y
        rounding = torch.finfo(y.dtype).eps * (row_norms(y) + self._smoothness * row_norms(x))
        goal = torch.maximum(self.accuracy * row_norms(residual), 4 * rounding)
        active, steps = row_norms(residual) > goal, 0
        while active.any():
            descended = x.addcdiv(residual, self._smoothness, value=-1)
            x = torch.where(active, previous.lerp(descended, 1 + self._momentum), x)
            slope = torch.where(active, self._gradient(x, closure), slope)
            previous, residual, steps = descended, slope - y, steps + 1
            self.gradients += active[:, 0]
            active &= (row_norms(residual) > goal) & (steps < self._limit)
        self._x, self._slope = x, slope
        if not (row_norms(residual) <= torch.maximum(goal, 1000 * rounding)).all():
            warnings.warn(
                "Conjugate's inner solve missed its goal, so the response is inexact: check smoothness "
                "and strong_convexity, and that the closure is deterministic",
                RuntimeWarning,
                stacklevel=3,
            )

    def _gradient(self, x: Tensor, closure: Callable[[], Any]) -> Tensor:
        self._flat.write(x)
        for parameter in self._flat.parameters:
            parameter.grad = None
        with torch.enable_grad():
            closure()
        if all(parameter.grad is None for parameter in self._flat.parameters):
            raise RuntimeError("the closure set no gradient: it must call backward() on the losses' sum")
        return self._flat.gradients()


class RidgeConjugate:
    """The response of f_i(x) = w_i/2 |A_i x - b_i|² + μ/2 |x|² in closed form, from one SVD a node.

    Args:
        params: the multipliers y that a dual method trains, with a row for each local node.
        net: the `td.Network` that the nodes are on.
        features, targets: A_i and b_i of each local node, stacked or in lists. Row counts may differ.
        strong_convexity: μ, the weight of the l2 penalty.
        row_weight: w_i, the weight of each row's loss. By default it is 1 over the node's number of rows.
    """

    def __init__(
        self,
        params: Iterable[Tensor],
        net: Network,
        features: Tensor | Sequence[Tensor],
        targets: Tensor | Sequence[Tensor],
        *,
        strong_convexity: float | None = None,
        row_weight: float | None = None,
    ) -> None:
        self._flat, self._net = _flatten(params, net, self), net
        y, self._mu = self._flat.values(), positive("strong_convexity", strong_convexity)
        with net.transport.together():
            shapes = [(tuple(A.shape), tuple(b.shape)) for A, b in zip(features, targets, strict=False)]
            fitting = all(len(b) == 1 and b[0] and (*b, y.shape[1]) == A for A, b in shapes)
            if not (fitting and len(features) == len(targets) == len(y)):
                raise ValueError(
                    f"each of the {len(y)} local nodes needs features of shape (rows, {y.shape[1]}) and "
                    f"targets of shape (rows,), got {len(features)} and {len(targets)} like {shapes[:1]}"
                )
        self._shards, bases, shrinkages = [], [], []
        for A, b in zip(features, targets, strict=True):
            weight = 1 / len(A) if row_weight is None else positive("row_weight", row_weight)
            self._shards.append((A.to(y), weight * b.to(y)))
            _, singular, basis = torch.linalg.svd(A.to(y), full_matrices=False)
            bases.append(basis)
            shrinkages.append(1 - self._mu / (weight * singular.square() + self._mu))
        self._basis = pad_sequence(bases, batch_first=True)
        self._shrinkage = pad_sequence(shrinkages, batch_first=True)[:, None]
        self._linear = torch.stack([b @ A for A, b in self._shards])
        self._sizes = torch.tensor([len(b) for _, b in self._shards])[:, None]

    def backward(self) -> None:
        """Set `.grad` to each node's response to the current parameters."""
        self._flat.write_gradients(self._respond(self._linear))

    def draw(self, uniforms: Tensor) -> Tensor:
        """For `SampledConjugate`: an unbiased response, with A_iᵀb_i estimated from random rows.

        `uniforms` has (k, b) numbers in [0, 1), each of which picks a row.
        """
        rows = self._sizes.cumsum(0) - self._sizes + (uniforms * self._sizes).long()
        linear = torch.nn.functional.embedding_bag(rows.to(self._terms.device), self._terms, mode="mean")
        return self._respond(linear)

    @cached_property
    def variance(self) -> float:
        """The largest E|draw - conj|² of a single draw at any node. Every rank must read this."""
        parts = self._terms.split(self._sizes.flatten().tolist())
        errors = map(self._divide, (part - part.mean(0) for part in parts), self._basis, self._shrinkage)
        local = torch.stack([error.square().sum(1).mean() for error in errors]).max()
        return float(self._net.transport.reduce(local, "max"))

    @cached_property
    def _terms(self) -> Tensor:
        """Each row's estimate of its node's linear term."""
        return torch.cat([A * (len(b) * b)[:, None] for A, b in self._shards])

    def _respond(self, linear: Tensor) -> Tensor:
        return self._divide((self._flat.values() + linear)[:, None], self._basis, self._shrinkage)[:, 0]

    def _divide(self, rows: Tensor, basis: Tensor, shrinkage: Tensor) -> Tensor:
        """Rows times the inverse Hessian, (I - basisᵀ diag(shrinkage) basis) / μ."""
        return (rows - (rows @ basis.mT * shrinkage) @ basis) / self._mu


class SampledConjugate:
    """The mean of a batch of random responses, whose draws depend on seed, call and node alone.

    Args:
        params: the multipliers y that a dual method trains, with a row for each local node.
        net: the `td.Network` that the nodes are on.
        seed: where the random draws start. By default it is the network's seed.
    """

    _CHUNK = 4096  # draws at once, so that a growing batch needs no growing memory

    def __init__(self, params: Iterable[Tensor], net: Network, *, seed: int | None = None) -> None:
        self._flat, self._draws, self._chunks = _flatten(params, net, self), Draws(net, "conjugate", seed), 0

    def backward(self, draw: Callable[[Tensor], Tensor], batch_size: int = 1) -> None:
        """Set `.grad` to the mean of `batch_size` random responses at each node.

        `draw(uniforms)` turns (k, `batch_size`) numbers in [0, 1) into that mean. The responses belong to
        the current parameters, flattened and joined, and should be unbiased.
        """
        mean = torch.zeros_like(self._flat.values())
        for chunk in range(math.ceil(count("batch_size", batch_size) / self._CHUNK)):
            size = min(self._CHUNK, batch_size - chunk * self._CHUNK)
            responses = draw(self._draws.uniform(self._chunks, size)).detach()
            if responses.numel() != mean.numel():
                raise ValueError(
                    f"draw must return one mean response a node, of shape {tuple(mean.shape)}, got "
                    f"{tuple(responses.shape)}: average over the draws"
                )
            mean.add_(responses.reshape(mean.shape), alpha=size / batch_size)
            self._chunks += 1
        self._flat.write_gradients(mean)

    def state_dict(self) -> dict[str, Any]:
        return {"version": STATE_VERSION, "method": "SampledConjugate", "by_node": {}, "chunks": self._chunks}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        check_state(state, "SampledConjugate", self._flat.rows)
        self._chunks = state["chunks"]
