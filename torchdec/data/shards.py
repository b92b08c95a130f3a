"""The rows that this process's nodes hold."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from torchdec.common.checks import count
from torchdec.data import partitions
from torchdec.network.draws import Draws
from torchdec.network.network import Network


@dataclass(frozen=True)
class Batch:
    """b rows for each of some nodes. A node's loss is the weighted sum over its rows."""

    rows: Tensor  # (nodes, b): numbers among all the rows of this process
    weights: Tensor  # (nodes, b), 0 on padding

    def __getitem__(self, nodes: Tensor) -> "Batch":
        return Batch(self.rows[nodes], self.weights[nodes])


class Shards:
    """A table cut among the nodes of a network; each process keeps the rows of its own nodes.

    Args:
        features: an array, a tensor or a scipy sparse matrix, with all rows on every rank.
        targets: one per row: class numbers from 0, or values.
        net: the `td.Network` that the nodes are on.
        partition, alpha, seed: as for `td.data.partition`. The seed defaults to the network's.
        sizes: says that the rows are this process's alone, in order of node, and how many each node has.

    Attributes:
        features, targets: the local rows, in order of node.
        sizes: the number of rows of each of the m nodes.
        rows: their sum, N.
    """

    def __init__(
        self,
        features: Any,
        targets: Any,
        net: Network,
        *,
        partition: partitions.Partition = "iid",
        alpha: float = 0.5,
        seed: int | None = None,
        sizes: list[int] | None = None,
    ) -> None:
        self.net, self._draws = net, Draws(net, "batches", seed)
        self._here = slice(net.local_nodes.start, net.local_nodes.stop)
        with net.transport.together():
            features = sparse.csr_array(features) if sparse.issparse(features) else np.asarray(features)
            targets = np.asarray(targets)
            _check_values(features, targets)
            if sizes is None:
                seed = net.seed if seed is None else seed
                local = partitions.partition(targets, net.nodes, partition, alpha=alpha, seed=seed)[
                    self._here
                ]
                order, sizes = np.concatenate(local), [len(shard) for shard in local]
                features, targets = features[order], targets[order]
            if len(sizes) != len(net.local_nodes) or sum(sizes) != len(targets) or min(sizes) < 1:
                raise ValueError(
                    f"sizes must give each of the {len(net.local_nodes)} local nodes at least one of the "
                    f"{len(targets)} rows, and use them all; got {sizes}"
                )
        net.transport.agree({"the shape of a row": features.shape[1:]})
        self.features, self.targets = features, targets
        self.known_classes = 0  # also those whose rows are all held out
        self.sizes = np.concatenate(net.transport.gather_objects(sizes))
        self.rows = int(self.sizes.sum())
        self.local_sizes = torch.as_tensor(self.sizes[self._here])
        self.starts = self.local_sizes.cumsum(0) - self.local_sizes
        # With f_i = (m/N) · the sum of its rows' losses, the mean of the f_i counts every row once.
        self.row_weight = net.nodes / self.rows
        self.shares = self.local_sizes.double() * self.row_weight  # 1 for a shard of the mean size

    def class_count(self) -> int:
        """The number of classes over all nodes, after checking that the targets are class numbers."""
        with self.net.transport.together():
            if (self.targets < 0).any() or (self.targets % 1).any():
                raise ValueError(
                    "class labels must be whole numbers from 0: map them once for all nodes, as "
                    "numpy.unique(labels, return_inverse=True)[1] does"
                )
        return max(self.known_classes, *self.net.transport.gather_objects(1 + int(self.targets.max())))

    def select(self, indices: Tensor) -> Batch:
        """The batch that estimates each f_i by the mean over (k, b) `indices` into the node's own shard."""
        weights = self.local_sizes.double()[:, None] * (self.row_weight / indices.shape[1])
        return Batch(self.starts[:, None] + indices, weights.expand(indices.shape))

    def sample(self, step: int, size: int) -> Batch | None:
        """`size` rows a node, with replacement; a whole shard where it is no larger; None if all are."""
        if count("batch size", size) >= self.sizes.max():
            return None
        sizes = self.local_sizes[:, None]
        drawn = self.select((self._draws.uniform(step, size) * sizes).long())
        whole, small = self.whole(slice(None), torch.arange(size)), sizes <= size
        return Batch(whole.rows.where(small, drawn.rows), whole.weights.where(small, drawn.weights))

    def whole(self, nodes: Tensor | slice, slots: Tensor | None = None) -> Batch:
        """All rows of some local nodes, padded to one length, or those at the given `slots`."""
        sizes = self.local_sizes[nodes, None]
        slots = torch.arange(int(sizes.max())) if slots is None else slots
        return Batch(self.starts[nodes, None] + slots % sizes, (slots < sizes).double() * self.row_weight)

    def mean_batch(self, size: int) -> float:
        """The rows per node that `sample` takes."""
        return float(self.sizes.clip(max=min(size, self.rows)).mean())


def _check_values(features: Any, targets: Any) -> None:
    if features.ndim < 2 or targets.shape != features.shape[:1]:
        raise ValueError(
            f"features need a row for each target, got shapes {features.shape} and {targets.shape}"
        )
    for name, values in (("features", features), ("targets", targets)):
        entries = values.data if sparse.issparse(values) else values
        if entries.dtype.kind not in "biuf":
            raise ValueError(f"the {name} must be numbers, got {entries.dtype}: encode text first")
        if not np.isfinite(entries).all():
            where = np.argwhere(~np.isfinite(entries))[0, 0]
            row = np.searchsorted(values.indptr, where, "right") - 1 if sparse.issparse(values) else where
            raise ValueError(f"the {name} hold NaN or infinity, first in row {row}: fill or remove it")
