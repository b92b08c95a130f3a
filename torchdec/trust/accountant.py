"""ε of Gaussian noise on Poisson samples, from the privacy loss distributions of dp-accounting.

Neighbouring data sets differ by one unit, a record or a client, that is added or removed.
"""

import functools
import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

from torchdec.common.checks import count, import_extra, positive

LEAST_NOISE, MOST_NOISE = 0.1, 1e5  # below, ε is in the dozens at best, and is reported as infinite
LEAST_DELTA = 1e-12  # near the tails that the accountant cuts off, and its rounding errors
MOST_POINTS = 20_000  # of one release's distribution


class Releases(NamedTuple):
    """`times` sums of clipped vectors, each over a sample at this `rate`, with `noise` times the clip."""

    rate: float
    noise: float
    times: int


@dataclass(frozen=True)
class Budget:
    """What a user asks for: a noise, or the (ε, δ) to reach after so many releases."""

    clip: float
    noise: float
    limit: int | None = None  # of the releases, where ε was given

    @classmethod
    def checked(
        cls,
        clip: float | None,
        noise: float | None,
        epsilon: float | None,
        delta: float | None,
        length: tuple[str, int | None],
        rate: float,
    ) -> "Budget":
        """`length` is the name and the value of the argument that counts the releases."""
        clip, (name, times) = positive("clip", clip), length
        if noise is not None and (epsilon, delta, times) == (None, None, None):
            return cls(clip, positive("noise", noise, zero=True))
        if noise is not None or None in (epsilon, delta, times):
            raise ValueError(
                f"clip goes either with noise= (0 only clips), or with all of epsilon=, delta= and {name}=, "
                "from which the noise is worked out"
            )
        times = count(name, times)
        return cls(clip, noise_for(positive("epsilon", epsilon), check_delta(delta), rate, times), times)

    def allow(self, spent: int, name: str) -> None:
        if self.limit is not None and spent >= self.limit:
            raise RuntimeError(
                f"the privacy budget is spent: epsilon= was planned for {name}={self.limit}. Stop here, or "
                f"plan a new run for more {name}"
            )


def check_delta(delta: float | None) -> float:
    if not LEAST_DELTA <= (chance := positive("delta", delta)) < 1:
        raise ValueError(f"delta is a probability of at least {LEAST_DELTA:g}, such as 1e-5, got {delta}")
    return chance


def library() -> Any:
    return import_extra("dp_accounting", "privacy", "Working out ε")


def epsilon_of(history: Iterable[Releases], delta: float) -> float:
    """An upper bound on ε after all those releases."""
    return _epsilon(tuple(sorted(each for each in history if each.times)), check_delta(delta))


@functools.lru_cache
def noise_for(epsilon: float, delta: float, rate: float, times: int) -> float:
    """The least noise, to a thousandth, that keeps so many releases within (ε, δ)."""
    from scipy.optimize import brentq

    def excess(log_noise: float) -> float:
        reached = epsilon_of([Releases(rate, math.exp(log_noise), times)], delta)
        return math.log(min(max(reached, 1e-9), 1e9) / epsilon)

    low = high = math.log(1 + 4 * rate * math.sqrt(times) / epsilon)
    while excess(high) > 0:
        low, high = high, high + 0.5
        if high > math.log(MOST_NOISE):
            raise ValueError(f"no noise reaches epsilon={epsilon:g} at delta={delta:g}: raise one of them")
    while excess(low) <= 0:
        low, high = low - 0.5, low
    noise = _rounded_up(math.exp(brentq(excess, low, high, xtol=2e-4)))
    while excess(math.log(noise)) > 0:  # the grid moves with the noise, so the bound need not fall evenly
        noise = _rounded_up(noise)
    return noise


def _rounded_up(noise: float) -> float:
    """To few digits, so that hosts with other processors find the same."""
    return float(f"{noise * 1.0008:.4g}")


@functools.lru_cache
def _epsilon(history: tuple[Releases, ...], delta: float) -> float:
    if not history:
        return 0.0
    if min(each.noise for each in history) < LEAST_NOISE:
        return math.inf
    accounting = library()
    accountant = accounting.pld.PLDAccountant(value_discretization_interval=_grid(history))
    for rate, noise, times in history:
        event = accounting.GaussianDpEvent(noise)
        accountant.compose(accounting.PoissonSampledDpEvent(rate, event) if rate < 1 else event, times)
    return float(accountant.get_epsilon(delta))


def _grid(history: tuple[Releases, ...]) -> float:
    """A step that is fine beside each release's privacy loss, if the points allow. Any step bounds ε."""
    spreads = [min(rate * math.sqrt(math.expm1(noise**-2)), 1 / noise) for rate, noise, _ in history]
    reaches = [math.log1p(rate * math.expm1(10 / noise + noise**-2 / 2)) for rate, noise, _ in history]
    return max(min(spreads) / 20, max(reaches) / MOST_POINTS)
