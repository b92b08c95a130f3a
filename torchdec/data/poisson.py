"""Batches that each row joins by a secret coin, and the privacy that each node has spent on them."""

import math
from dataclasses import dataclass
from typing import Any
from weakref import WeakSet

import numpy as np
import torch
from torch import Tensor
from torch.utils.weak import WeakTensorKeyDictionary

from torchdec.network.network import Network
from torchdec.trust import entropy
from torchdec.trust.accountant import Budget, Releases, check_delta, epsilon_of

_PREFIX = "noise "

samples = WeakTensorKeyDictionary()  # the Sample behind each mask that has been handed out
sources: WeakSet["PoissonBatches"] = WeakSet()  # that have handed one out


class PoissonBatches:
    """For shards of these `sizes`, batches of `batch_size` rows on average. A smaller shard is taken whole.

    Attributes:
        rates: the chance that a row joins, for each of the m nodes.
        waiting: the last sample whose mask was handed out, until it is used.
        unused: how many such samples were never used.
    """

    def __init__(self, net: Network, sizes: np.ndarray, batch_size: int) -> None:
        self.net, self._here = net, slice(net.local_nodes.start, net.local_nodes.stop)
        self._sizes, self._batch_size = sizes[self._here], batch_size
        self.rates = np.minimum(1, batch_size / sizes)
        self._spent: dict[float, np.ndarray] = {}  # by noise, each local node's count of noised batches
        self.waiting: Sample | None = None
        self.unused = 0

    @property
    def steps(self) -> int:
        """The noised batches of all local nodes together."""
        return sum(int(counts.sum()) for counts in self._spent.values())

    def draw(self, rows: np.ndarray) -> "Sample":
        """For the local nodes at `rows`. It draws the gaps between members, so as to cost little."""
        sizes, rates = self._sizes[rows, None], self.rates[self._here][rows, None]
        slots = np.full((len(rows), 1), -1)
        at_once = math.ceil(1 + min(self._batch_size + 4 * math.sqrt(self._batch_size), self._sizes.max()))
        while slots.shape[1] == 1 or (slots[:, -1:] < sizes).any():
            with np.errstate(divide="ignore"):
                gaps = 1 + np.log(entropy.uniform(len(rows), at_once)) // np.log1p(-rates)
            slots = np.c_[slots, slots[:, -1:] + gaps.astype(np.int64).cumsum(1)]
        joined = slots[:, 1:] < sizes
        width = max(1, joined.sum(1).max(initial=0))
        expected = torch.as_tensor((sizes * rates)[:, 0])
        return Sample(self, rows, (slots[:, 1:] * joined)[:, :width], joined[:, :width], expected)

    def spend(self, rows: np.ndarray, budget: Budget) -> None:
        if budget.limit and self._spent.keys() - {budget.noise}:
            raise ValueError(
                "earlier steps had another noise, so the run would miss its target ε: keep the target and "
                "the steps as they were, or give the noise itself"
            )
        counts = self._spent.setdefault(budget.noise, np.zeros(len(self._sizes), np.int64))
        budget.allow(counts[rows].max(initial=0), "steps")
        counts[rows] += 1

    def epsilon(self, delta: float) -> float:
        """Of the node that has spent most. Every rank must call this."""
        check_delta(delta)
        ranks = self.net.transport.gather_objects(self._spent)
        noises = sorted({noise for own in ranks for noise in own})
        parts = list(zip(ranks, self.net.placement.counts, strict=True))
        counts = [np.concatenate([own.get(noise, np.zeros(k)) for own, k in parts]) for noise in noises]
        table, worst = np.unique(np.stack([self.rates, *counts], 1), axis=0), 0.0
        while len(table):  # ε grows with the rate and with each count, so most nodes need no accounting
            rate, *times = last = table[-1]
            history = (Releases(float(rate), noise, int(n)) for noise, n in zip(noises, times, strict=True))
            worst, table = max(worst, epsilon_of(history, delta)), table[(table > last).any(1)]
        return worst

    def state_dict(self) -> dict[str, Any]:
        return {"by_node": {f"{_PREFIX}{noise!r}": torch.tensor(n) for noise, n in self._spent.items()}}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Going back to an earlier state takes back nothing that was spent."""
        if any(len(counts) != len(self._sizes) for counts in state["by_node"].values()):
            raise ValueError("this state is for another number of local nodes: use td.save and td.load")
        for key, counts in state["by_node"].items():
            noise = float(key.removeprefix(_PREFIX))
            self._spent[noise] = np.maximum(counts.cpu().numpy(), self._spent.get(noise, 0))


@dataclass
class Sample:
    """A batch for each of some local nodes, padded to one length."""

    source: PoissonBatches
    rows: np.ndarray  # the nodes, numbered from 0 in this process
    slots: np.ndarray  # (nodes, b): places in each node's shard
    joined: np.ndarray  # (nodes, b): false on padding
    expected: Tensor  # each node's mean batch size
    used: bool = False

    def mask(self) -> Tensor:
        """`joined` for a user, from which `private_backward` finds this sample again."""
        samples[mask := torch.tensor(self.joined)] = self.source.waiting = self
        sources.add(self.source)
        self.source.unused += len(self.rows) > 0
        return mask

    def spend(self, budget: Budget) -> None:
        if self.used:
            raise ValueError("this batch has had its private gradient, and ε counts on a new one: draw again")
        self.source.spend(self.rows, budget)
        self.used, self.source.waiting = True, None
        self.source.unused -= len(self.rows) > 0


def noised(sums: Tensor, budget: Budget, sizes: Tensor) -> Tensor:
    """(sums + noise) / sizes, in place, with a row and a size for each node."""
    if budget.noise:
        sums.add_(entropy.normal(sums), alpha=budget.noise * budget.clip)
    return sums.div_(sizes.to(sums.dtype).to(sums.device).view(-1, *[1] * (sums.ndim - 1)))
