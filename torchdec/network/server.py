"""Rounds between a server and a sample of the nodes.

A round is one all-reduce. Messages that the server must read, such as compressed ones, go to rank 0.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from torchdec.network.draws import Draws
from torchdec.network.network import Network
from torchdec.network.placement import Route


class Cohort:
    """One round's clients. Each sends one message up and gets one vector down, and only those bytes count.

    Attributes:
        nodes: their numbers in the whole network, ascending.
        rows: those held by this process, numbered from 0 here.
    """

    def __init__(self, net: Network, nodes: np.ndarray) -> None:
        self.net, self.nodes, local = net, nodes, net.local_nodes
        self._here = slice(*np.searchsorted(nodes, [local.start, local.stop]))
        self.rows = torch.as_tensor(nodes[self._here] - local.start)

    def mean(self, blocks: Sequence[Tensor], weights: np.ndarray | None = None) -> Tensor:
        """One round: the blocks' mean rows, end to end, on every rank. `weights` are those of all m nodes."""
        shares = self._shares(weights, blocks[0])[self._here]
        total = torch.cat([_weighted_sum(shares, block) for block in blocks])
        self.net.charge(1, len(self.nodes) * 2 * total.nbytes)
        return self.net.transport.reduce(total, "sum")

    def mean_of_packed(
        self, messages: Tensor, decode: Callable[[Tensor], Tensor], weights: np.ndarray | None = None
    ) -> Tensor:
        """As `mean`, for rows that travel as uint8 `messages` and are decoded by the server."""
        total = self.weigh(decode(self.collect(messages)), weights)
        self.net.charge(1, len(self.nodes) * (messages.shape[1] + total.nbytes))
        return self.net.transport.broadcast(total)

    def weigh(self, rows: Tensor, weights: np.ndarray | None) -> Tensor:
        """The mean of what `collect` has returned."""
        return _weighted_sum(self._shares(weights, rows)[: len(rows)], rows)

    def collect(self, messages: Tensor) -> Tensor:
        """All clients' messages on rank 0, and none elsewhere."""
        transport, others = self.net.transport, self.nodes[self._here.stop :]
        if transport.rank > 0:
            if len(messages):
                transport.post(Route([(0, np.arange(len(messages)))], [], others[:0]), [messages])()
            return messages[:0]
        if not len(others):
            return messages
        peers, sizes = np.unique(self.net.placement.rank_of(others), return_counts=True)
        route = Route([], list(zip(peers.tolist(), sizes.tolist(), strict=True)), others)
        return torch.cat([messages, *transport.post(route, [messages.new_empty(1, messages.shape[1])])()])

    def _shares(self, weights: np.ndarray | None, like: Tensor) -> Tensor:
        chosen = np.ones(len(self.nodes)) if weights is None else weights[self.nodes]
        return torch.as_tensor(chosen / chosen.sum()).to(like)


def _weighted_sum(shares: Tensor, rows: Tensor) -> Tensor:
    """Neither autocast nor TF32 rounds a matrix times a vector that is given its `out`."""
    return torch.mv(rows.T, shares, out=rows.new_zeros(rows.shape[1]))


class ClientSampler:
    """Each round's clients, drawn without replacement and alike on every rank.

    Args:
        clients: how many a round: a whole number, or a share of the nodes as a float. Default: all.
    """

    def __init__(self, net: Network, clients: float | None, seed: int | None) -> None:
        if clients is None:
            clients = net.nodes
        elif isinstance(clients, float | np.floating) and 0 < clients <= 1:
            clients = math.ceil(round(clients * net.nodes, 9))
        if (
            isinstance(clients, bool)
            or not isinstance(clients, int | np.integer)
            or not 1 <= clients <= net.nodes
        ):
            raise ValueError(
                f"clients is how many take part in a round: a whole number from 1 to {net.nodes}, or a share "
                f"such as 0.1; got {clients!r}"
            )
        self.clients, self._net, self._draws = int(clients), net, Draws(net, "clients", seed)
        net.transport.agree({"the clients per round": self.clients, "their seed": seed})
        self._round, self._cohort = -1, Cohort(net, np.arange(net.nodes))

    def __call__(self, round: int) -> Cohort:
        if self.clients < self._net.nodes and round != self._round:
            nodes = self._draws.shared(round).choice(self._net.nodes, self.clients, replace=False)
            self._round, self._cohort = round, Cohort(self._net, np.sort(nodes))
        return self._cohort
