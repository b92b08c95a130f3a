"""Noticing NaN and infinity in a model, without making the host wait for a device."""

import math
import warnings
from collections.abc import Iterable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchdec.common.text import listed


def naming(kind: str, numbers: Iterable[int]) -> str:
    """As in "nodes 0, 3". Empty if there are none."""
    numbers = list(map(int, numbers))
    return f"{kind}{'s' * (len(numbers) > 1)} {listed(numbers)}" if numbers else ""


def warn_left_out(kind: str, numbers: Iterable[int]) -> None:
    if senders := naming(kind, numbers):
        warnings.warn(f"NaN or infinity came from {senders}: left out", RuntimeWarning, stacklevel=3)


def broken_nodes(tensors: Sequence[Tensor], nodes: Sequence[int]) -> list[int]:
    """Those of the `nodes` whose row of some tensor is not finite."""
    sound = [tensor.isfinite()[..., None].flatten(1).all(1).cpu() for tensor in tensors]
    return [nodes[i] for i in (~torch.stack(sound).all(0)).nonzero().flatten().tolist()]


class NanAlarm:
    """Warns once when a model stops being finite. On a device it learns of that a step or two late."""

    def __init__(self, nodes: range, advice: str) -> None:
        self._nodes, self._advice, self._warned = nodes, advice, False
        self._copy: tuple[Tensor, Any] | None = None  # of the norms, and the event of its arrival

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_copy": None}

    def look(self, tensors: Sequence[Tensor]) -> None:
        """Each has a row for each local node."""
        if self._warned or math.isfinite(self._total(tensors)):
            return
        if broken := broken_nodes(tensors, self._nodes):  # or else only the total has overflowed
            self._warned = True
            message = f"the model holds NaN or infinity on {naming('node', broken)}. {self._advice}"
            warnings.warn(message, RuntimeWarning, stacklevel=2)

    def _total(self, tensors: Sequence[Tensor]) -> float:
        on_host = sum([abs(tensor.sum().item()) for tensor in tensors if tensor.is_cpu])
        on_devices = [tensor for tensor in tensors if not tensor.is_cpu and tensor.numel()]
        return on_host + self._last_total(on_devices) if on_devices else on_host

    def _last_total(self, tensors: list[Tensor]) -> float:
        if self._copy is not None and not self._copy[1].query():
            return 0.0
        last = 0.0 if self._copy is None else float(self._copy[0].sum())
        norms = torch.stack([n.to(tensors[0].device) for n in torch._foreach_norm(tensors, math.inf)])
        copy = torch.empty(len(norms), dtype=norms.dtype, pin_memory=norms.is_cuda)
        self._copy = copy.copy_(norms, non_blocking=True), torch.Event(norms.device)
        self._copy[1].record()
        return last
