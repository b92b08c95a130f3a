"""How deep a graph's spanning trees must be."""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

ROOTS = 64  # that a search tries


def round_trip(adjacency: sparse.csr_array) -> int:
    """The hops from all nodes to a central one and back. One-way links need a tree for each direction."""
    if (adjacency != adjacency.T).nnz == 0:
        return 2 * tree_depth(adjacency)
    degrees = adjacency.sum(0) + adjacency.sum(1)
    roots = np.argsort(-degrees, kind="stable")[:ROOTS]
    there, back = (
        csgraph.shortest_path(links, unweighted=True, indices=roots).max(1)
        for links in (adjacency, adjacency.T.tocsr())
    )
    return int((there + back).min())


def tree_depth(adjacency: sparse.csr_array, roots: int = ROOTS) -> int:
    """The depth of the shallowest breadth-first tree, among those of the most promising `roots`."""
    if adjacency.shape[0] <= roots:  # one search from all is faster than several from one
        return int(csgraph.shortest_path(adjacency, unweighted=True).max(1).min())
    at_least, best = np.zeros(adjacency.shape[0]), np.inf
    for _ in range(roots):
        if at_least.min() >= best:
            break
        root = int(at_least.argmin())
        hops = csgraph.shortest_path(adjacency, unweighted=True, indices=root)
        best = min(best, hops.max())
        # Every tree must reach the node that lies farthest from this root.
        at_least = np.maximum(
            at_least, csgraph.shortest_path(adjacency, unweighted=True, indices=hops.argmax())
        )
        at_least[root] = hops.max()
    return int(best)
