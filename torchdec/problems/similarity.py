"""Constants of a linear model that only the methods for finite sums and for similar data need."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchdec.network.links import multiply, to_csr_tensor
from torchdec.problems.linear import Linear

DENSE_GRAM = 2048  # up to this many features, the mean Gram matrix is formed
ITERATIONS = 150


def gram_deviation(problem: Linear) -> float:
    """The largest |G_i - G|, for the nodes' Gram matrices G_i = (m/N) AᵀA and their mean G.

    All nodes run the power method at once. Every rank must call this.
    """
    largest = float(problem.net.maximum(problem.power_method(torch.randn, ITERATIONS, _mean_gram(problem))))
    return float(f"{largest:.9g}")  # the last digits depend on the placement


def _mean_gram(problem: Linear) -> Callable[[Tensor], Tensor]:
    """The product of (k, features) rows with G."""
    net, features, rows = problem.net, problem.designs.features, problem.shards.rows
    if problem.features <= DENSE_GRAM:
        local = problem.designs.gram(torch.ones_like(problem.designs.whole.weights))
        gram = net.transport.reduce(local, "sum") / rows
        return lambda v: v @ gram
    forward, backward = (
        side if isinstance(side, Tensor) else to_csr_tensor(side, torch.float64, problem.x.device)
        for side in (features, features.T)
    )

    def product(v: Tensor) -> Tensor:
        margins = multiply(forward, net.gather(v).T.contiguous(), rows_sum_to_zero=False)
        total = net.transport.reduce(multiply(backward, margins, rows_sum_to_zero=False), "sum")
        return total.T[net.local_nodes.start : net.local_nodes.stop] / rows

    return product
