"""Small pieces that the recurrences share."""

import math

import torch
from torch import Tensor

from torchdec.common.checks import count, positive
from torchdec.network.consensus import chebyshev_residual, chebyshev_rounds
from torchdec.network.network import Network
from torchdec.optim import table
from torchdec.topology.spectrum import Spectrum


def descend(x: Tensor, direction: Tensor, lr: float | Tensor, *, out: Tensor | None = None) -> Tensor:
    """x - lr · direction in one pass, for one step size or one per column."""
    if isinstance(lr, Tensor):
        return torch.addcmul(x, direction, lr, value=-1, out=out)
    return torch.add(x, direction, alpha=-lr, out=out)


def reciprocal(lr: float | Tensor) -> float | Tensor:
    """1 / lr, and 0 where a scheduler has set lr to 0."""
    if isinstance(lr, Tensor):
        return torch.where(lr > 0, 1 / lr, 0)
    return 1 / lr if lr else 0.0


def row_norms(rows: Tensor) -> Tensor:
    """Each node's norm, as a column."""
    return torch.linalg.vector_norm(rows, dim=1, keepdim=True)


def step_size(lr: float | None, smoothness: float | None, factor: float = 1.0) -> float:
    """The user's `lr`, or else factor / L."""
    if lr is not None:
        return lr
    if smoothness is None:
        raise ValueError("pass lr=, or smoothness= (td.estimate_smoothness finds it) to have lr worked out")
    return factor / positive("smoothness", smoothness)


def curvature(
    smoothness: float | None, strong_convexity: float | None, *, strong: bool
) -> tuple[float, float]:
    """L and μ, checked. Unless the method needs `strong` convexity, a missing μ is 0."""
    if smoothness is None:
        raise ValueError("smoothness is missing: pass smoothness=, which td.estimate_smoothness finds")
    if strong and not strong_convexity:
        raise ValueError(
            "this method needs strong_convexity above 0: add μ/2·|x|² to the loss, as "
            "td.oracles.Regularization does, and pass strong_convexity=μ; or use a method for merely "
            "convex problems, such as NIDS"
        )
    upper = positive("smoothness", smoothness)
    lower = positive("strong_convexity", strong_convexity or 0.0, zero=True)
    if lower > upper:
        raise ValueError(f"strong_convexity ({lower}) cannot exceed smoothness ({upper}): are they swapped?")
    return upper, lower


def mean_curvature(
    smoothness: float | None,
    strong_convexity: float | None,
    mean_smoothness: float | None,
    mean_strong_convexity: float | None,
    nodes: int,
    *,
    strong: bool,
) -> tuple[float, float, float]:
    """L and μ of the mean loss, and the stiffest node's L. A node's constants stand in for missing means."""
    L, mu = curvature(
        smoothness if mean_smoothness is None else mean_smoothness,
        strong_convexity if mean_strong_convexity is None else mean_strong_convexity,
        strong=strong,
    )
    # If nothing else is known, one node may hold all the curvature.
    return L, mu, nodes * L if smoothness is None else max(L, positive("smoothness", smoothness))


def spectrum_for(method: object, net: Network) -> Spectrum:
    """The spectrum, for a default that precedes `Method.__init__`. A wrong graph is refused first."""
    table.check_graph(table.row_of(type(method)), net.schedule)
    return net.spectrum


def accumulator(like: Tensor) -> Tensor:
    """Zeros in float64, for a variable that adds up products with W for ever.

    Its rows must sum to zero. In float32, some nodes would round a tiny term away while their neighbours
    kept its opposite, and the solution would drift at a steady rate.
    """
    return torch.zeros_like(like, dtype=torch.float64)


def one_step_size(lr: float | Tensor) -> float:
    if isinstance(lr, Tensor):
        raise ValueError("a proximal step needs the same lr in every parameter group: set only one")
    return lr


def gossip(net: Network, tensors: list[Tensor]) -> list[Tensor]:
    """One round of M = I - W/lambda_max, which unlike `net.mix` has no negative eigenvalue."""
    scale = 1 / net.spectrum.lambda_max
    return [x.sub(pull, alpha=scale) for x, pull in zip(tensors, net.laplacian(tensors), strict=True)]


def mix_rounds(net: Network, x: Tensor, rounds: int) -> Tensor:
    """Rounds of the mixing matrix itself. `net.consensus` uses W, and so gives other iterates."""
    for _ in range(rounds):
        x = net.mix(x)
    return x


def lifted_gossip(
    net: Network, rounds: int | None, residual: float, lift: float, gain: float
) -> tuple[int, float]:
    """Chebyshev rounds, by default enough to leave `residual`/`gain`, and `lift` scaled to match."""
    chi = net.spectrum.chi
    rounds = count("consensus_rounds", chebyshev_rounds(chi, residual / gain) if rounds is None else rounds)
    return rounds, lift * chebyshev_residual(chi, rounds) / residual


def tracking_lag(mixing_time: float, smoothness: float, strong_convexity: float) -> float:
    """What slow mixing adds to 1/(lr L), where momentum acts on a gradient tracked by single rounds."""
    condition = smoothness / strong_convexity if strong_convexity else math.inf
    return mixing_time**2 * min(mixing_time, condition ** (1 / 3) / 4)
