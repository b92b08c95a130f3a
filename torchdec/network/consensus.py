"""Approximate averaging by polynomials of the Laplacian W.

Each scheme returns the disagreement E that it removes, so that the average is X - E. Built from products
with W alone, E sums to zero over the nodes even in float32, and methods can accumulate it.
"""

import math
from collections.abc import Callable

from torch import Tensor

from torchdec.topology.spectrum import Spectrum

Laplacian = Callable[[Tensor], Tensor]


def momentum(inverse_condition: float) -> float:
    """Nesterov's momentum for the condition number 1 / `inverse_condition`."""
    root = math.sqrt(inverse_condition)
    return (1 - root) / (1 + root)


def plain(laplacian: Laplacian, x: Tensor, rounds: int, spectrum: Spectrum) -> Tensor:
    """X' = X - W X / lambda_max."""
    removed = laplacian(x) / spectrum.lambda_max
    for _ in range(rounds - 1):
        removed.add_(laplacian(x - removed), alpha=1 / spectrum.lambda_max)
    return removed


def nesterov(laplacian: Laplacian, x: Tensor, rounds: int, spectrum: Spectrum) -> Tensor:
    """Y = X + momentum(1/chi) (X - X_previous);  X' = Y - W Y / lambda_max."""
    beta = momentum(1 / spectrum.chi)
    previous, removed = x.new_zeros(x.shape), laplacian(x) / spectrum.lambda_max
    for _ in range(rounds - 1):
        ahead = previous.lerp(removed, 1 + beta)
        previous, removed = removed, ahead.add(laplacian(x - ahead), alpha=1 / spectrum.lambda_max)
    return removed


def chebyshev(laplacian: Laplacian, x: Tensor, rounds: int, spectrum: Spectrum) -> Tensor:
    """Scaman et al. 2017, in a form that neither overflows nor divides by chi - 1."""
    step = 2 / (spectrum.lambda_max + spectrum.lambda_min)
    ratio, weight = (spectrum.chi - 1) / (spectrum.chi + 1), 2.0
    previous, removed = x.new_zeros(x.shape), laplacian(x) * step
    for _ in range(rounds - 1):
        weight = 1 / (1 - ratio**2 * weight / 4)
        previous, removed = removed, previous.lerp(removed.add(laplacian(x - removed), alpha=step), weight)
    return removed


SCHEMES = {"chebyshev": chebyshev, "nesterov": nesterov, "plain": plain}


def chebyshev_residual(chi: float, rounds: int) -> float:
    """The share of disagreement that `rounds` Chebyshev rounds leave, at most."""
    power = momentum(1 / chi) ** rounds
    return 2 * power / (1 + power**2)


def chebyshev_rounds(chi: float, residual: float) -> int:
    """The fewest Chebyshev rounds, at least one, that leave at most `residual`."""
    rate = momentum(1 / chi)
    if rate == 0 or residual >= 1:
        return 1
    return max(1, math.ceil(math.acosh(1 / residual) / -math.log(rate)))
