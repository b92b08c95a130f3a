"""Many tensors mixed in place, through one buffer that is reused from round to round."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchdec.network.exchange import Exchange

# Columns mixed at a time. On a CPU the temporaries then stay in the cache; elsewhere launches cost more.
CPU_COLUMNS, DEVICE_COLUMNS = 2**18, 2**23


class Message:
    """The layout of tensors with a node axis in one (k, bytes) block, in logical order.

    The transport neither packs nor unpacks a single block, so a round with one peer needs two copies of the
    tensors, whatever their dtypes: the one that leaves and the one that arrives.

    Args:
        wire_dtype: what tensors of a wider dtype are rounded to.
    """

    def __init__(self, tensors: Sequence[Tensor], wire_dtype: torch.dtype | None = None) -> None:
        dtypes = [wire_dtype if wire_dtype and wire_dtype.itemsize < t.itemsize else t.dtype for t in tensors]
        self._slots: dict[int, tuple[slice, torch.dtype]] = {}
        end = 0
        for i in sorted(range(len(tensors)), key=lambda i: -dtypes[i].itemsize):  # so that all are aligned
            start, end = end, end + tensors[i][0].numel() * dtypes[i].itemsize
            self._slots[i] = slice(start, end), dtypes[i]
        widest = max(dtype.itemsize for dtype in dtypes)
        self.block = tensors[0].new_zeros(
            len(tensors[0]), math.ceil(end / widest) * widest, dtype=torch.uint8
        )

    def pack(self, tensors: Sequence[Tensor]) -> None:
        for i, tensor in enumerate(tensors):
            self._slot(self.block, i).view(tensor.shape).copy_(tensor)

    def add_pull(self, exchange: Exchange, tensors: Sequence[Tensor], first: int = 0) -> None:
        """Wait for `exchange`, and add (M - I) times what was packed to the tensors from position `first` on.

        A node subtracts its own value as it was sent, so rounding on the wire does not move the mean.
        """
        (arrived,) = exchange.halos()
        for i, tensor in enumerate(tensors, first):
            own, halo = self._slot(self.block, i), self._slot(arrived, i)
            whole = tensor.view(len(tensor), -1) if tensor.is_contiguous() or tensor.ndim == 1 else tensor
            columns, start = CPU_COLUMNS if tensor.is_cpu else DEVICE_COLUMNS, 0
            for part in whole.split(max(1, columns // math.prod(whole.shape[2:])), dim=1):
                span = slice(start, start := start + math.prod(part.shape[1:]))
                exchange.links.add_pull(part, own[:, span], halo[:, span])

    def _slot(self, block: Tensor, i: int) -> Tensor:
        span, dtype = self._slots[i]
        return block[:, span].view(dtype)
