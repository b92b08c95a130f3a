"""Regression is trained about the data's centre, where the intercept is 0 and a penalty cannot shrink it."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse
from torch import Tensor

from torchdec.data.preprocessing.census import deviation
from torchdec.data.shards import Shards

_NARROW = 500  # features, whose covariance is quick to share
_FLOOR = 0.01  # of the mean variance: a rare category must not be blown up


@dataclass(frozen=True)
class Centring:
    """Training sees the features less `means`, times any `basis`, and (target - shift) / divisor."""

    shift: float = 0.0
    spread: float = 1.0  # the target's mean distance from `shift`
    divisor: float = 1.0
    means: np.ndarray | None = None
    basis: np.ndarray | None = None

    @classmethod
    def apply(cls, shards: Shards, *, linear: bool, robust: bool) -> "Centring":
        """Changes the shards. A `linear` model's have a constant last, and its targets keep their unit."""
        targets, rows, gather = shards.targets, shards.features, shards.net.transport.gather_objects

        def mean(values: Any) -> Any:
            """Of values that are summed node by node, so that no digit depends on the placement."""
            own = by_node @ values
            sums = gather((own.data, own.indices) if sparse.issparse(own) else (own, None))
            if sums[0][1] is None:
                return np.concatenate([part for part, _ in sums]).sum(0) / shards.rows
            entries, columns = map(np.concatenate, zip(*sums, strict=True))
            return np.bincount(columns, entries, values.shape[1]) / shards.rows

        bounds = np.r_[shards.starts.numpy(), len(targets)]
        by_node = sparse.csr_array((np.ones(len(targets)), np.arange(len(targets)), bounds))
        if robust:  # outliers would drag a mean far from the other rows
            medians = np.concatenate(gather([np.median(part) for part in np.split(targets, bounds[1:-1])]))
            shift = float(np.median(np.repeat(medians, shards.sizes)))
        else:
            shift = float(mean(targets))
        with np.errstate(over="ignore"):  # `deviation` refuses what overflows
            spread = float(deviation(shift, np.square(mean(np.abs(targets - shift)))))
        divisor, means = 1.0 if linear else spread, None
        shards.targets = (targets - shift) / divisor
        if linear and any(gather(sparse.issparse(rows))):  # centre only what is mostly filled already
            rows, ones = sparse.csr_array(rows), sparse.csr_array(np.ones((len(targets), 1)))
            means = np.r_[np.where(mean(rows != 0) > 0.5, mean(rows), 0)[:-1], 0]
            shards.features = rows - ones @ sparse.csr_array(means[None])
            shards.features.sort_indices()
        elif linear:
            means = np.r_[mean(rows)[:-1], 0]
            shards.features = rows - means
        return cls(shift, spread, divisor, means)

    def decorrelate(self, shards: Shards) -> "Centring":
        """Changes a linear model's shards, if they are dense and narrow: subgradients crawl along valleys."""
        rows, gather = shards.features, shards.net.transport.gather_objects
        if rows.shape[1] > _NARROW or any(gather(sparse.issparse(rows))):
            return self
        covariance: Any = sum(gather(rows[:, :-1].T @ rows[:, :-1])) / shards.rows
        unit = float(np.float32(covariance.diagonal().mean())) or 1.0
        # Rounded, since the last digits of a sum depend on the placement.
        variances, axes = np.linalg.eigh((covariance / unit).round(7))
        basis = np.eye(rows.shape[1])
        basis[:-1, :-1] = axes / np.sqrt(unit * (variances + _FLOOR)) @ axes.T
        shards.features = rows @ basis
        return replace(self, basis=basis)

    def restore(self, state: dict[str, Tensor]) -> dict[str, Tensor]:
        """The same model for the encoded features as they are, and in the target's unit."""
        if "weight" in state:
            weight = state["weight"].clone()
            weight = weight if self.basis is None else weight @ weight.new_tensor(self.basis.T)
            weight[:, -1] += self.shift - (
                0 if self.means is None else weight @ weight.new_tensor(self.means)
            )
            return {"weight": weight}
        *_, last, bias = state
        # In float32, a large shift would round the predictions.
        head = {
            last: state[last].double() * self.divisor,
            bias: state[bias].double() * self.divisor + self.shift,
        }
        return state | head
