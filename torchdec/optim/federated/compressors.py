"""Rows of numbers as short messages of bytes, and back. A message's length depends on the width alone."""

import math
from abc import ABC, abstractmethod

import torch
from torch import Tensor

from torchdec.common.checks import one_of
from torchdec.network.draws import Draws

FEW_ENTRIES = 512  # up to here, a device gets the CPU's random numbers, and so the same iterates


class Compressor(ABC):
    """Keeps on average at least the share `omega` of a row: E|C(x) - x|² <= (1 - omega) |x|²."""

    omega = 1.0

    def __init__(self, width: int, draws: Draws) -> None:
        self.width, self._draws = width, draws

    @abstractmethod
    def encode(self, x: Tensor, step: int, rows: Tensor | None = None) -> Tensor:
        """A uint8 message for each row of `x`, which are the local nodes' `rows` (default: all)."""

    @abstractmethod
    def decode(self, messages: Tensor, step: int, dtype: torch.dtype) -> Tensor:
        """The rows that the messages of this step stand for."""


class Whole(Compressor):
    """Every entry, as float32."""

    def encode(self, x: Tensor, step: int, rows: Tensor | None = None) -> Tensor:
        return _bytes(x.float())

    def decode(self, messages: Tensor, step: int, dtype: torch.dtype) -> Tensor:
        return _read(messages, torch.float32).to(dtype)


class _Sparsifier(Compressor):
    def __init__(self, width: int, draws: Draws, kept: int) -> None:
        super().__init__(width, draws)
        self.kept, self.omega = kept, kept / width

    def _spread(self, values: Tensor, columns: Tensor, dtype: torch.dtype) -> Tensor:
        dense = values.new_zeros(len(values), self.width, dtype=dtype)
        return dense.scatter_(1, columns.long().expand(values.shape), values.to(dtype))


class TopK(_Sparsifier):
    """The largest entries: a float32 and an int32 for each."""

    def encode(self, x: Tensor, step: int, rows: Tensor | None = None) -> Tensor:
        x = x.float()
        columns = x.abs().topk(self.kept, sorted=False).indices
        return torch.cat([_bytes(x.gather(1, columns)), _bytes(columns.int())], 1)

    def decode(self, messages: Tensor, step: int, dtype: torch.dtype) -> Tensor:
        values, columns = messages.chunk(2, 1)
        return self._spread(_read(values, torch.float32), _read(columns, torch.int32), dtype)


class RandomK(_Sparsifier):
    """Random entries as float32. All nodes draw the same places, which therefore need not be sent."""

    def encode(self, x: Tensor, step: int, rows: Tensor | None = None) -> Tensor:
        return _bytes(x[:, self._columns(step, x.device)].float())

    def decode(self, messages: Tensor, step: int, dtype: torch.dtype) -> Tensor:
        return self._spread(_read(messages, torch.float32), self._columns(step, messages.device), dtype)

    @property
    def steady(self) -> float:
        """The best share a of a correction to repeat in each step until its entry is sent again.

        That takes a geometric time T with the mean 1/omega. E (1 - a T)² is above 1 from twice this share on.
        """
        return self.omega / (2 - self.omega)

    def _columns(self, step: int, device: torch.device) -> Tensor:
        return torch.as_tensor(
            self._draws.shared(step).choice(self.width, self.kept, replace=False), device=device
        )


class Sign(Compressor):
    """A bit for each entry, and their mean size as float32."""

    omega = 0.25  # typical, not guaranteed: 2/π for Gaussian entries, but 1/width for a single spike

    def encode(self, x: Tensor, step: int, rows: Tensor | None = None) -> Tensor:
        return torch.cat([_bytes(x.abs().mean(1, keepdim=True).float()), pack_bits((x > 0).byte(), 1)], 1)

    def decode(self, messages: Tensor, step: int, dtype: torch.dtype) -> Tensor:
        signs = unpack_bits(messages[:, 4:], 1, self.width).to(dtype).mul_(2).sub_(1)
        return signs.mul_(_read(messages[:, :4], torch.float32))


class Quantize(Compressor):
    """The norm as float32, and each entry rounded at random to a multiple of norm/levels (QSGD).

    Rounding adds variance, so the result is shrunk by `omega`: unshrunk, few levels diverge.
    """

    def __init__(self, width: int, draws: Draws, levels: int) -> None:
        super().__init__(width, draws)
        self.levels, self._bits = levels, (2 * levels).bit_length()
        self.omega = 1 / (1 + min(width / levels**2, math.sqrt(width) / levels))

    def encode(self, x: Tensor, step: int, rows: Tensor | None = None) -> Tensor:
        norms = torch.linalg.vector_norm(x, dim=1, keepdim=True).float()
        few = x.is_cpu or self.width <= FEW_ENTRIES
        noise = self._draws.uniform(step, self.width, rows=rows).to(x) if few else self._noise(x, step, rows)
        shares = (x / norms).nan_to_num_(0, 0, 0)  # a NaN still reaches the receiver, in the norm
        codes = shares.mul_(self.levels).add_(noise).floor_().clamp_(-self.levels, self.levels)
        return torch.cat([_bytes(norms), pack_bits(codes.add_(self.levels).byte(), self._bits)], 1)

    def decode(self, messages: Tensor, step: int, dtype: torch.dtype) -> Tensor:
        codes = unpack_bits(messages[:, 4:], self._bits, self.width).to(dtype).sub_(self.levels)
        return codes.mul_(_read(messages[:, :4], torch.float32).to(dtype) * (self.omega / self.levels))

    def _noise(self, x: Tensor, step: int, rows: Tensor | None) -> Tensor:
        """Uniform on the device, as a hash of each entry's place and a key that only step and node decide."""
        keys = (self._draws.uniform(step, 1, rows=rows) * 2**53).long().to(x.device)
        bits = keys + torch.arange(self.width, device=x.device)
        for factor in (0x2545F4914F6CDD1D, 0x1E3779B97F4A7C15):  # odd, so that products wrap around evenly
            bits.mul_(factor).bitwise_xor_(bits >> 32)
        return bits.bitwise_and_(2**24 - 1).to(x.dtype).div_(2**24)


def check_real(dtype: torch.dtype) -> None:
    if dtype.is_complex:
        raise ValueError(
            "a compressor sends real numbers: keep the parameter as torch.view_as_real gives it, and call "
            "torch.view_as_complex in forward"
        )


def build_compressor(name: str, width: int, draws: Draws) -> Compressor:
    """From "top-k:K", "random-k:K" (a count, or a share such as 5%), "quantize:LEVELS", "sign" or "none"."""
    if not isinstance(name, str):
        raise TypeError(f"compressor is a name, such as 'top-k:8' or 'sign', got {name!r}")
    kind, _, amount = (part.strip() for part in name.lower().partition(":"))
    one_of("compressor", kind, ("top-k", "random-k", "quantize", "sign", "none"))
    if kind in ("sign", "none"):
        if amount:
            raise ValueError(f"the compressor {kind!r} takes no number: leave out ':{amount}'")
        return Sign(width, draws) if kind == "sign" else Whole(width, draws)
    if kind == "quantize":
        if not (amount.isdecimal() and 1 <= int(amount) <= 127):
            raise ValueError(f"quantize needs from 1 to 127 levels, as in 'quantize:7', got {name!r}")
        return Quantize(width, draws, int(amount))
    try:
        kept = math.ceil(round(float(amount[:-1]) * width / 100, 9)) if amount.endswith("%") else int(amount)
    except (ValueError, OverflowError):
        kept = 0
    if not 1 <= kept <= width:
        raise ValueError(
            f"{kind} needs how many of the {width} entries to keep, as in '{kind}:{max(1, width // 8)}' or "
            f"'{kind}:5%', got {name!r}"
        )
    return (TopK if kind == "top-k" else RandomK)(width, draws, kept)


def pack_bits(codes: Tensor, bits: int) -> Tensor:
    """The low `bits` bits of each uint8 code, back to back, with each row padded to whole bytes."""
    size = math.ceil(codes.shape[1] * bits / 8)
    return _regroup(codes, bits, 8)[:, :size]


def unpack_bits(packed: Tensor, bits: int, width: int) -> Tensor:
    return _regroup(packed, 8, bits)[:, :width]


def _regroup(digits: Tensor, old: int, new: int) -> Tensor:
    """Rows of `old`-bit digits as `new`-bit digits, by way of words that hold a whole number of both."""
    word = math.lcm(old, new)
    dtype = torch.uint8 if word == 8 else torch.int64
    inner, outer = (torch.arange(0, word, size, dtype=dtype, device=digits.device) for size in (old, new))
    padded = torch.nn.functional.pad(digits, (0, -digits.shape[1] % len(inner))).to(dtype)
    words = (padded.unflatten(1, (-1, len(inner))) << inner).sum(2, keepdim=True, dtype=dtype)
    return ((words >> outer) & (2**new - 1)).flatten(1).byte()


def _bytes(values: Tensor) -> Tensor:
    return values.clone(memory_format=torch.contiguous_format).view(torch.uint8)


def _read(raw: Tensor, dtype: torch.dtype) -> Tensor:
    # A copy, since a part of a message may start at an address that the dtype cannot be read from.
    return raw.flatten().clone().view(dtype).view(len(raw), raw.shape[1] // dtype.itemsize)
