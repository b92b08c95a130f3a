"""The endless order in which each node reads its shard: a new shuffle on every pass.

Any position is computed directly from seed, node and pass. So nothing is stored or saved, placement
plays no part, and a node that sits out costs nothing.
"""

import numpy as np

FEISTEL_ROUNDS = 8  # with fewer, neighbouring rows of a small shard are measurably related


def shuffled_slots(seed: int, nodes: np.ndarray, sizes: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """(nodes, positions): which row of its shard, of `sizes` rows, each node reads at each position."""
    passes, slots = np.divmod(positions.astype(np.uint64), sizes.astype(np.uint64)[:, None])
    node_keys = _scramble(_scramble(np.array([seed], dtype=np.uint64)) + nodes.astype(np.uint64))
    keys, limits = (
        _scramble(node_keys[:, None] + passes).ravel(),
        sizes.astype(np.uint64).repeat(len(positions)),
    )
    sides = np.ceil(np.sqrt(limits)).astype(np.uint64)
    rows = _permute_square(slots.ravel(), sides, keys)
    # The square is a little larger than the shard. Following a cycle back into it keeps a permutation.
    outside = np.flatnonzero(rows >= limits)
    while len(outside):
        rows[outside] = _permute_square(rows[outside], sides[outside], keys[outside])
        outside = outside[rows[outside] >= limits[outside]]
    # A random rotation makes every row equally likely at every position, in the smallest shards too.
    return ((rows + (keys >> 1)) % limits).astype(np.int64).reshape(slots.shape)


def _permute_square(values: np.ndarray, sides: np.ndarray, keys: np.ndarray) -> np.ndarray:
    """A Feistel network: for each key, a pseudo-random permutation of the numbers below side²."""
    left, right = np.divmod(values, sides)
    for number in range(FEISTEL_ROUNDS):
        left, right = right, (left + (_scramble(keys + (right + (number << 32))) >> 1)) % sides
    return left * sides + right


def _scramble(x: np.ndarray) -> np.ndarray:
    """The output function of SplitMix64."""
    x = (x ^ (x >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> 27)) * np.uint64(0x94D049BB133111EB)
    return x ^ (x >> 31)
