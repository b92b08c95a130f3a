"""Keeping a share of each node's rows out of training."""

import numpy as np


def held_counts(sizes: np.ndarray, share: float) -> np.ndarray:
    """Rounding is carried from node to node, so that small ones add up to the share. Each keeps a row."""
    counts = np.minimum(np.diff(np.rint(share * np.cumsum(sizes)), prepend=0), sizes - 1).astype(np.int64)
    if not counts.any():
        raise ValueError(
            f"--holdout {share:g} takes none of the {sizes.sum():,} rows on {len(sizes):,} nodes: raise it, "
            "or use fewer nodes"
        )
    return counts


def split(targets: np.ndarray, count: int, seed: tuple[int, int]) -> tuple[np.ndarray, np.ndarray]:
    """The positions of a node's kept and held rows. The held ones spread evenly over its sorted targets."""
    generator, held = np.random.default_rng(seed), np.zeros(len(targets), bool)
    order = np.lexsort((generator.random(len(targets)), targets))
    held[order[((np.arange(count) + generator.random()) * len(targets) / max(count, 1)).astype(np.int64)]] = (
        True
    )
    return np.flatnonzero(~held), np.flatnonzero(held)
