"""Dealing rows to nodes. Every row goes to exactly one node, and every node gets a row."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from torchdec.common.checks import count, one_of, positive

SCHEMES = ("iid", "label", "dirichlet", "quantity")
TARGET_BINS = 10  # "dirichlet" treats a numeric target as this many classes

Partition = str | Sequence[ArrayLike] | Mapping[Any, ArrayLike] | np.ndarray


def partition(
    targets: ArrayLike, nodes: int, scheme: Partition = "iid", *, alpha: float = 0.5, seed: int = 0
) -> list[np.ndarray]:
    """Deal rows to nodes, and return each node's row numbers.

    Args:
        targets: a label or a value for each row.
        nodes: the number of nodes.
        scheme: "iid" (shuffled, equal sizes), "label" (sorted by label, equal sizes), "dirichlet" (each
            class is spread over the nodes in Dirichlet proportions), "quantity" (shuffled, Dirichlet sizes),
            each node's row numbers (in a list or a dict), or an id for each row, such as its user's. The
            nodes then take the ids in sorted order.
        alpha: the Dirichlet concentration; smaller is more skewed.
        seed: where the random draws start.

    Examples:
        >>> [rows.tolist() for rows in td.data.partition([1, 0, 1, 0], nodes=2, scheme="label")]
        [[1, 3], [0, 2]]
    """
    labels = np.asarray(targets)
    rows, generator = len(labels), np.random.default_rng(seed)
    if count("nodes", nodes) > rows:
        raise ValueError(f"there are more nodes ({nodes}) than rows ({rows}): use at most {rows} nodes")
    if not isinstance(scheme, str):
        if are_ids(scheme):
            return _by_id(np.asarray(scheme), nodes, rows)
        shards = scheme.values() if isinstance(scheme, Mapping) else scheme
        return _checked([np.asarray(sorted(s) if isinstance(s, set) else s) for s in shards], nodes, rows)
    one_of("partition", scheme, SCHEMES)
    concentration = np.full(nodes, positive("alpha", alpha))
    if scheme == "iid":
        return np.array_split(generator.permutation(rows), nodes)
    if scheme == "quantity":
        sizes = 1 + generator.multinomial(rows - nodes, generator.dirichlet(concentration))
        return np.split(generator.permutation(rows), np.cumsum(sizes)[:-1])
    if labels.size != rows:
        raise ValueError(f"the partition {scheme!r} needs one label per row, got shape {labels.shape}")
    if scheme == "label":
        return np.array_split(np.argsort(labels.ravel(), kind="stable"), nodes)

    owners = np.empty(rows, dtype=np.int64)
    for members in _classes(labels.ravel()):
        owners[members] = generator.choice(nodes, len(members), p=generator.dirichlet(concentration))
    # A node left empty takes a random row from a node that has more than one.
    order = generator.permutation(rows)
    spare = np.delete(order, np.unique(owners[order], return_index=True)[1])
    empty = np.setdiff1d(np.arange(nodes), owners)
    owners[spare[: len(empty)]] = empty
    return rows_by_owner(owners)


def are_ids(scheme: Partition) -> bool:
    """Whether the partition is an id for each row."""
    if isinstance(scheme, str | Mapping):
        return False
    first: Any = next(iter(scheme), [])
    return not isinstance(first, set) and np.ndim(first) == 0


def rows_by_owner(owners: np.ndarray) -> list[np.ndarray]:
    """For owners numbered from 0, the row numbers of each."""
    return np.split(np.argsort(owners, kind="stable"), np.cumsum(np.bincount(owners))[:-1])


def _by_id(ids: np.ndarray, nodes: int, rows: int) -> list[np.ndarray]:
    if len(ids) != rows:
        raise ValueError(f"a partition by id needs an id for each of the {rows} rows, got {len(ids)}")
    if ids.dtype.kind in "fO":
        for row, value in enumerate(ids.tolist()):
            if value is None or (value == value) is not True:
                raise ValueError(f"row {row} has no id: give it one, or leave the row out")
    distinct, owners = np.unique(ids, return_inverse=True)
    if len(distinct) != nodes:
        raise ValueError(
            f"the rows have {len(distinct)} distinct ids, but there are {nodes} nodes: "
            f"build the network with nodes={len(distinct)}"
        )
    return rows_by_owner(owners)


def _classes(labels: np.ndarray) -> list[np.ndarray]:
    distinct, numbered = np.unique(labels, return_inverse=True)
    if labels.dtype.kind == "f" and len(distinct) > TARGET_BINS:
        return np.array_split(np.argsort(labels, kind="stable"), TARGET_BINS)
    return rows_by_owner(numbered)


def _checked(shards: list[np.ndarray], nodes: int, rows: int) -> list[np.ndarray]:
    if len(shards) != nodes:
        raise ValueError(f"the partition has {len(shards)} shards for {nodes} nodes: give one for each")
    for node, shard in enumerate(shards):
        if shard.ndim != 1 or not len(shard) or shard.dtype.kind not in "iu":
            raise ValueError(f"the shard of node {node} must be a non-empty list of row numbers")
        if shard.min() < 0 or shard.max() >= rows:
            raise ValueError(f"the shard of node {node} names a row outside 0 to {rows - 1}")
    return shards
