"""Drawing rows of each node's own shard, uniformly or by importance."""

import reprlib
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdec.network.network import Network


def row_counts(rows: Any, net: Network) -> np.ndarray:
    """The rows of each of the m nodes, from one number or from m."""
    sizes = np.asarray(rows)
    if sizes.dtype.kind not in "iu" or sizes.shape not in ((), (1,), (net.nodes,)) or sizes.min() < 1:
        raise ValueError(
            "pass rows= to say how many rows each node has: a whole number above 0, or one for each of the "
            f"{net.nodes} nodes; got {reprlib.repr(rows)}"
        )
    return np.broadcast_to(sizes, net.nodes).astype(np.int64)


class RowSampler:
    """Draws a node's rows with chances in proportion to their scores.

    Args:
        rows: how many rows each node has: one number, or one for each of the m nodes.
        scores: one for each local row, in order of node. Default: all alike.

    Attributes:
        sizes: the number of rows of each of the m nodes.
        totals: the sum of each local node's scores.
    """

    def __init__(self, net: Network, rows: Any, scores: Tensor | None = None) -> None:
        self.sizes = row_counts(rows, net)
        self.local_sizes = torch.as_tensor(self.sizes[net.local_nodes.start : net.local_nodes.stop])
        owners = torch.repeat_interleave(self.local_sizes)
        scores = torch.ones(len(owners)) if scores is None else scores
        scores = scores.detach().flatten().double().cpu()
        with net.transport.together():
            if len(scores) != len(owners) or not ((scores > 0) & scores.isfinite()).all():
                raise ValueError(
                    f"each of this process's {len(owners)} rows needs a finite constant above 0, but there "
                    f"are {len(scores)}, the least of them {float(scores.min()):g}"
                )
        self.totals = scores.new_zeros(len(self.local_sizes)).index_add_(0, owners, scores)
        self._chances = scores / self.totals[owners]
        # Local node i's rows share out the interval from i to i + 1, so that one search serves all nodes.
        self._ends, self._offsets = self._chances.cumsum(0), torch.arange(len(self.local_sizes))[:, None]
        self._last = self.local_sizes.cumsum(0)[:, None] - 1
        self._first = self._last + 1 - self.local_sizes[:, None]

    def draw(self, uniform: Tensor) -> tuple[Tensor, Tensor]:
        """For (k, b) numbers in [0, 1): indices into each node's shard, and the chance that each had."""
        rows = torch.searchsorted(self._ends, uniform + self._offsets).clamp_(self._first, self._last)
        return rows - self._first, self._chances[rows]
