"""Quadratic terms added to the nodes' losses, to give a method the strong convexity that it needs."""

from collections.abc import Iterable

import torch
from torch import Tensor

from torchdec.common.checks import positive
from torchdec.network.network import Network
from torchdec.optim.flat import Flat


class Shift:
    """Adds c_i/2 |x|² to node i's loss. It keeps no state."""

    def __init__(self, params: Iterable[Tensor], net: Network, added: Tensor) -> None:
        self._flat = Flat([p for p in params if p.requires_grad], len(net.local_nodes))
        if not self._flat.parameters:
            raise ValueError(f"{type(self).__name__} got no parameter with requires_grad=True")
        self._added = added[:, None]

    def backward(self) -> None:
        """Add the term's gradient to `.grad`. Call this after the loss's `backward()`."""
        x = self._flat.values()
        self._flat.write_gradients(self._flat.gradients().addcmul(self._added.to(x), x))


class Regularization(Shift):
    """Makes a merely convex loss strongly convex, by adding μ/2 |x|² with μ = `epsilon` / `distance`².

    If some solution has a norm of at most `distance`, then solving the new problem to within `epsilon`/2
    solves the old one to within `epsilon`.

    Args:
        params: the parameters, each with a row for every local node, as `net.replicate` and `td.Replicas`
            make them.
        net: the `td.Network` that the nodes are on.
        epsilon: how far above its minimum the loss may end.
        distance: a bound on the norm of some solution.
        smoothness: L, the largest curvature of any node's loss before the term is added.

    Attributes:
        smoothness, strong_convexity: of the new problem, for the optimizer.
    """

    def __init__(
        self, params: Iterable[Tensor], net: Network, *, epsilon: float, distance: float, smoothness: float
    ) -> None:
        self.strong_convexity = regularizer_weight(epsilon, distance)
        self.smoothness = positive("smoothness", smoothness) + self.strong_convexity
        super().__init__(params, net, _per_node("epsilon", self.strong_convexity, net))


class ConvexityShift(Shift):
    """Gives every node the mean strong convexity, by adding (mean μ - μ_i)/2 |x|² (Scaman et al. 2017).

    The terms cancel in the mean, so the solution stays. The condition number becomes
    1 + max(L_i - μ_i) / mean μ, and is finite even where some μ_i are 0.

    Args:
        params: the parameters, each with a row for every local node, as `net.replicate` and `td.Replicas`
            make them.
        net: the `td.Network` that the nodes are on.
        smoothness, strong_convexity: L_i and μ_i, the largest and the smallest curvature of each node's loss.
            Each is a number, or has a value for every local node.

    Attributes:
        smoothness, strong_convexity: of the new problem, for the optimizer.
    """

    def __init__(
        self,
        params: Iterable[Tensor],
        net: Network,
        *,
        smoothness: Tensor | float,
        strong_convexity: Tensor | float,
    ) -> None:
        with net.transport.together():
            upper = _per_node("smoothness", smoothness, net)
            lower = _per_node("strong_convexity", strong_convexity, net)
            if (lower > upper).any():
                raise ValueError("strong_convexity exceeds smoothness at some node: are they swapped?")
        self.strong_convexity = float(net.average(lower))
        self.smoothness = float(net.maximum(upper - lower)) + self.strong_convexity
        super().__init__(params, net, self.strong_convexity - lower)


def regularizer_weight(epsilon: float, distance: float) -> float:
    return positive("epsilon", epsilon) / positive("distance", distance) ** 2


def _per_node(name: str, values: Tensor | float, net: Network) -> Tensor:
    tensor, nodes = torch.as_tensor(values, dtype=torch.float64).detach(), len(net.local_nodes)
    if tensor.shape not in ((), (nodes,)):
        raise ValueError(f"{name} needs a number, or one per local node ({nodes}), got {tuple(tensor.shape)}")
    if not (tensor.isfinite() & (tensor >= 0)).all():
        raise ValueError(f"{name} must be finite and at least 0 at every node, got {tensor.tolist()}")
    return tensor.expand(nodes)
