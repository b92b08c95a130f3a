"""Keeping a share of each node's rows out of training."""

import numpy as np

from torchdec.data.partitions import rows_by_owner
from torchdec.data.table import Table
from torchdec.network.network import Network

# The tables to train on, this rank's held rows in order of node, and how many each of its nodes has.
Split = tuple[list[Table], list[Table], list[int]]


def of_files(tables: list[Table], targets: list[np.ndarray], share: float, net: Network) -> Split:
    """For a table at each local node. Every rank must call this."""
    sizes = np.concatenate(net.transport.gather_objects([table.rows for table in tables]))
    counts = _counts(sizes, share)[net.local_nodes]
    kept, held = [], []
    for table, own, count, node in zip(tables, targets, counts, net.local_nodes, strict=True):
        inside, outside = _split(own, count, (net.seed, node))
        kept.append(table.take(inside))
        held += [table.take(outside)] if count else []
    return kept, held, counts.tolist()


def of_table(
    table: Table, targets: np.ndarray, parts: list[np.ndarray], share: float, net: Network
) -> tuple[list[np.ndarray], Split]:
    """For one table and each node's rows in it. Also gives each node's rows in the table that is kept."""
    sizes = np.array(list(map(len, parts)))
    counts = _counts(sizes, share)
    cuts = [_split(targets[part], counts[node], (net.seed, node)) for node, part in enumerate(parts)]
    kept, out = ([part[cut[side]] for part, cut in zip(parts, cuts, strict=True)] for side in (0, 1))
    own = np.concatenate([out[node] for node in net.local_nodes])
    split = [table.take(np.concatenate(kept))], [table.take(own)] if len(own) else []
    return rows_by_owner(np.repeat(np.arange(net.nodes), sizes - counts)), (
        *split,
        counts[net.local_nodes].tolist(),
    )


def _counts(sizes: np.ndarray, share: float) -> np.ndarray:
    """Rounding is carried from node to node, so that small ones add up to the share. Each keeps a row."""
    counts = np.minimum(np.diff(np.rint(share * np.cumsum(sizes)), prepend=0), sizes - 1).astype(np.int64)
    if not counts.any():
        raise ValueError(
            f"--holdout {share:g} takes none of the {sizes.sum():,} rows on {len(sizes):,} nodes: raise it, "
            "or use fewer nodes"
        )
    return counts


def _split(targets: np.ndarray, count: int, seed: tuple[int, int]) -> tuple[np.ndarray, np.ndarray]:
    """The positions of a node's kept and held rows. The held ones spread evenly over its sorted targets."""
    generator, held = np.random.default_rng(seed), np.zeros(len(targets), bool)
    order = np.lexsort((generator.random(len(targets)), targets))
    held[order[((np.arange(count) + generator.random()) * len(targets) / max(count, 1)).astype(np.int64)]] = (
        True
    )
    return np.flatnonzero(~held), np.flatnonzero(held)
