"""Gradient clipping that keeps the nodes apart."""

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
    """
    if not isinstance(net, Network):
        raise TypeError("the network comes second: write td.clip_grad_norm_(params, net, max_norm)")
    if not max_norm >= 0 or not float(norm_type) > 0:
        raise ValueError(f"max_norm must be at least 0 and norm_type above 0, got {max_norm} and {norm_type}")
    nodes, grads = len(net.local_nodes), []
    for p in [params] if isinstance(params, Tensor) else params:
        if (len(p) if is_stacked(p) else 1) != nodes:
            raise ValueError(
                f"a parameter of shape {tuple(p.shape)} is not stacked for this network's {nodes} local "
                "node(s): use td.Replicas(model, net) or net.replicate(tensor)"
            )
        if p.grad is None or not p.numel():
            continue
        if p.grad.is_sparse and nodes > 1:
            raise ValueError("sparse gradients cannot be clipped by node: build the layer with sparse=False")
        if p.grad.is_sparse:
            p.grad = p.grad.coalesce()
        grads.append(p.grad.values()[None] if p.grad.is_sparse else node_rows(p.grad, p))
    if not grads:
        return torch.zeros(nodes)
    parts = [_norms(grad, float(norm_type)).to(grads[0].device) for grad in grads]
    norms = _norms(torch.stack(parts, dim=1), float(norm_type))
    factors = (max_norm / (norms + 1e-6)).clamp_(max=1)
    for grad in grads:
        grad.mul_(factors.to(grad.device).view(-1, *[1] * (grad.ndim - 1)))
    return norms


def _norms(rows: Tensor, order: float) -> Tensor:
    wide = torch.promote_types(rows.dtype, torch.float32)
    return torch.linalg.vector_norm(rows[..., None], order, dim=tuple(range(1, rows.ndim + 1)), dtype=wide)
