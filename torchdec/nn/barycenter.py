"""The Wasserstein barycenter as a layer."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchdec.common.checks import positive
from torchdec.network.network import Network
from torchdec.ot.costs import Grid, as_cost
from torchdec.ot.solve import BarycenterResult, barycenter


class WassersteinBarycenter(torch.nn.Module):
    """`layer(histograms, weights=None)` is `td.barycenter(...).barycenter`, with its implicit gradient.

    The backward pass solves one linear problem over the same network, so memory does not grow with the
    rounds. Every rank applies the same loss, and gets the single-machine gradient for its own rows.

    Args:
        cost: a `td.ot.Grid` or a matrix, which is learned if it is a `Parameter`.
        reg: the weight of the entropy. Smaller is sharper and slower.
        network: the `td.Network` whose nodes hold the histograms. Without one, all are on this machine.
        options: for `td.barycenter`, such as `tol`, `max_rounds` and `owners`.

    Attributes:
        result: of the last call, without its graph: `converged`, `rounds`, `error` and so on.

    Examples:
        >>> layer = td.nn.WassersteinBarycenter(td.ot.Grid(5), reg=0.05)
        >>> weights = torch.ones(2, requires_grad=True)
        >>> layer(torch.eye(5)[[0, 4]], weights)[3].backward()
        >>> weights.grad.sign()  # more of the right-hand histogram brings mass to the right
        tensor([-1.,  1.])
    """

    def __init__(self, cost: Any, reg: float, *, network: Network | None = None, **options: Any) -> None:
        super().__init__()
        self.reg, self.network, self.options = positive("reg", reg), network, options
        self.result: BarycenterResult | None = None
        checked = as_cost(cost)
        if isinstance(cost, Grid | torch.nn.Parameter):
            self.cost = cost
        else:
            assert isinstance(checked, Tensor)
            self.register_buffer("cost", checked)

    def forward(self, histograms: Tensor, weights: Tensor | None = None) -> Tensor:
        """The barycenter of `histograms` with these `weights`, both shaped as for `td.barycenter`."""
        result = barycenter(
            histograms, self.cost, self.reg, weights=weights, network=self.network, **self.options
        )
        self.result = replace(result, barycenter=result.barycenter.detach())
        return result.barycenter

    def extra_repr(self) -> str:
        return (
            f"cost={self.cost if isinstance(self.cost, Grid) else tuple(self.cost.shape)}, reg={self.reg:g}"
        )
