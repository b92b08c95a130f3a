"""Many tensors mixed in place, through one buffer that is reused from round to round."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import compress
from typing import Any, NamedTuple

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

    def of(self, tensors: Sequence[Tensor]) -> list[Tensor]:
        return [tensors[i] if span is None else _columns(tensors[i])[:, span] for i, span in self.pieces]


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
        self._runs: dict[torch.dtype, tuple[slice, torch.dtype]] = {}  # its bytes, and the dtype to sum it in
        end = 0
        for kind, i, tensor in entries:
            for span, width in _pieces(tensor):
                self._add_piece(kind, end, (i, span), width)
                run, wide = self._runs.get(kind.wire, (slice(end, end), torch.float32))
                end += width * kind.wire.itemsize
                self._runs[kind.wire] = slice(run.start, end), torch.promote_types(wide, kind.dtype)

    def pack(self, sections: Sequence[Sequence[Tensor]]) -> None:
        for batch in self._batches:
            sources, wire = batch.of(sections[batch.kind.section]), batch.kind.wire
            slot = self.block[:, batch.start : batch.start + batch.width * wire.itemsize].view(wire)
            if len(sources) == 1:  # a part of a large tensor, as most batches on a CPU are
                slot.view(sources[0].shape).copy_(sources[0])
            elif slot.is_cpu or len(slot) == 1:
                _foreach(torch._foreach_copy_, _shaped(slot.split(batch.widths, 1), sources), sources)
            else:  # the slots of several rows have gaps, and a GPU would fill them one by one
                slot.copy_(torch.cat([source.reshape(len(slot), -1) for source in sources], 1))

    def add_pull(self, exchange: Exchange, tensors: Sequence[Tensor], section: int) -> None:
        """Wait for `exchange`, and add (M - I) times what was packed to the tensors of one section.

        A node subtracts its own value as it was sent, so rounding on the wire does not move the mean.
        """
        for batch in self._batches:
            if batch.kind.section == section:
                self._mix(exchange, batch, batch.of(tensors))

    def _mix(self, exchange: Exchange, batch: _Batch, targets: list[Tensor]) -> None:
        _, wire, dtype, _ = batch.kind
        run, wide = self._runs[wire]
        first = (batch.start - run.start) // wire.itemsize
        own, others = (rows[:, first : first + batch.width] for rows in exchange.rows(run, wire, wide))
        add_columns(targets, *exchange.links.pull(own, others, torch.promote_types(dtype, torch.float32)))

    def _add_piece(self, kind: _Kind, start: int, piece: tuple[int, slice | None], width: int) -> None:
        last = self._batches[-1] if self._batches else None
        if last is None or last.kind != kind or last.width + width > columns_at_a_time(kind.device):
            self._batches.append(last := _Batch(kind, start))
        last.pieces.append(piece)
        last.widths.append(width)
        last.width += width


def add_columns(targets: list[Tensor], pull: Tensor | None, share: float) -> None:
    """Add `share` times a matrix, which may be overwritten, to the tensors whose columns it has."""
    if pull is None:
        return
    if len(targets) == 1:
        targets[0].add_(pull.view(targets[0].shape).to(targets[0].device), alpha=share)
        return
    if not pull.is_cpu and {t.dtype for t in targets} == {targets[0].dtype} != {pull.dtype}:
        pull, share = pull.mul_(share).to(targets[0].dtype), 1.0  # one launch takes only lists of one dtype
    widths = [target.numel() // len(pull) for target in targets]
    if len({target.device for target in targets}) == 1:
        pull = pull.to(targets[0].device)
    if pull.is_cpu or len(pull) == 1:
        parts = list(pull.split(widths, 1))
    else:
        parts = [pull.new_empty(len(pull), width) for width in widths]
        torch.split_with_sizes_copy(pull, widths, 1, out=parts)
    parts = [part.to(target.device) for part, target in zip(parts, targets, strict=True)]
    _foreach(torch._foreach_add_, targets, _shaped(parts, targets), alpha=share)


def _shaped(blocks: Sequence[Tensor], likes: Sequence[Tensor]) -> list[Tensor]:
    return [block.view(like.shape) for block, like in zip(blocks, likes, strict=True)]


def fusable(*lists: Sequence[Any]) -> Iterator[list[list[Any]]]:
    """The lists' entries in two groups, by whether those of the first two lists are contiguous.

    One pair with gaps, or in channels_last, would make a GPU take all pairs of a foreach one by one.
    """
    plain = [a.is_contiguous() and b.is_contiguous() for a, b in zip(*lists[:2], strict=True)]
    for chosen in (plain, [not each for each in plain]):
        if any(chosen):
            yield [list(compress(entries, chosen)) for entries in lists]


def _foreach(operation: Any, targets: list[Tensor], sources: list[Tensor], **options: float) -> None:
    for group in fusable(targets, sources):
        operation(*group, **options)


def _narrower(dtype: torch.dtype, wire: torch.dtype | None) -> torch.dtype:
    return wire if wire and wire.itemsize < dtype.itemsize else dtype


def columns_at_a_time(device: torch.device) -> int:
    return CPU_COLUMNS if device.type == "cpu" else DEVICE_COLUMNS


def _pieces(tensor: Tensor) -> list[tuple[slice | None, int]]:
    """Spans of axis 1 that are no wider than a batch, each with its number of columns."""
    width, limit = tensor[0].numel(), columns_at_a_time(tensor.device)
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
