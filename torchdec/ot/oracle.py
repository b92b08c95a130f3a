"""The conjugate oracle of the entropic Wasserstein distance (Cuturi and Peyré 2016).

For duals u and a histogram q, S is the softmax over x of u[x] + ln K[x, y], the transport plan is
S[x, y] q[y], and the oracle's value is the plan's row sum p. Tensors are (measures, problems, bins).
"""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from torchdec.ot.kernel import CHUNK, Kernel, trusted

RETRY = 32  # calls after which plain products get another chance


class Plans(ABC):
    """One plan for each histogram, never formed. `duals` are in float64 if float32 was too narrow."""

    duals: Tensor
    p: Tensor
    log_p: Tensor

    @abstractmethod
    def column_means(self, a: Tensor) -> Tensor:
        """For each y, the mean of a[x] under the plan's column: Sᵀa, also where q[y] = 0."""

    @abstractmethod
    def row_means(self, b: Tensor) -> Tensor:
        """For each x, the mean of b[y] under the plan's row."""

    @abstractmethod
    def weighted_sum(self, a: Tensor, b: Tensor) -> Tensor:
        """The matrix of plan[x, y] (a[x] - b[y]) summed over all plans, for a cost matrix."""


class ScaledPlans(Plans):
    """diag(left) K diag(right), by plain products. `exact` says whether underflow has cost no digits."""

    def __init__(self, kernel: Kernel, duals: Tensor, q: Tensor) -> None:
        self.duals, self._kernel = duals, kernel
        shifted = duals - duals.amax(-1, keepdim=True)
        self._left = shifted.exp()
        self._columns = kernel.product(self._left, transposed=True)
        self._right = q / self._columns
        self._rows = kernel.product(self._right)
        spans = self._rows.amin(-1) / self._right.amax(-1).clamp_(min=1)
        least = torch.minimum(self._columns.amin(), spans.amin())
        self.exact = float(least) > trusted(duals.dtype, 4 * max(kernel.rows, kernel.columns))
        self.p, self.log_p = self._left * self._rows, shifted.add_(self._rows.log())

    def column_means(self, a: Tensor) -> Tensor:
        return self._kernel.product(self._left * a, transposed=True).div_(self._columns)

    def row_means(self, b: Tensor) -> Tensor:
        return self._kernel.product(self._right * b).div_(self._rows)

    def weighted_sum(self, a: Tensor, b: Tensor) -> Tensor:
        left, right, a, b = (x.flatten(0, 1) for x in (self._left, self._right, a, b))
        return ((left * a).T @ right - left.T @ (right * b)).mul_(self._kernel.axes[0].entries(left.dtype))


class LogPlans(Plans):
    """The same from logarithms, for any range of float64 duals."""

    def __init__(self, kernel: Kernel, duals: Tensor, q: Tensor) -> None:
        self.duals, self._kernel = duals, kernel
        self._columns = kernel.log_product(duals, transposed=True)
        self._right = q.double().log() - self._columns
        self._rows = kernel.log_product(self._right)
        self.log_p = duals + self._rows
        self.p = self.log_p.exp()

    def column_means(self, a: Tensor) -> Tensor:
        return self._means(a, self.duals, self._columns, transposed=True)

    def row_means(self, b: Tensor) -> Tensor:
        return self._means(b, self._right, self._rows, transposed=False)

    def weighted_sum(self, a: Tensor, b: Tensor) -> Tensor:
        log = self._kernel.axes[0].log
        total, step = torch.zeros_like(log), max(1, CHUNK // log.numel())
        parts = (x.flatten(0, 1).split(step) for x in (self.duals, self._right, a, b))
        for left, right, by_row, by_column in zip(*parts, strict=True):
            plans = (left[:, :, None] + log + right[:, None]).exp_()
            total += plans.mul_(by_row[:, :, None] - by_column[:, None]).sum(0)
        return total

    def _means(self, values: Tensor, scaling: Tensor, sums: Tensor, transposed: bool) -> Tensor:
        least = values.amin(-1, keepdim=True)  # a mean moves with its values, and logarithms need them ≥ 0
        logs = self._kernel.log_product((values - least).log_().add_(scaling), transposed=transposed)
        return logs.sub_(sums).exp_().add_(least)


class EntropicOracle:
    """Takes the fastest form that loses no digits: products in float32, in float64, or logarithms."""

    def __init__(self, kernel: Kernel) -> None:
        self.kernel = kernel
        self._pause = 0

    def __call__(self, duals: Tensor, q: Tensor) -> Plans:
        self._pause -= 1
        if self._pause <= 0:
            for dtype in dict.fromkeys((duals.dtype, torch.float64)):
                plans = ScaledPlans(self.kernel, duals.to(dtype), q)
                if plans.exact:
                    return plans
                del plans  # its arrays would double the peak of memory
            self._pause = RETRY
        return LogPlans(self.kernel, duals.double(), q)

    def sampled(self, duals: Tensor, q: Tensor, uniform: Tensor) -> Tensor:
        """An unbiased estimate of p: the mean of S's columns at bins drawn from q, one per `uniform`."""
        cumulative = q.double().cumsum(-1)
        bins = torch.searchsorted(cumulative, uniform * cumulative[..., -1:], right=True)
        draws = bins.shape[-1]
        if 16 * draws <= sum(axis.shape[1] for axis in self.kernel.axes):  # else products are cheaper
            return (duals[..., None, :] + self.kernel.log_columns(bins)).softmax(-1).mean(-2)
        drawn = torch.zeros_like(q).scatter_add_(-1, bins, q.new_ones(()).expand(bins.shape))
        return self(duals, drawn / draws).p
