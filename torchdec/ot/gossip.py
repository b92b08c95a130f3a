"""The operator G, which pulls the measures' values towards their weighted mean.

With M_j the weight that node j holds and m_j the weighted mean of its measures' values x_i,

    G(x)_i = (x_i - m_j) + Σ_k a_jk (m_j - m_k) / (M_j top),      a_jk = -W_jk M_j M_k / (M_j + M_k)

where `top` scales the second term's largest eigenvalue to 1. Only m_j travels. The weighted sum of G(x)
is zero, I - G has no negative entry, and on one machine the second term is absent.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

Distance = Callable[[Tensor, Tensor], Tensor]  # between two (..., bins) values, over the last axis


class Applied(NamedTuple):
    pull: Tensor  # G(x)
    means: Tensor  # of the local nodes, or the server's
    known: Tensor  # the means as they travelled: the local nodes', then those heard from other ranks
    riders: list[Tensor]  # the same rows of whatever else travelled


class LocalGossip:
    """On one machine. Values are (measures, problems, bins), and `weights` is (measures, problems)."""

    nodes = 1  # in this process
    span = 1  # the network's rounds in one application of G

    def __init__(self, weights: Tensor) -> None:
        self.owners = weights.new_zeros(len(weights), dtype=torch.int64)
        self._weigh(weights, weights.sum(0, keepdim=True))

    def apply(self, x: Tensor, riders: Sequence[Tensor] = ()) -> Applied:
        means = self.means(x)
        return Applied(self._centred(x, means), means, means, list(riders))

    def forget(self) -> None:
        """The next values have nothing to do with the last."""

    def disagreement(self, x: Tensor, done: Applied, distance: Distance) -> Tensor:
        """For each local node, the largest distance to its measures and to its neighbours."""
        return self._worst(distance(x, self.to_measures(done.means)), self.owners)

    def total(self, x: Tensor) -> Tensor:
        """The sum of a row per local node over the whole network."""
        return x.sum(0)

    def maximum(self, x: Tensor) -> Tensor:
        return x.amax(0)

    def average(self, means: Tensor) -> Tensor:
        """The weighted mean of all measures, from the local nodes' means."""
        return self.total(self.masses[..., None] * means)

    def means(self, x: Tensor) -> Tensor:
        """Each local node's weighted mean."""
        shares = self._shares.to(x.dtype)
        if self.nodes == 1:
            return (shares.T[:, None] @ x.transpose(0, 1)).transpose(0, 1)
        return x if self._one_each else self._to_nodes(shares[..., None] * x)

    def to_measures(self, by_node: Tensor) -> Tensor:
        return by_node if self.nodes == 1 or self._one_each else by_node[self.owners]

    def slopes(self, gradient: Tensor, velocity: Tensor) -> Tensor:
        """Each local node's part of the weighted inner product, (nodes, problems)."""
        slopes = self.weights * torch.linalg.vecdot(gradient, velocity)
        if self._top_up is not None:
            excess = gradient - self.to_measures(self.means(gradient))
            slopes += self._top_up * torch.linalg.vecdot(excess, velocity)
        return self._to_nodes(slopes)

    def _centred(self, x: Tensor, means: Tensor) -> Tensor:
        # Twice: the means' rounding would drown the restart test, which sums squares of the error.
        centred = x - self.to_measures(means)
        return centred.sub_(self.to_measures(self.means(centred)))

    def _weigh(self, weights: Tensor, masses: Tensor, local: slice = slice(None)) -> None:
        """`masses` holds the weights of all the network's nodes."""
        if not (masses > 0).all():
            who = f"node {int((masses <= 0).nonzero()[0, 0])}'s" if len(masses) > 1 else "the"
            raise ValueError(f"{who} weights are all 0: give one of its histograms a positive weight")
        self.scale = masses.sum(0)
        self.weights, self.masses = weights / self.scale, masses[local] / self.scale
        self._shares = self.weights / self.masses[self.owners]
        # A measure of no weight would never restart the momentum, however far it overshot.
        held = self.owners.bincount()[self.owners, None]
        top_up = (1e-3 * self.masses[self.owners] / held - self.weights).clamp_(min=0)
        self._top_up = top_up if top_up.any() else None

    @cached_property
    def _one_each(self) -> bool:
        return self.owners.tolist() == list(range(self.nodes))

    def _to_nodes(self, x: Tensor) -> Tensor:
        return x.new_zeros(self.nodes, *x.shape[1:]).index_add_(0, self.owners, x)

    def _worst(self, distances: Tensor, nodes: Tensor) -> Tensor:
        worst = distances.new_zeros(self.nodes, dtype=torch.float64)
        return worst.scatter_reduce_(0, nodes, distances.amax(1).double(), "amax")
