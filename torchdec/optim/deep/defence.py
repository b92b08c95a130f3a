"""Gossip among liars (Gaucher, Dieuleveut and Hendrikx 2025). With d_j = x_j - x_i:

    x_i' = x_i + Σ_j M_ij d_j min(1, τ_i / |d_j|)

The neighbours that are farther than the radius τ_i weigh at most twice as much as the f heaviest. With equal
weights τ_i is thus the (2f + 1)-th largest |d_j|. A message that is not finite is farthest, and adds 0.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from torchdec.common.checks import count
from torchdec.network.exchange import Exchange
from torchdec.network.message import add_columns
from torchdec.network.network import Network
from torchdec.optim.base import State
from torchdec.trust import clipping
from torchdec.trust.attacks import Liars
from torchdec.trust.finite import warn_left_out

CPU_ENTRIES, DEVICE_ENTRIES = 2**19, 2**25  # of the differences, at a time
_ROUNDING = 1e-6  # of sums of weights


class Defence:
    """What `tolerate`, `liars` and `attack` ask for. `others` are the options that cannot go with them."""

    def __init__(self, net: Network, tolerate: int | None, liars: Any, attack: Any, **others: bool) -> None:
        for name in filter(others.get, others):
            option, cause = _UNSOUND[name]
            raise ValueError(f"{option} does not go with tolerate or liars, since {cause}: leave it out")
        if net.schedule.server:
            raise ValueError("a server's mean hides who lies: use FedAvg(tolerate=, liars=) there")
        self.f = None if tolerate is None else count("tolerate", tolerate, least=0)
        self.liars = (
            None if liars is None and attack is None else Liars(liars, attack, net.nodes, ["dissensus"])
        )
        for weights in net.schedule.planned if self.f else ():
            _check_graph(weights.shares, self.f or 0)

    def __repr__(self) -> str:
        return f"tolerate={self.f}, liars={self.liars}"


_UNSOUND = {
    "track": ("track=True", "a tracker would keep a lie for ever"),
    "stream": ("stream=True", "a neighbour is judged by its whole model"),
    "int8": ("wire_dtype=torch.int8", "it is mixed without being unpacked for each neighbour"),
    "auto": ('period="auto"', "one liar's timing would set it for all"),
}


class _Neighbours(NamedTuple):
    """For each local node, padded with itself at a weight of 0."""

    columns: Tensor  # among the local rows and then the halo's
    nodes: np.ndarray
    weights: Tensor


class ClippedMessage:
    """Stands in for a `Message`: one row of numbers for each node, which its neighbours clip.

    Simulated liars need the nodes' changes, so `s.mixed` then holds the models after the last pull.
    """

    def __init__(
        self, defence: Defence, net: Network, s: State, weights: Sequence[Tensor], wire: torch.dtype | None
    ) -> None:
        self._f, self._liars, self._net, self._s = defence.f, defence.liars, net, s
        rows = _joined(weights)
        self.block = rows.to(wire if wire and wire.itemsize < rows.element_size() else rows.dtype)
        self._wide = torch.promote_types(rows.dtype, torch.float32)
        self._tables: WeakKeyDictionary[Any, _Neighbours] = WeakKeyDictionary()
        if self._liars and getattr(s, "mixed", rows[:0]).shape != rows.shape:
            s.mixed = rows.to(self._wide, copy=True)

    def pack(self, sections: Sequence[Sequence[Tensor]]) -> None:
        self.block.copy_(_joined(sections[0]))

    def add_pull(self, exchange: Exchange, tensors: Sequence[Tensor], section: int) -> None:
        own, table = self.block.to(self._wide), self._neighbours(exchange.links)
        heard = self._heard(exchange, own)
        weights, clean = table.weights, False
        if self._f is not None:
            squares = sum(d.square_().sum(2) for d in self._differences(heard, own, table))
            distances = torch.as_tensor(squares).sqrt_().nan_to_num_(math.inf, math.inf)
            weights = weights * clipping.factors(distances, _radii(distances, weights, self._f))
            clean = self._warn_of(distances.isinf(), own, table)
        parts = (clipping.finite(d) if clean else d for d in self._differences(heard, own, table))
        pull = torch.cat([d.mul_(weights[..., None]).sum(1) for d in parts], 1)
        if self._liars:
            self._s.mixed = own + pull
        add_columns(list(tensors), pull, 1.0)

    def _heard(self, exchange: Exchange, own: Tensor) -> Tensor:
        """The rows of the local nodes and of the halo, as their neighbours get them."""
        halo, net = exchange.halos()[0], self._net
        if self._liars is None:
            return torch.cat([own, halo.to(own)]) if len(halo) else own
        # They know every model. The honest nodes' mean after the last round stands in for a server's model.
        models, before = (net.transport.gather(x, net.placement.counts) for x in (own, self._s.mixed))
        lying = torch.as_tensor(self._liars.lying, device=own.device)
        centre = before[~lying].mean(0)
        changes = models - before.where(lying[:, None], centre)
        told = (centre + self._liars.told(changes)).where(lying[:, None], models)
        return told[np.r_[net.local_nodes, exchange.links.route.halo].astype(np.int64)]

    def _differences(self, heard: Tensor, own: Tensor, table: _Neighbours) -> Iterator[Tensor]:
        """The d_j, of shape (nodes, neighbours, some of the columns)."""
        width = max(1, (CPU_ENTRIES if own.is_cpu else DEVICE_ENTRIES) // table.columns.numel())
        padding = (table.weights == 0)[..., None]
        for theirs, ours in zip(heard.split(width, 1), own.split(width, 1), strict=True):
            d = theirs[table.columns].sub_(ours[:, None]).masked_fill_(padding, 0)
            if self._liars and self._liars.name == "dissensus":  # they cancel each victim's honest pull
                lying = torch.as_tensor(self._liars.lying[table.nodes], device=d.device)[..., None] & ~padding
                weights = table.weights[..., None]
                honest = (d * weights).masked_fill_(lying, 0).sum(1, True)
                d = torch.where(lying, -honest / (weights * lying).sum(1, True), d)
            yield d

    def _warn_of(self, broken: Tensor, own: Tensor, table: _Neighbours) -> bool:
        if not broken.any():
            return False
        heard = (broken & own.isfinite().all(1, True)).cpu().numpy()
        warn_left_out("node", np.unique(table.nodes[heard]))
        return True

    def _neighbours(self, links: Any) -> _Neighbours:
        if links not in self._tables:
            mixing = links.local_rows("mixing")
            columns, weights = _padded(sparse.csr_array(sparse.triu(mixing, 1) + sparse.tril(mixing, -1)))
            nodes = np.r_[self._net.local_nodes, links.route.halo].astype(np.int64)[columns]
            device = self.block.device
            on_device = (
                torch.as_tensor(columns, device=device),
                torch.as_tensor(weights).to(self._wide).to(device),
            )
            self._tables[links] = _Neighbours(on_device[0], nodes, on_device[1])
        return self._tables[links]


def _radii(distances: Tensor, weights: Tensor, f: int) -> Tensor:
    """τ, of shape (nodes, 1). It is 0 where lost links have left too few neighbours."""
    allowance = 2 * weights.sort(1, descending=True).values[:, :f].sum(1, True) * (1 + _ROUNDING)
    ordered, order = distances.sort(1, descending=True)
    return ordered.masked_fill_(weights.gather(1, order).cumsum(1) <= allowance, 0).amax(1, True)


def _check_graph(shares: sparse.csr_array, f: int) -> None:
    weights = -np.sort(-_padded(shares)[1], 1)
    degrees = (weights > 0).sum(1)
    if degrees.min() <= 2 * f:
        raise ValueError(
            f"to tolerate {f} liar(s) a node needs {2 * f + 1} neighbours in every round, but node "
            f"{degrees.argmin()} has {degrees.min()}, so it would never mix: use a denser graph, such as "
            "exponential or complete, or FedAvg with a server"
        )
    if (outweighed := weights.sum(1) <= 2 * weights[:, :f].sum(1) * (1 + _ROUNDING)).any():
        raise ValueError(
            f"{f} of node {outweighed.argmax()}'s neighbours have half of their whole weight, so it would "
            "never mix: use weights='laplacian', which are equal"
        )


def _padded(shares: sparse.csr_array) -> tuple[np.ndarray, np.ndarray]:
    """Each row's columns and values, side by side."""
    degrees = np.diff(shares.indptr)
    real = np.arange(max(1, degrees.max())) < degrees[:, None]
    columns, values = np.arange(len(real))[:, None].repeat(real.shape[1], 1), np.zeros(real.shape)
    columns[real], values[real] = shares.indices, shares.data
    return columns, values


def _joined(tensors: Sequence[Tensor]) -> Tensor:
    return torch.cat([t.reshape(len(t), -1).to(tensors[0].device) for t in tensors], 1)
