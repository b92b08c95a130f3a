import math

import numpy as np
import torch
from torch import Tensor

from torchdec.common.checks import one_of, rounded
from torchdec.network.network import Network
from torchdec.optim.base import Method, Params, State
from torchdec.optim.steps import curvature, descend, step_size


class GradientTracking(Method):
    """Gradient tracking, or DIGing (Nedić, Olshevsky and Shi 2017). The mean of Y is that of the gradients G.

        "plain":  X' = M X - lr Y;     Y' = M Y + G' - G       one round
        "half":   X' = M (X - lr Y);   Y' = M Y + G' - G       one round; the default on a fixed graph
        "atc":    X' = M (X - lr Y);   Y' = M (Y + G' - G)     two rounds on one graph; the default otherwise

    The default `lr` follows from L, μ and the graph, by `tracking_step`.

    Args:
        form: "plain", "half" or "atc" (adapt, then combine), the order of stepping and mixing shown above.
    """

    _follows_edits = True

    def __init__(
        self,
        params: Params,
        net: Network,
        *,
        lr: float | None = None,
        smoothness: float | None = None,
        strong_convexity: float | None = None,
        form: str | None = None,
    ) -> None:
        default = "half" if net.schedule.period == 1 else "atc"
        self.form = one_of("form", form or default, ("plain", "half", "atc"))
        if lr is None and smoothness is not None:
            lr = tracking_step(net, *curvature(smoothness, strong_convexity, strong=False), self.form)
        super().__init__(params, net, lr=step_size(lr, smoothness))

    def _start(self, x: Tensor) -> State:
        return State(Y=torch.zeros_like(x), G=torch.zeros_like(x))

    def _iterate(self, s: State, x: Tensor, grad: Tensor) -> Tensor:
        y, s.G = (grad - s.G).add_(s.Y), grad
        if self.form == "plain":
            x, s.Y = self.net.mix([x, y])
            return descend(x, y, self._lr)
        if self.form == "half":
            x, s.Y = self.net.mix([descend(x, y, self._lr), y])
            return x
        # Y must meet the graph that X met last: if each had its own, two matchings would never join.
        s.Y = self.net.mix(y) if self.steps else y
        return self.net.mix(descend(x, s.Y, self._lr), advance=False)


def tracking_step(net: Network, smoothness: float, strong_convexity: float, form: str) -> float:
    """min(c/L, gap/sqrt(Lμ)), where c, found by experiment, shrinks as M's eigenvalues approach -1."""
    spectrum, fixed = net.spectrum, net.schedule.period == 1
    if not net.schedule.symmetric:
        return _directed_step(net, form) / smoothness
    negative = max(-spectrum.mixing_min, 1e-9)
    c = 0.45 * (1 - negative) ** 2
    if form == "atc":
        c = min(1, c / negative**2) if fixed else min(0.8, c / negative**2, 2 / spectrum.window)
    elif form == "half" and fixed:
        c = min(1, (1 - negative**2) / (2 * negative))
    elif spectrum.window > 1:
        c = min(c, spectrum.gap)
    if not strong_convexity:
        return c / smoothness
    return min(c / smoothness, spectrum.gap / math.sqrt(smoothness * strong_convexity))


def _directed_step(net: Network, form: str) -> float:
    """lr · L = gap^1.5, or less where an eigenvalue z of M lies close to the unit circle but far from 1.

    X and Y share z. A step splits it into z ± sqrt(lr L split), and neither may leave the circle.
    """
    c = net.spectrum.gap**1.5 / (3 if form == "plain" else 1)
    if net.schedule.opaque:
        return c
    z = net.spectrum.eigenvalues
    split = 1 - z if form == "plain" else z * (1 - z)
    outwards = (np.sqrt(split + 0j) * np.exp(-1j * np.angle(z))).real ** 2
    limit = float(((1 - np.abs(z)) ** 2 / np.maximum(outwards, 1e-300)).min())
    return min(c, rounded(0.75 * limit / len(net.schedule.planned)))
