"""A message of one byte for each entry, and a bfloat16 scale for each group of 64."""

import functools
import math
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from torchdec.network import columns
from torchdec.network.exchange import Exchange
from torchdec.network.message import add_columns, columns_at_a_time

GROUP, LEVELS = 64, 127
GROUP_BYTES = GROUP + 2


class Int8Message:
    """As `Message`. A group is consecutive entries of a section, whichever tensors they belong to."""

    def __init__(self, sections: Sequence[Sequence[Tensor]]) -> None:
        self._widths, first = [columns.width(tensors) for tensors in sections], sections[0][0]
        self._groups = [math.ceil(width / GROUP) for width in self._widths]
        self.block = first.new_zeros(len(first), max(1, sum(self._groups)) * GROUP_BYTES, dtype=torch.uint8)

    def pack(self, sections: Sequence[Sequence[Tensor]]) -> None:
        for section, tensors in enumerate(sections):
            for pieces, span in self._batches(tensors, section):
                rows = [piece.to(self.block.device).reshape(len(piece), -1) for piece in pieces]
                padding = rows[0].new_zeros(len(self.block), -columns.width(pieces) % GROUP)
                _encode(torch.cat([*rows, padding], 1).to(_wide(pieces)), self.block[:, span])

    def add_pull(self, exchange: Exchange, tensors: Sequence[Tensor], section: int) -> None:
        for pieces, span in self._batches(tensors, section):
            wide, links, width = _wide(pieces), exchange.links, columns.width(pieces)
            own, halo = (_decode(raw[:, span], wide)[:, :width] for raw in (self.block, exchange.halos()[0]))
            add_columns(pieces, *links.pull(own, links.others(own, halo, wide), wide))

    def _batches(self, tensors: Sequence[Tensor], section: int) -> Iterator[tuple[list[Tensor], slice]]:
        """Views of as many columns as are mixed at a time, and their bytes in the block."""
        width, step = self._widths[section], columns_at_a_time(self.block.device)
        for start in range(0, width, step):
            first = sum(self._groups[:section]) + start // GROUP
            last = first + math.ceil(min(step, width - start) / GROUP)
            pieces = columns.Span(tensors, start, start + step).of(tensors)
            yield pieces, slice(first * GROUP_BYTES, last * GROUP_BYTES)


def _encode(rows: Tensor, raw: Tensor) -> None:
    """A group that holds a NaN or an infinity gets it as its scale, and so arrives as NaNs."""
    groups, (codes, scales) = rows.unflatten(1, (-1, GROUP)), _fields(raw)
    scales.copy_(groups.abs().amax(2, keepdim=True).div_(LEVELS).clamp_(min=torch.finfo(torch.bfloat16).tiny))
    codes.copy_(groups.div_(scales.to(rows.dtype)).round_().clamp_(-LEVELS, LEVELS))


def _decode(raw: Tensor, dtype: torch.dtype) -> Tensor:
    codes, scales = _fields(raw)
    return codes.to(dtype).mul_(scales.to(dtype)).flatten(1)


def _fields(raw: Tensor) -> tuple[Tensor, Tensor]:
    groups = raw.unflatten(1, (raw.shape[1] // GROUP_BYTES, GROUP_BYTES))
    return groups[..., :GROUP].view(torch.int8), groups[..., GROUP:].view(torch.bfloat16)


def _wide(tensors: Sequence[Tensor]) -> torch.dtype:
    return functools.reduce(torch.promote_types, {tensor.dtype for tensor in tensors}, torch.float32)
