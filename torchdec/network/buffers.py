"""The mean of the nodes' buffers, in which a node counts as far as it took part."""

from __future__ import annotations

import math
import warnings
from collections.abc import Container, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.modules.batchnorm import _BatchNorm, _NormBase

from torchdec.network.checksums import same_everywhere

if TYPE_CHECKING:
    from torchdec.network.network import Network

Statistics = tuple[Tensor, Tensor, Tensor]  # running mean, running variance and count of batches

LARGE_SPREAD = 0.5  # of the variance within a node: from here, what lies between the nodes is warned of
LEARNED_ENOUGH = 0.9  # below this share of the statistics, what they started from is warned of


def is_norm(module: nn.Module) -> bool:
    """Whether it keeps running statistics, as BatchNorm does."""
    return isinstance(module, _NormBase) and module.running_mean is not None


def norm_layers(module: nn.Module) -> list[Any]:
    return list(filter(is_norm, module.modules()))


def statistics(norm: Any) -> Statistics:
    return norm.running_mean, norm.running_var, norm.num_batches_tracked


def weighted_mean(rows: Tensor, weights: Tensor | None, net: Network) -> Tensor:
    """The mean under the (m,) `weights`. Whole numbers are not averaged: the heaviest node's are taken."""
    if rows.is_complex():
        return torch.view_as_complex(weighted_mean(torch.view_as_real(rows), weights, net))
    if weights is None or not weights.any():
        return net.average(rows) if rows.is_floating_point() else net.transport.broadcast(rows[0].clone())
    if not rows.is_floating_point():
        heaviest = _local(torch.arange(net.nodes) == weights.argmax(), rows, net).to(rows.device)
        return net.total(rows * heaviest).to(rows.dtype)
    shares = _local(weights / weights.sum(), rows, net)
    shares = shares.to(torch.promote_types(rows.dtype, torch.float32)).to(rows.device)
    return net.total((rows * shares).where(shares > 0, 0)).to(rows.dtype)


@torch.no_grad()
def mean_buffers(
    module: nn.Module,
    net: Network,
    *,
    leave: Container[Tensor] = (),
    passes: Tensor | None = None,
    starts: Mapping[nn.Module, Statistics] | None = None,
    weights: np.ndarray | None = None,
) -> dict[Tensor, Tensor]:
    """The mean of each buffer that differs between nodes, without the node axis. Every rank must call this.

    Args:
        leave: a set of buffers that stay with their node.
        passes: all m nodes' counts of training passes, if the module is stacked. None for a plain one.
        starts: the statistics that the norm layers had before training, where they are known.
        weights: of the m nodes, such as their row counts.
    """
    rows = {b: b[None] if passes is None else b for b in module.buffers() if b not in leave}
    same = dict(zip(rows, same_everywhere(list(rows.values()), net), strict=True))
    sizes = torch.ones(net.nodes).double() if weights is None else torch.as_tensor(weights).double()
    means: dict[Tensor, Tensor] = {}
    for norm in norm_layers(module):
        own = statistics(norm)
        if own[0] in rows and not (same[own[0]] and same[own[1]]):
            pooled = _pooled(norm, [rows[b] for b in own], (starts or {}).get(norm), passes, sizes, net)
            means.update(zip(own, pooled, strict=True))
    shares = sizes * passes if passes is not None and _sat_out(passes, net) else sizes
    uneven = shares if (shares != shares[0]).any() else None
    return means | {b: weighted_mean(rows[b], uneven, net) for b in rows if not same[b] and b not in means}


def _pooled(
    norm: Any,
    rows: list[Tensor],
    start: Statistics | None,
    passes: Tensor | None,
    sizes: Tensor,
    net: Network,
) -> Statistics:
    """One norm layer's statistics. A node that seldom computed holds, in part, what it started from."""
    means, variances, counts = rows
    before = 0 if start is None else int(start[2])
    if isinstance(norm, _BatchNorm):
        batches = (net.gather(counts).cpu() - before).double().clamp(min=0)
    else:  # no other layer counts its batches
        batches = torch.ones(net.nodes) * math.inf if passes is None else passes.double()
    if not _sat_out(batches, net):
        uneven = sizes if (sizes != sizes[0]).any() else None
        mean, variance, count = (weighted_mean(own, uneven, net) for own in rows)
        if (
            weighted_mean((means - mean).square(), uneven, net) / (variance + norm.eps)
        ).mean() > LARGE_SPREAD:
            _warn(
                "the nodes' BatchNorm statistics differ so much that their mean fits no mixture of their "
                "data: run torch.optim.swa_utils.update_bn on the averaged model, or use GroupNorm"
            )
        return mean, variance, count
    cumulative = norm.momentum is None
    learned = batches / (batches + before).clamp(min=1) if cumulative else 1 - (1 - norm.momentum) ** batches
    if start is not None:
        share = _local(learned, means, net).to(means)
        means, variances = (
            s.to(own) + (own - s.to(own)) / share for own, s in zip(rows[:2], start, strict=False)
        )
    elif learned.square().sum() < LEARNED_ENOUGH * learned.sum():
        _warn(
            "the nodes have computed so seldom that their BatchNorm statistics are still in part the initial "
            "ones: pass buffers=model to FedAvg, or run torch.optim.swa_utils.update_bn on the averaged model"
        )
    mean, variance = (weighted_mean(own, sizes * learned, net) for own in (means, variances))
    return mean, variance.clamp(min=0), weighted_mean(counts, batches, net)


def _sat_out(counts: Tensor, net: Network) -> bool:
    """Whether some node has never computed, or in fewer than half of the rounds, while another has."""
    return bool(counts.max() > 0 and 2 * counts.min() < max(net.rounds, 1))


def _warn(message: str) -> None:
    warnings.warn(message, stacklevel=2)


def _local(values: Tensor, like: Tensor, net: Network) -> Tensor:
    """This process's part of (m,) values, shaped to multiply the rows of `like`."""
    return values[net.local_nodes.start : net.local_nodes.stop].view(-1, *[1] * (like.ndim - 1))
