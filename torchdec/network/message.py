"""Many tensors mixed in place, through one buffer that is reused from round to round."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from torch import Tensor

from torchdec.network.exchange import Exchange

# Columns mixed at a time. On a CPU the temporaries then stay in the cache; elsewhere launches cost more.
CPU_COLUMNS, DEVICE_COLUMNS = 2**18, 2**25


class _Kind(NamedTuple):
    """What the tensors of one foreach call must have in common."""

    section: int
    wire: torch.dtype
    dtype: torch.dtype
    device: torch.device


@dataclass
class _Batch:
    """Neighbouring columns of the message, mixed by a few calls however many tensors they belong to."""

    kind: _Kind
    start: int  # in bytes
    pieces: list[tuple[int, slice | None]] = field(default_factory=list)  # a tensor, or a span of its columns
    widths: list[int] = field(default_factory=list)
    width: int = 0


class Message:
    """The layout of tensors with a node axis in one (k, bytes) block, in logical order.

    The transport neither packs nor unpacks a single block, so a round with one peer needs two copies of the
    tensors, whatever their dtypes: the one that leaves and the one that arrives.

    Args:
        sections: lists of tensors, each of which can be mixed at a moment of its own.
        wire_dtype: what tensors of a wider dtype are rounded to.
    """

    def __init__(self, sections: Sequence[Sequence[Tensor]], wire_dtype: torch.dtype | None = None) -> None:
        entries = [
            (_Kind(section, _narrower(t.dtype, wire_dtype), t.dtype, t.device), i, t)
            for section, tensors in enumerate(sections)
            for i, t in enumerate(tensors)
        ]
        entries.sort(key=lambda entry: -entry[0].wire.itemsize)  # so that all are aligned
        size = sum(t[0].numel() * kind.wire.itemsize for kind, _, t in entries)
        widest, first = entries[0][0].wire.itemsize, entries[0][2]
        self.block = first.new_zeros(len(first), max(1, math.ceil(size / widest)) * widest, dtype=torch.uint8)
        self._batches: list[_Batch] = []
        self._slots: dict[_Kind, dict[int, Tensor]] = {}
        self._runs: dict[torch.dtype, tuple[slice, torch.dtype]] = {}  # its bytes, and the dtype to sum it in
        end = 0
        for kind, i, tensor in entries:
            start = end
            for span, width in _pieces(tensor):
                self._add_piece(kind, end, (i, span), width)
                end += width * kind.wire.itemsize
            if end > start:
                self._slots.setdefault(kind, {})[i] = (
                    self.block[:, start:end].view(kind.wire).view(tensor.shape)
                )
                run, wide = self._runs.get(kind.wire, (slice(start, end), torch.float32))
                self._runs[kind.wire] = slice(run.start, end), torch.promote_types(wide, kind.dtype)

    def pack(self, sections: Sequence[Sequence[Tensor]]) -> None:
        for kind, slots in self._slots.items():
            torch._foreach_copy_(list(slots.values()), [sections[kind.section][i] for i in slots])

    def add_pull(self, exchange: Exchange, tensors: Sequence[Tensor], section: int) -> None:
        """Wait for `exchange`, and add (M - I) times what was packed to the tensors of one section.

        A node subtracts its own value as it was sent, so rounding on the wire does not move the mean.
        """
        for batch in self._batches:
            if batch.kind.section == section:
                targets = [
                    tensors[i] if span is None else _columns(tensors[i])[:, span] for i, span in batch.pieces
                ]
                self._mix(exchange, batch, targets)

    def _mix(self, exchange: Exchange, batch: _Batch, targets: list[Tensor]) -> None:
        _, wire, dtype, device = batch.kind
        run, wide = self._runs[wire]
        first = (batch.start - run.start) // wire.itemsize
        own, others = (rows[:, first : first + batch.width] for rows in exchange.rows(run, wire, wide))
        pull, share = exchange.links.pull(own, others, torch.promote_types(dtype, torch.float32))
        if pull is None:
            return
        if not pull.is_cpu and pull.dtype != dtype:  # only lists of one dtype are added in one launch
            pull, share = pull.mul_(share).to(dtype), 1.0
        parts = pull.to(device).split(batch.widths, dim=1)
        shaped = [part.view(target.shape) for part, target in zip(parts, targets, strict=True)]
        torch._foreach_add_(targets, shaped, alpha=share)

    def _add_piece(self, kind: _Kind, start: int, piece: tuple[int, slice | None], width: int) -> None:
        last = self._batches[-1] if self._batches else None
        if last is None or last.kind != kind or last.width + width > _limit(kind.device):
            self._batches.append(last := _Batch(kind, start))
        last.pieces.append(piece)
        last.widths.append(width)
        last.width += width


def _narrower(dtype: torch.dtype, wire: torch.dtype | None) -> torch.dtype:
    return wire if wire and wire.itemsize < dtype.itemsize else dtype


def _limit(device: torch.device) -> int:
    return CPU_COLUMNS if device.type == "cpu" else DEVICE_COLUMNS


def _pieces(tensor: Tensor) -> list[tuple[slice | None, int]]:
    """Spans of axis 1 that are no wider than a batch, each with its number of columns."""
    width, limit = tensor[0].numel(), _limit(tensor.device)
    if width <= limit:
        return [(None, width)] if width else []
    length = _columns(tensor).shape[1]
    each = width // length
    step = max(1, limit // each)
    return [
        (slice(start, start + step), min(step, length - start) * each) for start in range(0, length, step)
    ]


def _columns(tensor: Tensor) -> Tensor:
    """A view without leading axes of length 1, along which it could not be cut."""
    return tensor.squeeze(tuple(range(1, tensor.ndim)))
