"""Products with the kernel K = exp(-cost / reg), one axis at a time."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchdec.common.checks import positive
from torchdec.ot.costs import Grid, axis_points

CHUNK = 2**18  # numbers in a temporary that would otherwise grow with the square of a size
STRIP = 256  # a longer axis of a grid keeps only this many rows of its kernel


def trusted(dtype: torch.dtype, terms: int) -> float:
    """The least sum of `terms` numbers in [0, 1] that keeps its digits though some of them underflow."""
    info = torch.finfo(dtype)
    return terms * info.tiny / info.eps


class Factor:
    """A kernel, stored whole. It acts on the middle one of three axes."""

    def __init__(self, log: Tensor) -> None:
        self.log, self.shape = log, tuple(log.shape)
        self._entries: dict[torch.dtype, Tensor] = {}

    def entries(self, dtype: torch.dtype) -> Tensor:
        if dtype not in self._entries:  # subnormal entries become 0: they would slow every product
            least = torch.finfo(dtype).tiny
            powers = self.log.clamp(min=math.log(least) + 0.1).exp_().to(dtype)
            self._entries[dtype] = torch.threshold_(powers, 2 * least, 0)
        return self._entries[dtype]

    def log_rows(self, rows: Tensor, transposed: bool) -> Tensor:
        return (self.log.T if transposed else self.log)[rows]

    def product(self, x: Tensor, transposed: bool) -> Tensor:
        return _times(self.entries(x.dtype).T if transposed else self.entries(x.dtype), x)

    def log_product(self, x: Tensor, transposed: bool) -> Tensor:
        """A product of shifted exponentials. Only the sums that underflow are redone by log-sum-exp."""
        shift = x.amax(1, keepdim=True)  # -inf on an empty line, which is then its result too
        sums = self.product(_exp_(x - shift.nan_to_num(neginf=0)), transposed)
        lost = (sums < trusted(x.dtype, 1000 * x.shape[1])) & shift.isfinite()
        result = sums.log_().add_(shift)
        if lost.any():
            lines = x.transpose(1, 2).reshape(-1, x.shape[1])
            for places in lost.nonzero().split(max(1, CHUNK // x.shape[1])):
                before, row, after = places.unbind(1)
                terms = lines.index_select(0, before * x.shape[2] + after).add_(
                    self.log_rows(row, transposed)
                )
                top = terms.amax(1, keepdim=True)
                result[before, row, after] = _exp_(terms.sub_(top)).sum(1).log_().add_(top[:, 0])
        return result


class LongAxis(Factor):
    """Entries depend on the distance alone, so every block of rows is a window on one strip of them."""

    def __init__(self, size: int, reg: float, device: torch.device) -> None:
        self._scale = -1 / ((size - 1) ** 2 * reg)
        places = torch.arange(-size, size, dtype=torch.float64, device=device)
        self._places = places[size:]
        super().__init__((self._places[: STRIP // 2, None] - places).square_().mul_(self._scale))
        self.shape = (size, size)

    def log_rows(self, rows: Tensor, transposed: bool) -> Tensor:
        return (rows[..., None] - self._places).square_().mul_(self._scale)

    def product(self, x: Tensor, transposed: bool) -> Tensor:
        strip, size = self.entries(x.dtype), self.shape[0]
        windows = (strip[: size - top, size - top : 2 * size - top] for top in range(0, size, len(strip)))
        return torch.cat([_times(window, x) for window in windows], 1)


class Kernel:
    """K has a row per bin of the barycenter and a column per bin of the histograms.

    It is the Kronecker product of its `axes`. Products act on the last axis of their argument.
    """

    def __init__(self, cost: Grid | Tensor, reg: float, device: torch.device) -> None:
        self.reg = positive("reg", reg)
        if isinstance(cost, Grid):
            self.axes = [self._axis(size, device) for size in cost.shape]
        else:
            matrix = cost.detach().to(device, torch.float64)
            # A column's constant changes no plan, and without it the column's largest entry is 1.
            self.axes = [Factor((matrix.amin(0) - matrix).div_(self.reg))]
        span = -sum(float(axis.log.amin()) for axis in self.axes)
        if not span <= 1e15:
            raise ValueError(f"the costs span {span:.3g} times reg, more than float64 resolves: raise reg")
        self.rows, self.columns = (math.prod(axis.shape[side] for axis in self.axes) for side in (0, 1))

    def product(self, x: Tensor, *, transposed: bool = False) -> Tensor:
        """K x, or Kᵀx."""
        return self._by_axis(lambda axis, lines: axis.product(lines, transposed), x, transposed)

    def log_product(self, x: Tensor, *, transposed: bool = False) -> Tensor:
        """ln(K exp x), or the same with Kᵀ, whatever the range of the float64 `x`."""
        return self._by_axis(lambda axis, lines: axis.log_product(lines, transposed), x, transposed)

    def log_columns(self, bins: Tensor) -> Tensor:
        """The columns `bins` of ln K, along a new last axis."""
        places = torch.unravel_index(bins, [axis.shape[1] for axis in self.axes])
        columns = self.axes[0].log.new_zeros(*bins.shape, 1)
        for axis, place in zip(self.axes, places, strict=True):
            columns = (columns[..., None] + axis.log_rows(place, True)[..., None, :]).flatten(-2)
        return columns

    def summary(self) -> str:
        """A short text that differs between costs, so that ranks can check that they have the same."""
        return ", ".join(
            f"{axis.shape} of mean {-self.reg * float(axis.log.mean()):.4g}" for axis in self.axes
        )

    def _axis(self, size: int, device: torch.device) -> Factor:
        if size > STRIP:
            return LongAxis(size, self.reg, device)
        points = axis_points(size).to(device)
        return Factor((points[:, None] - points).square_().div_(-self.reg))

    def _by_axis(self, apply: Callable[[Factor, Tensor], Tensor], x: Tensor, transposed: bool) -> Tensor:
        *leading, after = x.shape
        for axis in self.axes:
            size = axis.shape[0 if transposed else 1]
            after //= size
            x = apply(axis, x.reshape(-1, size, after))
        return x.reshape(*leading, -1)


def _times(matrix: Tensor, x: Tensor) -> Tensor:
    return (x[:, :, 0] @ matrix.T)[:, :, None] if x.shape[2] == 1 else matrix @ x


def _exp_(x: Tensor) -> Tensor:
    """In place, with 1e-306 for anything smaller: exp is many times slower where it underflows."""
    return x.clamp_(min=-704).exp_()
