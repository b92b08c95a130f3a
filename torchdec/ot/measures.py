"""Histograms, weights and owners as a user gives them, checked and brought to one layout."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdec.network.machine import has_float64
from torchdec.ot.costs import Grid, as_real


@dataclass
class Measures:
    """`q` is (measures, problems, bins), each of mass 1. `weights` is (measures, problems), unnormalized."""

    q: Tensor
    weights: Tensor
    batch: tuple[int, ...]  # the user's leading axes, which `problems` flattens
    shape: tuple[int, ...]  # of one barycenter, as the user gets it


def as_measures(histograms: Any, cost: Grid | Tensor, weights: Any = None) -> Measures:
    """Gradients pass through to the tensors given."""
    values = as_real("histograms", histograms)
    if not has_float64(values.device):
        raise ValueError(
            f"{values.device} has no float64, which barycenters need: move the histograms to the CPU"
        )
    given = tuple(values.shape)
    shape: tuple[int, ...]
    if not isinstance(cost, Grid):
        shape, bins, wanted = cost.shape[:1], cost.shape[1], f"a cost of shape {tuple(cost.shape)}"
    else:
        bins, axes = math.prod(cost.shape), len(cost.shape)
        pictures = values.ndim > axes and given[-axes:] == cost.shape
        values, shape = (values.flatten(-axes), cost.shape) if pictures else (values, (bins,))
        wanted = f"a grid of shape {cost.shape}"
    if values.ndim < 2 or values.shape[-1] != bins or not values.numel():
        raise ValueError(
            f"histograms has shape {given}, but {wanted} needs (..., measures, {bins}): "
            "one or more histograms, in rows"
        )
    q = _normalized(values)

    rows = q.shape[-2]
    w = q.new_ones(rows) if weights is None else as_real("weights", weights).to(q.device)
    try:
        batch = np.broadcast_shapes(q.shape[:-2], w.shape[:-1])
    except ValueError:
        batch = None
    if batch is None or w.shape[-1:] != (rows,) or not w.numel():
        raise ValueError(
            f"weights has shape {tuple(w.shape)}, but histograms of shape {given} need one weight for each "
            f"of {rows} rows, with leading axes that broadcast"
        )
    if not (w.isfinite() & (w >= 0)).all():
        raise ValueError(f"weights must be finite and at least 0, got {float(w.detach().min()):g} among them")
    q = q.expand(*batch, rows, bins).reshape(-1, rows, bins).transpose(0, 1).contiguous()
    return Measures(q, w.double().expand(*batch, rows).reshape(-1, rows).T, batch, tuple(shape))


def _normalized(values: Tensor) -> Tensor:
    sums = values.sum(-1, keepdim=True)
    faults = {
        "has infinite or NaN entries, or a sum that overflows: replace them": ~sums[..., 0].isfinite(),
        "has negative entries: a histogram holds masses, so clip or shift it": values.amin(-1) < 0,
        "is all zero, so it has no mass to move: leave it out": sums[..., 0] == 0,
    }
    for fault, found in faults.items():
        if found.any():
            raise ValueError(f"histogram {', '.join(map(str, found.nonzero()[0].tolist()))} {fault}")
    return values / sums


def local_owners(owners: Any, rows: int, local: range) -> Tensor:
    """For each row, the position in `local` of the node that holds it."""
    here = f"nodes {local.start} to {local.stop - 1}"
    if owners is None:
        if len(local) not in (1, rows):
            raise ValueError(
                f"this process holds {len(local)} nodes and got {rows} histograms: give one per node, or "
                "name each row's node in owners="
            )
        return torch.arange(rows) % len(local)
    nodes = torch.as_tensor(owners, device="cpu")
    if nodes.shape != (rows,) or nodes.is_floating_point():
        raise ValueError(
            f"owners needs a node's number for each of {rows} rows, got {nodes.dtype} of shape "
            f"{tuple(nodes.shape)}"
        )
    named = set(nodes.tolist())
    if strangers := named.difference(local):
        raise ValueError(f"owners names node {min(strangers)}, but this process holds {here}")
    if empty := set(local) - named:
        raise ValueError(f"node {min(empty)} owns no histogram: give each of {here} at least one")
    return nodes.long() - local.start
