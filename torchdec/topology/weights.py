"""The two matrices of a round: M for mixing and the Laplacian W."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from torchdec.topology.graph import Graph, keep_remainder

RULES = ("metropolis", "laplacian", "push-sum")


@dataclass(frozen=True, eq=False)
class Weights:
    """Off-diagonal weights on the edges of one round. The diagonals follow from them."""

    shares: sparse.csr_array  # of M
    strengths: sparse.csr_array  # of -W

    @cached_property
    def mixing(self) -> sparse.csr_array:
        return keep_remainder(self.shares)

    @cached_property
    def laplacian(self) -> sparse.csr_array:
        return laplacian(self.strengths)

    @cached_property
    def symmetric(self) -> bool:
        return (self.shares != self.shares.T).nnz == 0

    @cached_property
    def balanced(self) -> bool:
        """Whether M is doubly stochastic, so that a consensus stays one."""
        return np.allclose(self.shares.sum(axis=0), self.shares.sum(axis=1), rtol=0, atol=1e-7)

    def without(self, drop: float, idle: float, generator: np.random.Generator) -> "Weights":
        """Lose each link with chance `drop` and each node with chance `idle`.

        A sender keeps the share of a lost link, so the mean stays. Both directions fail together.
        """
        edges, nodes = self.shares.tocoo(), self.shares.shape[0]
        low, high = np.sort(np.array([edges.row, edges.col], dtype=np.int64), axis=0)
        links, link_of_edge = np.unique(low * nodes + high, return_inverse=True)
        awake = generator.random(nodes) >= idle
        alive = (generator.random(len(links)) >= drop)[link_of_edge] & awake[low] & awake[high]
        mask = sparse.csr_array((np.ones(alive.sum()), (edges.row[alive], edges.col[alive])), edges.shape)
        return Weights(sparse.csr_array(self.shares * mask), sparse.csr_array(self.strengths * mask))


def laplacian(strengths: sparse.csr_array) -> sparse.csr_array:
    return sparse.csr_array(sparse.diags_array(strengths.sum(axis=1)) - strengths)


def weigh(graph: Graph, rule: str, lambda_max: float = 1.0) -> Weights:
    """Weights by one of RULES. `lambda_max` is the scale of the "laplacian" rule, M = I - W/lambda_max."""
    if graph.mixing is not None:
        shares = sparse.csr_array(graph.mixing * graph.adjacency)
        return Weights(shares, shares)
    adjacency = graph.adjacency
    sent = np.bincount(adjacency.indices, minlength=graph.nodes)
    divisors = 1.0 + sent[adjacency.indices]
    if rule != "push-sum" and graph.directed:
        raise ValueError(f"{rule} weights need an undirected graph: use weights='push-sum'")
    if rule == "metropolis":
        divisors = np.maximum(divisors, 1 + np.repeat(sent, sent))
    elif rule == "laplacian":
        divisors[:] = lambda_max
    return Weights(
        sparse.csr_array((1 / divisors, adjacency.indices, adjacency.indptr), adjacency.shape), adjacency
    )
