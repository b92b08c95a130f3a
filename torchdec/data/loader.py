"""Mini-batches with a node axis."""

import warnings
import zlib
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike

from torchdec.common.checks import check_version, count
from torchdec.data import dealing, partitions
from torchdec.data.datasets import Collate, Rows, joined, own_datasets
from torchdec.data.order import shuffled_slots
from torchdec.data.poisson import PoissonBatches
from torchdec.network.marks import weighing
from torchdec.network.network import Network
from torchdec.network.replay import on_rewind
from torchdec.network.selection import Nodes, local_rows

STATE_VERSION = 1
_POSITION = ("steps", "epoch", "samples", "_in_epoch")


class NodeLoader:
    """Deals a dataset to the nodes, and yields batches of shape (local nodes, batch size, ...).

    Each node cycles through its own shard, shuffled anew on every pass. An epoch reads a shard of the mean
    size once, so all ranks take the same number of steps. The batches do not depend on the placement.

    Args:
        dataset: any map-style dataset, the same on every rank. Or a list of them: one for each node, or for
            each of `net.local_nodes`.
        net: the `td.Network` that the nodes are on.
        batch_size: rows per node, or a policy: a function from the step, counted from 0, to that number.
            On equal shards, a batch that would cover the shard is the shard. Whole shards of unequal
            sizes do not stack, so there a policy that reaches them is refused, and a number cycles on.
        partition, alpha: as for `td.data.partition`. Where items are mappings, also the key of their id.
        seed: where the random draws of the partition and the order start. By default it is the network's
            seed.
        shuffle: whether each pass takes a node's rows in a new order.
        targets: the labels to partition by. Default: `dataset.targets`, else the items' own.
        collate_fn: makes one node's batch from its items. The loader then yields lists, an entry per node,
            which `for x, y in loader` unpacks into the parts that `stack` would give.
        stack: call `collate_fn` on all local nodes' items at once, and yield its result with the node axis,
            also if that is a mapping. It must pad to a common shape, with the batch first.
        poisson: for `td.private_backward`. Each row joins a batch by a secret coin, so that `batch_size` rows
            do on average. The batches are padded, and end in a mask that is false on the padding, as in
            `x, y, mask`. No seed repeats them.

    Attributes:
        shards: the row numbers of each of the m nodes.
        weights: m·n_i/N for each local node. Multiply the losses by it to make every row count once.
        steps, epoch: the batches drawn and the epochs completed so far.
        samples: the rows in those batches, per node.

    Examples:
        >>> dataset = torch.utils.data.TensorDataset(torch.randn(400, 5), torch.arange(400) % 2)
        >>> loader = td.data.NodeLoader(dataset, td.Network("ring", nodes=4), batch_size=10)
        >>> x, y = loader.draw()
        >>> x.shape, y.shape, len(loader)
        (torch.Size([4, 10, 5]), torch.Size([4, 10]), 10)
    """

    _poisson: PoissonBatches | None = None

    def __init__(
        self,
        dataset: Any,
        net: Network,
        batch_size: int | Callable[[int], int] = 32,
        *,
        partition: partitions.Partition = "iid",
        alpha: float = 0.5,
        seed: int | None = None,
        shuffle: bool = True,
        targets: ArrayLike | None = None,
        collate_fn: Collate | None = None,
        stack: bool = False,
        poisson: bool = False,
    ) -> None:
        self.dataset, self.net, self.shuffle = dataset, net, shuffle
        if poisson:
            net.transport.refuse_if_elastic(
                "poisson=True", "since a restarted rank forgets the privacy it has spent"
            )
        with net.transport.together():
            self.batch_size = batch_size if callable(batch_size) else count("batch_size", batch_size)
            self.seed = net.seed if seed is None else count("seed", seed, least=0)
            if poisson and (callable(batch_size) or not shuffle or (collate_fn and not stack)):
                raise ValueError(
                    "poisson=True draws padded batches at random and at one rate: give batch_size as a "
                    "number, leave out shuffle=False, and pass stack=True with a collate_fn"
                )
            own = own_datasets(dataset, (net.nodes, len(net.local_nodes)))
            self._rows = Rows(dataset if own is None else joined(own), collate_fn, stack)
            if own is None:
                self.shards = dealing.deal(self._rows, net.nodes, partition, alpha, targets, self.seed)
            else:
                dealing.check_own(own, net, partition)
            if poisson:
                dealing.check_disjoint(np.concatenate(self.shards) if own is None else list(map(id, own)))
        self._first_row = 0  # of those that this process can read
        if own is not None:
            self.shards, self._first_row = dealing.own_shards([len(part) for part in own], net)
        self._sizes = np.array([len(shard) for shard in self.shards])
        self._dealt = np.concatenate(self.shards).astype(np.int64)
        self._starts = self._sizes.cumsum() - self._sizes
        self._quota = -(-len(self._dealt) // net.nodes)  # rows per node and epoch
        self._fingerprint = zlib.crc32(np.r_[self._dealt, self._sizes, self.seed, shuffle].tobytes())
        if poisson:
            self._poisson = PoissonBatches(net, self._sizes, size := count("batch_size", batch_size))  # type: ignore[arg-type]
            self._fingerprint = zlib.crc32(f"poisson {size}".encode(), self._fingerprint)
        self.steps = self.epoch = self.samples = self._in_epoch = 0
        self._resuming = False
        net.transport.agree(
            {
                "the dataset's length": len(self._rows if own is None else self._dealt),
                "the partition and seed": self._fingerprint,
                "the first batch size": self._size(0),
            }
        )
        floating = (t.dtype for t in self._rows.tensors or () if t.dtype == torch.float64)
        shares = self._sizes[net.local_nodes] * (net.nodes / len(self._dealt))
        self._weights = torch.as_tensor(shares, dtype=next(floating, torch.float32))

    @property
    def weights(self) -> torch.Tensor:
        if self.net in weighing and self._sizes.min() < self._sizes.max():
            warnings.warn(
                "FedAvg(rows=...) weighs the clients by their rows already: do not also multiply the losses "
                "by loader.weights",
                stacklevel=2,
            )
        return self._weights

    @weights.setter
    def weights(self, weights: torch.Tensor) -> None:
        self._weights = weights

    def __len__(self) -> int:
        """The steps of a whole epoch; under a policy, of one that starts now."""
        if not callable(self.batch_size):
            return -(-self._quota // self._size(0))
        steps = rows = 0
        while rows < self._quota:
            rows, steps = rows + self._size(self.steps + steps), steps + 1
        return steps

    def __iter__(self) -> Iterator[Any]:
        """One epoch; after `load_state_dict`, the rest of the epoch that was under way."""
        if not self._resuming:
            self._in_epoch = 0
        if not (self.shuffle and torch.is_grad_enabled()):  # as loops that evaluate are written
            self._warn_if_inexact()
        epoch = self.epoch
        while self.epoch == epoch:
            yield self.draw()

    def draw(self, nodes: Nodes | None = None) -> Any:
        """The next batch. With `nodes`, some of `net.local_nodes`, only their rows are read."""
        chosen = local_rows(nodes, self.net.local_nodes).numpy() + self.net.local_nodes.start
        size, sizes = self._size(self.steps), self._sizes[chosen]
        if self._poisson:
            sample = self._poisson.draw(chosen - self.net.local_nodes.start)
            parts = self._batch(chosen, sample.slots)
            batch = (*(parts if isinstance(parts, tuple) else [parts]), sample.mask())
        elif self.shuffle and not size == self._sizes.min() == self._sizes.max():
            batch = self._batch(
                chosen, shuffled_slots(self.seed, chosen, sizes, self.samples + np.arange(size))
            )
        else:
            batch = self._batch(
                chosen, ((0 if self.shuffle else self.samples) + np.arange(size)) % sizes[:, None]
            )
        on_rewind(partial(vars(self).update, {name: vars(self)[name] for name in _POSITION}))
        self.steps, self.samples, self._in_epoch = self.steps + 1, self.samples + size, self._in_epoch + size
        if self._in_epoch >= self._quota:
            self.epoch, self._in_epoch = self.epoch + 1, 0
        self._resuming = False
        return batch

    def epsilon(self, delta: float) -> float:
        """The ε at δ = `delta` that `td.private_backward` has spent of a record, at the worst node.

        Steps before a checkpoint count too. Every rank must call this.
        """
        if not self._poisson:
            raise ValueError(
                "ε holds for batches that are drawn in secret: build the loader with poisson=True"
            )
        if self._poisson.unused > 1:  # a loop may end between a draw and its use
            warnings.warn(
                f"{self._poisson.unused} batches have not gone through td.private_backward with their mask, "
                "and ε does not cover what else was done with them",
                stacklevel=2,
            )
        return self._poisson.epsilon(delta)

    def state_dict(self) -> dict[str, Any]:
        """The position, the same on every rank; with `poisson` also the privacy that each node has spent."""
        position = {"steps": self.steps, "epoch": self.epoch, "samples": self.samples}
        position |= self._poisson.state_dict() if self._poisson else {}
        return {"version": STATE_VERSION, "shards": self._fingerprint, "in_epoch": self._in_epoch, **position}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Go on from the `state` that `state_dict` returned."""
        check_version(state["version"], STATE_VERSION)
        if state["shards"] != self._fingerprint:
            raise ValueError(
                "this state was saved by a loader with other shards: use the same dataset, number of nodes, "
                "partition, seed and shuffle; with poisson=True also the same batch size"
            )
        if self._poisson:
            self._poisson.load_state_dict(state)
        self.steps, self.epoch, self.samples = state["steps"], state["epoch"], state["samples"]
        self._in_epoch, self._resuming = state["in_epoch"], True

    def _exact_pass(self, rows_at_once: int | None) -> Iterator[tuple[np.ndarray, Any, np.ndarray]]:
        """Every local row once, as nodes, their batch, and which of its rows count. The position stays.

        Nodes with equally many rows left go together. Without `rows_at_once` every batch holds all local
        nodes, and those that have finished repeat a row that does not count.
        """
        local, size = np.array(self.net.local_nodes), self._size(0)
        for start in range(0, int(self._sizes[local].max()), size):
            left = np.clip(self._sizes[local] - start, 0, size)
            groups = [local]
            if rows_at_once:
                alike = [local[left == rows] for rows in np.unique(left[left > 0])]
                most = max(1, rows_at_once // size)
                groups = [nodes[i : i + most] for nodes in alike for i in range(0, len(nodes), most)]
            for nodes in groups:
                sizes = self._sizes[nodes, None]
                slots = np.arange(start, min(start + size, sizes.max()))
                yield nodes, self._batch(nodes, np.minimum(slots, sizes - 1)), slots < sizes

    def _batch(self, nodes: np.ndarray, slots: np.ndarray) -> Any:
        return self._rows.batch(self._dealt[self._starts[nodes, None] + slots] - self._first_row)

    def _warn_if_inexact(self) -> None:
        read = sum(self._size(self.steps + step) for step in range(len(self)))
        if (self._sizes != read).any():
            warnings.warn(
                "an epoch of this NodeLoader repeats or misses rows, so that its batches stack: to score a "
                "model on every row once, use td.evaluate(model, loader, metric)",
                stacklevel=3,
            )

    def _size(self, step: int) -> int:
        asked, smallest, largest = self.batch_size, int(self._sizes.min()), int(self._sizes.max())
        size = count(f"the batch size at step {step}", asked(step)) if callable(asked) else asked
        if smallest == largest:
            return min(size, largest)
        if size >= (largest if callable(asked) else len(self._dealt)):
            raise ValueError(
                f"a batch of {size} rows (step {step}) stands for whole shards, but shards of {smallest} to "
                f"{largest} rows do not stack: keep batches below {largest} rows, make the shards equal, or "
                "take full gradients from td.problems"
            )
        return size
