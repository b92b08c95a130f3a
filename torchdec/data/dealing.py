"""Which rows of a `NodeLoader` belong to which node: dealt from one dataset, or each node's own."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from torchdec.data import partitions
from torchdec.data.datasets import Rows
from torchdec.data.partitions import Partition
from torchdec.network.network import Network


def deal(
    rows: Rows, nodes: int, partition: Partition, alpha: float, targets: ArrayLike | None, seed: int
) -> list[np.ndarray]:
    if isinstance(partition, str) and partition not in partitions.SCHEMES and rows.has_field(partition):
        partition = rows.field(partition)
    return partitions.partition(_labels(rows, partition, targets), nodes, partition, alpha=alpha, seed=seed)


def check_own(datasets: list[Any], net: Network, partition: Partition) -> None:
    if len(datasets) not in (net.nodes, len(net.local_nodes)):
        raise ValueError(f"there are {len(datasets)} datasets for {net.nodes} nodes: give one for each")
    if not (isinstance(partition, str) and partition == "iid"):
        raise ValueError(
            "each node has a dataset of its own, so there is nothing to deal: leave out partition="
        )
    if empty := [i for i, dataset in enumerate(datasets) if not len(dataset)]:
        raise ValueError(f"dataset {empty[0]} is empty: every node needs a row")


def own_shards(sizes: list[int], net: Network) -> tuple[list[np.ndarray], int]:
    """The shards, and the number of the first row that this process can read.

    Rows are numbered through all nodes' datasets, of which this process may hold only its own.
    """
    local, whole = net.local_nodes, len(sizes) == net.nodes
    transport, own = net.transport, sizes[local.start : local.stop] if whole else sizes
    if not whole:
        transport.refuse_if_elastic(
            "a NodeLoader of this rank's dataset alone", "since it asks all for their sizes: use a DataLoader"
        )
    gathered = [sizes] if transport.elastic else transport.gather_objects(own)
    everyone = [size for part in gathered for size in part]
    first_row = sum(everyone[: local.start]) - (sum(sizes[: local.start]) if whole else 0)
    return np.split(np.arange(sum(everyone)), np.cumsum(everyone)[:-1]), first_row


def check_disjoint(dealt: ArrayLike) -> None:
    if np.unique(dealt).size < np.size(dealt):
        raise ValueError(
            "some rows are dealt more than once, and would spend more than one node's ε: with poisson=True "
            "give each row to one node"
        )


def _labels(rows: Rows, partition: Partition, targets: ArrayLike | None) -> np.ndarray:
    if targets is None:
        by_label = isinstance(partition, str) and partition in ("label", "dirichlet")
        return rows.labels() if by_label else np.zeros(len(rows))
    labels = np.asarray(targets)
    if labels.shape[:1] != (len(rows),):
        raise ValueError(f"targets needs a label for each of {len(rows)} rows, got {labels.shape}")
    return labels
