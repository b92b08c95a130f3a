"""One simple graph, whatever form it came in."""

import re
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse import csgraph


@dataclass(frozen=True, eq=False)
class Graph:
    """`adjacency[i, j]` is 1 where j sends to i. There are no self-loops or parallel edges."""

    adjacency: sparse.csr_array
    ids: tuple[Hashable, ...] | None = None  # what the source calls node 0, 1, ...
    mixing: sparse.csr_array | None = None  # set where the weights were given, not derived
    notes: tuple[str, ...] = ()  # how its file was read

    @classmethod
    def from_edges(
        cls,
        nodes: int,
        senders: ArrayLike,
        receivers: ArrayLike,
        *,
        directed: bool = False,
        ids: Sequence[Hashable] | None = None,
    ) -> "Graph":
        tails, heads = (np.asarray(ends, dtype=np.int64).ravel() for ends in (senders, receivers))
        if not directed:
            tails, heads = np.r_[tails, heads], np.r_[heads, tails]
        proper = tails != heads
        adjacency = sparse.csr_array(
            (np.ones(proper.sum()), (heads[proper], tails[proper])), shape=(nodes, nodes)
        )
        adjacency.data[:] = 1
        return cls(adjacency, None if ids is None else tuple(ids))

    @classmethod
    def from_networkx(cls, graph: Any) -> "Graph":
        """Nodes are numbered by sorted id, so that the order of insertion cannot differ between ranks."""
        ids = sorted(graph, key=id_order)
        number = {node: i for i, node in enumerate(ids)}
        ends = np.array([(number[u], number[v]) for u, v in graph.edges()], dtype=np.int64).reshape(-1, 2)
        return cls.from_edges(len(ids), ends[:, 0], ends[:, 1], directed=graph.is_directed(), ids=ids)

    @classmethod
    def from_mixing(cls, matrix: Any) -> "Graph":
        """A user's mixing matrix: entry [i, j] is the share of node j's value that goes to node i."""
        if np.ndim(matrix) != 2 or np.shape(matrix)[0] != np.shape(matrix)[1]:
            raise ValueError(f"a mixing matrix must be square, got shape {np.shape(matrix)}")
        mixing = sparse.csr_array(matrix, dtype=np.float64)
        if not np.isfinite(mixing.data).all() or (mixing.data < -1e-12).any():
            raise ValueError("a mixing matrix must have finite, non-negative entries")
        sums = mixing.sum(axis=0)
        if not np.allclose(sums, 1, rtol=0, atol=1e-5):
            worst = int(np.abs(sums - 1).argmax())
            raise ValueError(
                f"each column of a mixing matrix must sum to 1, or mixing moves the mean; column {worst} "
                f"sums to {sums[worst]:.6g}. Transpose a row-stochastic matrix, and pass an adjacency "
                "matrix as networkx.from_numpy_array(A)"
            )
        if abs(mixing - mixing.T).max() < 1e-7:
            mixing = (mixing + mixing.T) / 2
        shares = sparse.csr_array(mixing - sparse.diags_array(mixing.diagonal()))
        shares.eliminate_zeros()
        # The diagonal is rebuilt in float64, since a float32 matrix would leak mass in every round.
        return cls(sparse.csr_array(shares != 0, dtype=np.float64), mixing=keep_remainder(shares))

    @property
    def nodes(self) -> int:
        return self.adjacency.shape[0]

    @cached_property
    def directed(self) -> bool:
        matrix = self.adjacency if self.mixing is None else self.mixing
        return (matrix != matrix.T).nnz > 0

    def subgraph(self, nodes: np.ndarray) -> "Graph":
        ids = range(self.nodes) if self.ids is None else self.ids
        mixing = None if self.mixing is None else self.mixing[nodes][:, nodes]
        return Graph(self.adjacency[nodes][:, nodes], tuple(ids[i] for i in nodes), mixing, self.notes)


def keep_remainder(shares: sparse.csr_array) -> sparse.csr_array:
    """Complete off-diagonal shares to a mixing matrix: each node keeps what it does not send."""
    return sparse.csr_array(shares + sparse.diags_array(1 - shares.sum(axis=0)))


def components(adjacency: sparse.csr_array) -> list[np.ndarray]:
    """The nodes of each strongly connected component, largest first."""
    _, labels = csgraph.connected_components(adjacency, connection="strong")
    groups = np.split(np.argsort(labels, kind="stable"), np.cumsum(np.bincount(labels))[:-1])
    return sorted(groups, key=lambda group: (-len(group), group[0]))


def id_order(node: Hashable) -> tuple[list[tuple[int, int | str]], str]:
    """A sort key for ids of any type, by which 2 comes before 10 and "n2" before "n10"."""
    text = str(node)
    parts = re.split(r"(^-[0-9]{1,30}|[0-9]{1,30})", text)
    return [(0, int(part)) if i % 2 else (1, part) for i, part in enumerate(parts) if part], text
