"""Mixing without waiting. Each link carries one swap at a time.

Its ends offer snapshots a and b. Once an end holds both, it adds w(b - a) to its weights, and the other
w(a - b), so the mean stays however late either does. w is 1/(1 + the larger number of live neighbours).

With tracking, each end sums in F what a link has added to its tracker S, so that S = G + ΣF. A lost link
takes its F along. Otherwise the trackers would hold a dead node's gradient for ever.
"""

import functools
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import torch
from scipy import sparse
from torch import Tensor

from torchdec.network.elastic import packing
from torchdec.network.elastic.link import Link
from torchdec.network.exchange import Exchange
from torchdec.network.int8 import Int8Message
from torchdec.network.links import Links
from torchdec.network.message import Message
from torchdec.network.network import Network
from torchdec.network.placement import Placement
from torchdec.topology.weights import Weights

WEIGHTS, TRACKERS = 0, 1  # the sections of a message


@dataclass
class _End:
    offer: dict[str, Any] | None = None  # that waits for its counterpart
    turn: int = -1  # the last in which either end offered
    outdated: bool = False  # whether the peer's next offer may be meant for weights that were replaced since
    F: list[Tensor] | None = None


class Swaps:
    """Of the weights `X` and the trackers `S`, which may be none. A link swaps once in `every` steps.

    Attributes:
        delays: by peer, the steps from the older offer of the last swap until it was applied.
        distances: by peer, |b - a| over the norm of the weights, if `measuring`.
    """

    def __init__(self, net: Network, wire_dtype: torch.dtype | None, period: int, turns: int) -> None:
        self._net, self._wire_dtype, self._period, self.every = net, wire_dtype, period, period * turns
        self._message: Message | Int8Message | None = None
        self._ends: dict[Link, _End] = {}
        self.delays: dict[int, int] = {}
        self.distances: dict[int, Tensor] = {}
        self.measuring = False

    def offer(
        self, X: list[Tensor], S: list[Tensor], links: list[Link], neighbours: Collection[int], **status: Any
    ) -> None:
        """To each neighbour whose turn has come, and to whoever has made an offer."""
        ends = {link: self._ends.setdefault(link, _End()) for link in links}
        used = [link for link in links if link.peer in neighbours or link.inbox["offer"] or ends[link].offer]
        block = None
        for link in used:
            end, waiting = ends[link], link.inbox["offer"]
            turn = (status["clock"] + self._period * (link.peer + self._net.transport.rank)) // self.every
            if end.offer or not (waiting or turn > end.turn):
                continue
            if block is None and not end.outdated:
                block = self._snapshot(X, S)
            end.offer = status | {"turn": turn, "degree": len(used), "block": None if end.outdated else block}
            link.send("offer", end.offer)
            self._net.charge(0, 0 if block is None or end.outdated else block.nbytes)
            end.outdated = False
        for peer in self.delays.keys() - {link.peer for link in used}:
            del self.delays[peer]
            self.distances.pop(peer, None)

    def settle(self, X: list[Tensor], S: list[Tensor], clock: int) -> None:
        """Apply each swap whose two offers are here, and forget the links that are lost."""
        for link, end in list(self._ends.items()):
            if link.closed:
                del self._ends[link]
                if end.F:
                    torch._foreach_sub_(S, end.F)
            elif end.offer and (theirs := link.take("offer")):
                ours, end.offer = end.offer, None
                end.turn = max(ours["turn"], theirs["turn"])
                whole = ours["block"] is not None and theirs["block"] is not None
                if whole and ours["lineage"] == theirs["lineage"]:
                    self._apply(X, S, link.peer, end, ours, theirs)
                    self.delays[link.peer] = max(0, clock - min(ours["clock"], theirs["clock"]))
                    self._net.charge(1, 0)

    def outdate(self, links: list[Link]) -> None:
        """After the weights were replaced, let one swap on each link pass."""
        for link in links:
            self._ends.setdefault(link, _End()).outdated = True

    def _snapshot(self, X: list[Tensor], S: list[Tensor]) -> Tensor:
        if self._message is None:
            int8 = self._wire_dtype == torch.int8
            self._message = Int8Message([X, S]) if int8 else Message([X, S], self._wire_dtype)
        like = self._message.block
        self._message.block = block = packing.block(like.shape) if like.is_cpu else torch.empty_like(like)
        block[:, -8:] = 0  # the padding
        self._message.pack([X, S])
        return block.cpu()

    def _apply(
        self, X: list[Tensor], S: list[Tensor], peer: int, end: _End, ours: dict, theirs: dict
    ) -> None:
        message = self._message
        assert message is not None
        degree = max(ours["degree"], theirs["degree"])
        message.block, b = (offer["block"].to(message.block.device) for offer in (ours, theirs))
        exchange = Exchange(_pair(degree), [message.block], lambda: [b])
        if self.measuring:
            message.add_pull(exchange, pull := _zeros(X), WEIGHTS)
            self.distances[peer] = (1 + degree) * _norm(pull) / _norm(X).clamp(min=1e-30)
            torch._foreach_add_(X, pull)
        else:
            message.add_pull(exchange, X, WEIGHTS)
        if S:
            message.add_pull(exchange, pull := _zeros(S), TRACKERS)
            end.F = end.F or _zeros(S)
            torch._foreach_add_(S, pull)
            torch._foreach_add_(end.F, pull)


@functools.cache
def _pair(degree: int) -> Links:
    """A round of two nodes that take w of each other, as the first of them sees it."""
    shares = sparse.csr_array([[0, 1 / (1 + degree)], [1 / (1 + degree), 0]])
    return Links(Weights(shares, shares), Placement(2, 2, 0))


def _zeros(tensors: list[Tensor]) -> list[Tensor]:
    return [torch.zeros_like(t, dtype=torch.promote_types(t.dtype, torch.float32)) for t in tensors]


def _norm(tensors: list[Tensor]) -> Tensor:
    return torch.stack([n.float().to(tensors[0].device) for n in torch._foreach_norm(tensors)]).norm()
