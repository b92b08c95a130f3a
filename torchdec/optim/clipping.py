"""Gradient clipping that keeps the nodes apart."""

import math
from collections.abc import Iterable

import torch
from torch import Tensor

from torchdec.network.network import Network
from torchdec.network.stacked import is_stacked
from torchdec.optim.local import node_rows


@torch.no_grad()
def clip_grad_norm_(
    params: Tensor | Iterable[Tensor], net: Network, max_norm: float, norm_type: float = 2.0
) -> Tensor:
    """Scale each node's gradient down to a norm of `max_norm`, and return the (k,) norms from before.

    torch's own function takes one norm over all the nodes of a process. This one does not communicate.

    Args:
        params: the parameters, each with a row for every local node, as `net.replicate` and `td.Replicas`
            make them.
        net: the `td.Network` that the nodes are on.
        max_norm: the largest norm that a node's gradient may keep.
        norm_type: the p of the p-norm, which may be infinite.

    Examples:
        >>> net = td.Network("ring", nodes=3)
        >>> x = net.replicate(torch.zeros(1))
        >>> x.grad = torch.tensor([[0.5], [2.0], [8.0]])
        >>> td.clip_grad_norm_([x], net, max_norm=1.0)
        tensor([0.5000, 2.0000, 8.0000])
        >>> x.grad.flatten()
        tensor([0.5000, 1.0000, 1.0000])
    """
    if not isinstance(net, Network):
        raise TypeError("the network comes second: write td.clip_grad_norm_(params, net, max_norm)")
    if not max_norm >= 0 or not float(norm_type) > 0:
        raise ValueError(f"max_norm must be at least 0 and norm_type above 0, got {max_norm} and {norm_type}")
    nodes, grads, params = len(net.local_nodes), [], [params] if isinstance(params, Tensor) else list(params)
    for p in params:
        if (len(p) if is_stacked(p) else 1) != nodes:
            raise ValueError(
                f"a parameter of shape {tuple(p.shape)} is not stacked for this network's {nodes} local "
                "node(s): use td.Replicas(model, net) or net.replicate(tensor)"
            )
        if p.grad is not None and p.numel():
            grads.append(_rows_and_owners(p))
    if not grads:
        return torch.zeros(nodes, device=params[0].device if params else None)
    order, device = float(norm_type), grads[0][0].device
    parts = [_node_norms(rows, owners, nodes, order).to(device) for rows, owners in grads]
    norms = torch.linalg.vector_norm(torch.stack(parts), order, dim=0)
    factors = (max_norm / (norms + 1e-6)).clamp_(max=1)
    for rows, owners in grads:
        own = factors.to(rows.device) if owners is None else factors.to(rows.device)[owners]
        rows.mul_(own.view(-1, *[1] * (rows.ndim - 1)))
    return norms


def _rows_and_owners(p: Tensor) -> tuple[Tensor, Tensor | None]:
    """A view of the gradient with a row per node, or for a sparse one its values and the node of each."""
    assert p.grad is not None
    if not p.grad.is_sparse:
        return node_rows(p.grad, p), None
    p.grad = p.grad.coalesce()
    first = p.grad.indices()[0]
    return p.grad.values(), first if is_stacked(p) else torch.zeros_like(first)


def _node_norms(rows: Tensor, owners: Tensor | None, nodes: int, order: float) -> Tensor:
    wide = torch.promote_types(rows.dtype, torch.float32)
    norms = torch.linalg.vector_norm(rows[..., None], order, dim=tuple(range(1, rows.ndim + 1)), dtype=wide)
    if owners is None:
        return norms
    if order == math.inf:
        return norms.new_zeros(nodes).scatter_reduce_(0, owners, norms, "amax")
    return norms.new_zeros(nodes).index_add_(0, owners, norms**order) ** (1 / order)
