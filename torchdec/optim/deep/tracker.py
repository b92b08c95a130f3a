"""Gradient tracking for `Gossip`: a tracker S and the last gradient G for each trained parameter.

The nodes' mean of S always equals that of G. Both are kept in at least float32, as `S3`, `G3` and so on
in the method's state, by the parameter's position.
"""

import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor
from torch.optim import LBFGS, Optimizer, SparseAdam

from torchdec.network.marks import mark_branching
from torchdec.network.network import Network
from torchdec.optim.base import State
from torchdec.optim.local import node_rows


def check(optimizer: Optimizer, *, seldom: bool) -> None:
    if seldom:
        raise ValueError(
            'track=True needs frequent mixing, and stream, outer_momentum and period="auto" are for rare '
            "mixing: leave out either it or them"
        )
    if isinstance(optimizer, LBFGS | SparseAdam):
        raise ValueError(
            f"track=True feeds the optimizer one dense gradient a step, which {type(optimizer).__name__} "
            "cannot use: leave it out, or wrap an optimizer such as Adam"
        )


def prepare(s: State, positions: list[int], rows: list[Tensor], net: Network) -> None:
    """Start the missing trackers at zero. Every rank must call this."""
    nodes = torch.tensor(net.local_nodes)
    # Where all ranks have loaded one rank's state, the means of S and G would differ for ever.
    foreign = hasattr(s, "owners") and not torch.equal(s.owners.cpu(), nodes)
    if any(net.transport.gather_objects(foreign)):
        forget(s)
    s.owners = nodes
    for i, like in zip(positions, rows, strict=True):
        if not hasattr(s, f"S{i}"):
            zeros = torch.zeros_like(like, dtype=torch.promote_types(like.dtype, torch.float32))
            vars(s).update({f"S{i}": zeros, f"G{i}": zeros.clone()})


def forget(s: State) -> None:
    for name in [name for name in vars(s) if re.fullmatch(r"[SG]\d+|owners", name)]:
        delattr(s, name)


def trackers(s: State, positions: list[int]) -> list[Tensor]:
    return [getattr(s, f"S{i}") for i in positions]


class Reached:
    """Which trackers hold some node's gradient. Every rank must build this, with the gradients in place.

    Reading that from a GPU would make the host wait in every step, so there the answer is the last step's,
    except while a gradient that is known to exist is on its way.
    """

    def __init__(self, parameters: list[Tensor], net: Network) -> None:
        used = net.transport.gather_objects([i for i, p in enumerate(parameters) if p.grad is not None])
        self._awaited = set().union(*used)
        self._sizes: Tensor | None = None
        self._copied: Any = None

    def among(self, unused: list[int], tracked: list[Tensor]) -> list[int]:
        last, self._sizes = self._sizes, None
        self._awaited.intersection_update(unused)
        if not unused:
            return []
        if any(tracker.is_cpu for tracker in tracked):
            return [i for i in unused if tracked[i].any()]
        filled = [tracker if tracker.numel() else tracker.new_zeros(1) for tracker in tracked]
        sizes = torch.stack([size.to(tracked[0].device) for size in torch._foreach_norm(filled, math.inf)])
        if last is None or self._awaited:
            last = sizes.cpu()
        elif not self._copied.query():  # the host is more than a step ahead, and the device has work
            self._copied.synchronize()
        self._sizes = torch.empty(len(sizes), dtype=sizes.dtype, pin_memory=sizes.is_cuda)
        self._sizes.copy_(sizes, non_blocking=True)
        self._copied = torch.Event(sizes.device)
        self._copied.record()
        reached = [i for i in unused if last[i]]
        self._awaited.difference_update(reached)
        return reached


@contextmanager
def feeding(s: State, positions: list[int], parameters: list[Tensor], reached: Reached) -> Iterator[None]:
    """Add the change in each gradient to its tracker, and show that as `.grad` inside the block."""
    own = [p.grad for p in parameters]
    tracked, last = trackers(s, positions), [getattr(s, f"G{i}") for i in positions]
    used = [i for i, grad in enumerate(own) if grad is not None]
    for p, grad in zip(parameters, own, strict=True):
        if grad is None or grad.is_sparse:  # so that a node steps only once some gradient has reached it
            mark_branching(p)
    torch._foreach_sub_(tracked, last)
    if len(used) < len(own):
        torch._foreach_zero_([last[i] for i, grad in enumerate(own) if grad is None])
    if used:
        torch._foreach_copy_([last[i] for i in used], [_rows_of_gradient(parameters[i]) for i in used])
    torch._foreach_add_(tracked, last)
    # A parameter that is frozen, or that no node uses, must not start to decay.
    used += reached.among(
        [i for i, p in enumerate(parameters) if p.grad is None and p.requires_grad], tracked
    )
    for i in used:
        parameters[i].grad = torch.empty_like(parameters[i])  # a copy, since some optimizers write to it
    if used:
        torch._foreach_copy_([_rows_of_gradient(parameters[i]) for i in used], [tracked[i] for i in used])
    try:
        yield
    finally:
        for p, grad in zip(parameters, own, strict=True):
            p.grad = grad


def _rows_of_gradient(parameter: Tensor) -> Tensor:
    assert parameter.grad is not None
    return node_rows(parameter.grad.to_dense() if parameter.grad.is_sparse else parameter.grad, parameter)
