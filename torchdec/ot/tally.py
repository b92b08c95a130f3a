"""The two numbers that all nodes must learn: a sum, to restart the momentum, and a maximum, to stop."""

import numpy as np
import torch
from scipy.sparse import csgraph
from torch import Tensor

from torchdec.ot.gossip import Applied, LocalGossip
from torchdec.ot.network_gossip import NetworkGossip


class Tally:
    """By collectives. Each answer belongs to the values given `lag` rounds before."""

    lag = 0

    def __init__(self, gossip: LocalGossip) -> None:
        self._gossip = gossip

    def riders(self) -> list[Tensor]:
        """What must travel with the next round."""
        return []

    def hear(self, done: Applied) -> None:
        """Take in the partial sums that arrived with this round's messages."""

    def total(self, slopes: Tensor) -> Tensor:
        return self._gossip.total(slopes)

    def report(self, errors: Tensor) -> None:
        """Start a maximum over the nodes. Only one can be under way."""
        self._errors = errors

    def maximum(self) -> float:
        return float(self._gossip.maximum(self._errors))


class RelayedTally(Tally):
    """By neighbours alone, late by the graph's diameter.

    A node passes on the latest term of the sum that it has from each node, which it takes from the
    neighbour that is one hop nearer to that node, and the largest error that it has heard of.
    """

    def __init__(self, gossip: NetworkGossip) -> None:
        net, like = gossip.net, gossip.masses
        if net.schedule.period != 1 or net.schedule.server:
            raise ValueError("neighbours_only needs a fixed graph whose links never fail: leave it out")
        local = np.array(net.local_nodes)
        hops, nearer = csgraph.dijkstra(net.schedule.union, unweighted=True, return_predecessors=True)
        np.fill_diagonal(nearer, np.arange(net.nodes))
        row_of = np.zeros(net.nodes, dtype=np.int64)
        known = np.r_[local, gossip.links.route.halo].astype(int)
        row_of[known] = np.arange(len(known))
        self.lag, self._rounds = int(hops.max()), 0
        self._via = torch.as_tensor(row_of[nearer[:, local].T], device=like.device)
        self._nodes = torch.arange(net.nodes, device=like.device)
        self._own = self._nodes[: len(local)], self._nodes[local]
        self._terms = like.new_zeros(len(local), net.nodes, like.shape[1])
        self._errors = like.new_zeros(len(local))
        # Every node arrives at the same sums, so a process keeps the books of its first node only.
        self._ages = torch.as_tensor(hops[local[0]], device=like.device).long()
        self._books = like.new_zeros(self.lag + 1, *self._terms.shape[1:])

    def riders(self) -> list[Tensor]:
        return [self._terms.flatten(1), self._errors[:, None]]

    def hear(self, done: Applied) -> None:
        terms, errors = done.riders
        self._terms = terms.reshape(-1, *self._terms.shape[1:])[self._via, self._nodes]
        self._errors = errors[self._via, 0].amax(1)
        self._rounds += 1

    def total(self, slopes: Tensor) -> Tensor:
        self._terms[self._own] = slopes
        self._books[(self._rounds - self._ages) % len(self._books), self._nodes] = self._terms[0]
        return self._books[(self._rounds - self.lag) % len(self._books)].sum(0)

    def maximum(self) -> float:
        return float(self._errors[0])
