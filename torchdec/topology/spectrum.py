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
    contraction. A directed graph that loses links has the values of its planned rounds, but for a gap that
    shrinks with the share of links that are lost. `window` and `gap` override what would be computed.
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
        planned = 1 - radius ** (1 / len(self._cycle)) if radius > 1e-12 else self._vanishing_gap()
        return rounded(planned * (1 - schedule.drop) * (1 - schedule.idle) ** 2)

    @cached_property
    def burst(self) -> tuple[int, float]:
        """A number of planned rounds, and the share of disagreement that so many in a row leave at most.

        On a directed graph the gap holds in the long run only, while this holds from every round on.
        """
        if self._gap is not None or self._exact:
            return self.window, max(0.0, 1 - self.gap * self.window)
        matrices = [weights.mixing for weights in self._cycle]

        def left_by(rounds: int) -> float:
            repeated = matrices * (2 + rounds // len(matrices))
            windows = (repeated[start : start + rounds] for start in range(len(matrices)))
            return round(max(eigen.contraction([window]) for window in windows), 12)

        rounds, left = self.window, left_by(self.window)
        # Weights that only pass some values on leave nearly all at first.
        while left and ((longer := left_by(2 * rounds)) < left**2.2 or left >= 1):
            rounds, left = 2 * rounds, longer
        return rounds, left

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
        """The most negative eigenvalue of any round's mixing matrix, or 0. If directed, a bound on it."""
        if self._exact:
            return 0.0
        if not self._schedule.symmetric:
            # Gershgorin: every eigenvalue lies in the disc that reaches from here to 1.
            kept = min(weights.mixing.diagonal().min() for weights in self._schedule.planned)
            return min(0.0, round(2 * float(kept) - 1, 12))
        top = max(eigen.largest(laplacian(weights.shares)) for weights in self._schedule.planned)
        return min(0.0, round(1 - top, 12))

    @cached_property
    def eigenvalues(self) -> np.ndarray:
        """Of the product of one period's mixing matrices, with 0 in place of the eigenvalue 1.

        A large graph whose `gap` was given is spared the search, and taken for a one-way ring with that gap.
        """
        if self._exact:
            return np.zeros(1)
        if self._gap is not None and self._schedule.nodes > 2 * eigen.DENSE_NODES:
            radius = 1 - self._gap
            return np.array([radius * np.exp(1j * math.acos(radius))]) ** len(self._cycle)
        return eigen.transient([weights.mixing for weights in self._cycle])

    @cached_property
    def least_mass(self) -> float:
        """The smallest push-sum weight once the weights have settled. Their mean is 1.

        Lost links are left out: with them, a weight now and then falls below any bound.
        """
        schedule = self._schedule
        if all(weights.balanced for weights in schedule.planned):
            return 1.0
        mass, least = np.ones(schedule.nodes), 1.0
        # A small weight needs longer to settle, and lies at most a path through all nodes from the large.
        settling = min(math.ceil(20 / self.gap) + 4 * schedule.nodes, 200_000)
        for clock in range(settling + len(schedule.planned)):
            mass = schedule.planned_at(clock).mixing @ mass
            least = min(least, mass.min()) if clock >= settling else least
        return rounded(least)

    def __repr__(self) -> str:
        if self._schedule.opaque and self._gap is None:
            return "Spectrum(unknown: pass window= and gap=)"
        names = ("lambda_max", "lambda_min", "chi", "gap") if self._schedule.symmetric else ("gap",)
        return f"Spectrum({', '.join(f'{name}={getattr(self, name):.6g}' for name in names)})"

    @cached_property
    def _cycle(self) -> list[Weights]:
        """One period, before any link fails."""
        self._refuse_opaque()
        return self._schedule.planned

    def _vanishing_gap(self) -> float:
        """Where a period leaves nothing but rounding, follow one disagreement to see how soon it goes."""
        sizes = eigen.decay([weights.mixing for weights in self._cycle], until=1e-12)
        rounds = len(sizes) - 1
        averages_exactly = sizes[-2] > 1e-6
        return 1 / rounds if averages_exactly else 1 - sizes[-2] ** (1 / (rounds - 1))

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
