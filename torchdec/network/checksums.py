"""Telling whether tensors are equal on all nodes, without sending them."""

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torchdec.network.stacked import held

if TYPE_CHECKING:
    from torchdec.network.network import Network

_BITS = {1: torch.uint8, 2: torch.int16, 4: torch.int32, 8: torch.int64}
_HASHED_AT_ONCE = 2**18


def fingerprints(tensors: Iterable[Tensor]) -> list[int]:
    """A checksum of each tensor's entries, in logical order."""
    sums = [_checksum(held(tensor)) for tensor in tensors]
    return torch.stack([each.to(sums[0].device) for each in sums]).tolist() if sums else []


def same_everywhere(tensors: Sequence[Tensor], net: "Network") -> list[bool]:
    """For tensors with a row per local node, whether all m rows are equal. Every rank must call this."""
    equal = [len(t) == 1 or t.stride(0) == 0 or torch.equal(t[:1].expand_as(t), t) for t in tensors]
    if net.transport.ranks == 1 or not tensors:
        return equal
    own = list(zip(equal, fingerprints(t[0] for t in tensors), strict=True))
    return [
        len(set(each)) == 1 and each[0][0] for each in zip(*net.transport.gather_objects(own), strict=True)
    ]


def _checksum(tensor: Tensor) -> Tensor:
    if type(tensor) is not Tensor or tensor.is_quantized:  # such as torchao's weights
        tensor = tensor.dequantize()
    entries = (torch.view_as_real(tensor.resolve_conj()) if tensor.is_complex() else tensor).to_dense()
    bits, total = (
        entries.flatten().view(_BITS[entries.element_size()]),
        tensor.new_zeros((), dtype=torch.int64),
    )
    size = _HASHED_AT_ONCE if tensor.is_cpu else 64 * _HASHED_AT_ONCE
    # Odd weights that wrap around, so that moving or changing any entries changes the sum.
    weights = torch.arange(min(size, len(bits)), device=bits.device).mul_(0x1E3779B97F4A7C15)
    weights.bitwise_xor_(weights >> 29).bitwise_or_(1)
    for part in bits.split(size):
        wide = part.long() if part.dtype != torch.int64 else part ^ (part >> 32)
        total = total * 31 + (wide * weights[: len(part)]).sum()
    return total
