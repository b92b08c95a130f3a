"""Batch policies: functions from the step, counted from 0, to the rows that each node draws.

They keep no state, so a resumed run needs only its step. Whoever draws the rows replaces a batch that
is no smaller than a node's shard by that whole shard.

In the rules for a target accuracy, `epsilon` is the excess loss f - f* to reach, and `variance` is σ²: the
variance of one row's gradient, as a mean over the `nodes`.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

from torchdec.common.checks import count, positive

BatchPolicy = Callable[[int], int]

LARGEST = 2**53  # more rows than any shard has, and still a valid int64


def whole_rows(size: float) -> int:
    """`size` rounded up, from 1 to LARGEST. A rounding error above a whole number adds no row."""
    return max(1, math.ceil(min(size, LARGEST) - 1e-9))


@dataclass(frozen=True)
class ConstantBatch:
    """The same number of rows at every step.

    Args:
        size: the rows that each node draws.
    """

    size: int

    def __post_init__(self) -> None:
        count("size", self.size)

    def __call__(self, step: int) -> int:
        return self.size

    @classmethod
    def for_accuracy(
        cls, epsilon: float, *, variance: float, nodes: int, smoothness: float, strong_convexity: float
    ) -> Self:
        """The rule of `ConsensusAGD`: σ²/(m ε sqrt(Lμ)) rows.

        Args:
            epsilon: ε, how far above its minimum the loss may end.
            variance: σ², the variance of one row's gradient, as from `estimate_variance`.
            nodes: m, the number of nodes.
            smoothness, strong_convexity: L and μ, the largest and the smallest curvature of the losses.
        """
        scale = math.sqrt(positive("smoothness", smoothness) * positive("strong_convexity", strong_convexity))
        return cls(whole_rows(_noise(epsilon, variance, nodes) / scale))


@dataclass(frozen=True)
class LinearBatch:
    """`size` + `growth` · step rows.

    Args:
        size: the rows that each node draws at step 0.
        growth: the rows that each step adds.

    Examples:
        >>> [td.oracles.LinearBatch(size=8, growth=2)(step) for step in range(3)]
        [8, 10, 12]
    """

    size: float = 1
    growth: float = 1.0

    def __post_init__(self) -> None:
        positive("size", self.size, zero=True)
        positive("growth", self.growth, zero=True)

    def __call__(self, step: int) -> int:
        return whole_rows(self.size + self.growth * step)

    @classmethod
    def for_accuracy(cls, epsilon: float, *, variance: float, nodes: int, smoothness: float) -> Self:
        """The rule of `PenaltySTM` without restarts (the survey's SSTP_IPS): σ² (step + 2)/(2 L m ε) rows.

        Args:
            epsilon: ε, how far above its minimum the loss may end.
            variance: σ², the variance of one row's gradient, as from `estimate_variance`.
            nodes: m, the number of nodes.
            smoothness: L, the largest curvature of any node's loss.
        """
        growth = _noise(epsilon, variance, nodes) / (2 * positive("smoothness", smoothness))
        return cls(2 * growth, growth)


@dataclass(frozen=True)
class GeometricBatch:
    """`size` · `ratio` ^ step rows. A method keeps its linear rate if the ratio matches that rate.

    Args:
        size: the rows that each node draws at step 0.
        ratio: the factor, at least 1, by which the batch grows in each step.
    """

    size: float = 1
    ratio: float = 1.01

    def __post_init__(self) -> None:
        positive("size", self.size)
        if positive("ratio", self.ratio) < 1:
            raise ValueError(f"ratio must be at least 1, or the batches would shrink; got {self.ratio}")

    def __call__(self, step: int) -> int:
        overflows = math.log(self.size) + step * math.log(self.ratio) > math.log(LARGEST)
        return LARGEST if overflows else whole_rows(self.size * self.ratio**step)


def _noise(epsilon: float, variance: float, nodes: int) -> float:
    return positive("variance", variance, zero=True) / (count("nodes", nodes) * positive("epsilon", epsilon))
