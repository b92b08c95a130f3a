"""Which process holds which nodes, and which rows cross between processes."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse


@dataclass(frozen=True)
class Route:
    """One rank's traffic in one round. Peers ascend, and so do the nodes within a message."""

    sends: list[tuple[int, np.ndarray]]  # the peer, and the local rows that it needs
    receives: list[tuple[int, int]]  # the peer, and how many rows it sends
    halo: np.ndarray  # the nodes whose rows arrive, in that order


class Placement:
    """Consecutive nodes for each rank; the first ranks hold one more where they do not divide evenly."""

    def __init__(self, nodes: int, ranks: int, rank: int) -> None:
        if nodes < ranks:
            raise ValueError(
                f"there are fewer nodes ({nodes}) than ranks ({ranks}), and each rank needs a node: "
                f"use at least {ranks} nodes or at most {nodes} processes"
            )
        self.counts = [nodes // ranks + (r < nodes % ranks) for r in range(ranks)]
        self._ends = np.cumsum(self.counts)
        self.local = range(int(self._ends[rank]) - self.counts[rank], int(self._ends[rank]))

    def rank_of(self, nodes: np.ndarray) -> np.ndarray:
        return np.searchsorted(self._ends, nodes, side="right")

    def route(self, links: sparse.csr_array) -> Route:
        """`links[i, j]` is non-zero where node j sends to node i."""
        edges, first, stop = links.tocoo(), self.local.start, self.local.stop
        to_here, from_here = ((first <= ends) & (ends < stop) for ends in (edges.row, edges.col))
        halo = np.unique(edges.col[to_here & ~from_here])
        peers, sizes = np.unique(self.rank_of(halo), return_counts=True)
        leaving = from_here & ~to_here
        targets, rows = self.rank_of(edges.row[leaving]), edges.col[leaving].astype(np.int64) - first
        sends = [(int(peer), np.unique(rows[targets == peer])) for peer in np.unique(targets)]
        return Route(sends, list(zip(peers.tolist(), sizes.tolist(), strict=True)), halo)
