"""How fast a schedule mixes: the numbers from which methods derive their parameters."""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import sparse

from torchdec.common.checks import count, rounded
from torchdec.topology import eigen
from torchdec.topology.graph import components
from torchdec.topology.schedule import SAMPLED_ROUNDS, Schedule
from torchdec.topology.weights import Weights, laplacian


class Spectrum:
    """Each value is computed when first read.

    On a changing graph the values describe the worst window of rounds; on a random one, the expected
    contraction. `window` and `gap` override what would be computed.
    """

    def __init__(self, schedule: Schedule, *, window: int | None = None, gap: float | None = None) -> None:
        if gap is not None and not 0 < gap <= 1:
            raise ValueError(f"gap must be above 0 and at most 1, got {gap}")
        self._schedule = schedule
        self._window = None if window is None else count("window", window)
        self._gap = gap
        self._exact = schedule.server or schedule.nodes == 1
        self._static = schedule.period == 1

    @cached_property
    def lambda_max(self) -> float:
        """The largest eigenvalue of the Laplacian W, in any round."""
        if not self._schedule.symmetric:
            raise ValueError("the Laplacian's spectrum needs an undirected graph; a directed one has a gap")
        if self._exact:
            return 1.0
        return rounded(max(eigen.largest(weights.laplacian) for weights in self._schedule.planned))

    @cached_property
    def lambda_min(self) -> float:
        """The smallest positive eigenvalue of W; on a changing graph, its equivalent per round."""
        top = self.lambda_max
        if self._exact:
            return top
        if self._static:
            return rounded(eigen.smallest_positive(self._schedule.planned[0].laplacian))
        if self._gap is not None:
            return top * self._gap
        identity = sparse.eye_array(self._schedule.nodes)
        return rounded(top * self._window_gap(lambda weights: identity - weights.laplacian / top))

    @cached_property
    def chi(self) -> float:
        """The condition number lambda_max / lambda_min."""
        return max(1.0, rounded(self.lambda_max / self.lambda_min))

    @cached_property
    def gap(self) -> float:
        """The share of disagreement that one round of mixing removes, at least."""
        schedule = self._schedule
        if self._gap is not None or self._exact:
            return self._gap or 1.0
        if schedule.symmetric and self._static:
            pull = laplacian(schedule.planned[0].shares)
            return rounded(min(eigen.smallest_positive(pull), 1 + self.mixing_min))
        if schedule.symmetric:
            return rounded(self._window_gap(lambda weights: weights.mixing))
        # A directed round can stretch disagreement for a while, so norms say nothing: use eigenvalues.
        radius = float(np.abs(self.eigenvalues).max())
        rounds = len(self._cycle)
        return rounded(1 - radius ** (1 / rounds)) if radius > 1e-12 else 1 / rounds

    @cached_property
    def window(self) -> int:
        """The fewest rounds that always connect the graph when taken together."""
        schedule = self._schedule
        if self._window is not None or self._exact or self._static:
            return self._window or 1
        self._refuse_opaque()
        if len(schedule.graphs) == SAMPLED_ROUNDS and schedule.random:
            return 1
        adjacencies = [graph.adjacency for graph in schedule.graphs] * 2
        period, window = len(schedule.graphs), 1
        for start in range(period):
            while len(components(sum(adjacencies[start : start + window]))) > 1:
                window += 1
        return window

    @cached_property
    def mixing_min(self) -> float:
        """The most negative eigenvalue of any round's symmetric mixing matrix, or 0."""
        if self._exact or not self._schedule.symmetric:
            return 0.0
        top = max(eigen.largest(laplacian(weights.shares)) for weights in self._schedule.planned)
        return min(0.0, round(1 - top, 12))

    @cached_property
    def eigenvalues(self) -> np.ndarray:
        """Of the product of one period's mixing matrices, with 0 in place of the eigenvalue 1."""
        return np.zeros(1) if self._exact else eigen.transient([weights.mixing for weights in self._cycle])

    @cached_property
    def least_mass(self) -> float:
        """The smallest push-sum weight once the weights have settled. Their mean is 1."""
        if self._schedule.balanced:
            return 1.0
        mass, least = np.ones(self._schedule.nodes), 1.0
        settling = min(math.ceil(20 / self.gap), 200_000)
        for clock in range(settling + (self._schedule.period or SAMPLED_ROUNDS)):
            mass = self._schedule.at(clock).mixing @ mass
            least = min(least, mass.min()) if clock >= settling else least
        return rounded(least)

    def __repr__(self) -> str:
        if self._schedule.opaque and self._gap is None:
            return "Spectrum(unknown: pass window= and gap=)"
        names = ("lambda_max", "lambda_min", "chi", "gap") if self._schedule.symmetric else ("gap",)
        return f"Spectrum({', '.join(f'{name}={getattr(self, name):.6g}' for name in names)})"

    @cached_property
    def _cycle(self) -> list[Weights]:
        """One period; of a random schedule, few enough rounds that their product keeps its digits."""
        self._refuse_opaque()
        return [self._schedule.at(clock) for clock in range(self._schedule.period or 24)]

    def _window_gap(self, matrix_of: Callable[[Weights], sparse.csr_array]) -> float:
        self._refuse_opaque()
        starts = self._schedule.period or SAMPLED_ROUNDS
        matrices = [matrix_of(self._schedule.at(clock)) for clock in range(starts + self.window - 1)]
        windows = [matrices[start : start + self.window] for start in range(starts)]
        if self._schedule.random:
            left = eigen.contraction(windows)
        else:
            left = max(eigen.contraction([window]) for window in windows)
        if left > 1 - 1e-14:
            raise ValueError(f"{self.window} rounds in a row do not bring the nodes closer: raise window=")
        return (1 - left) / self.window

    def _refuse_opaque(self) -> None:
        if self._schedule.opaque:
            raise ValueError(
                "how fast a function of the round mixes cannot be computed: pass window= and gap= to "
                "Network, or the graphs as a list"
            )
