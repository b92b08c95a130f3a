from torch import Tensor

from torchdec.network.network import Network
from torchdec.optim.base import Params
from torchdec.optim.smooth.triangles import SimilarTriangles
from torchdec.topology.tree import tree_depth


class CentralizedSTM(SimilarTriangles):
    """The similar triangles method (Gasnikov and Nesterov 2018) with exact averages: the yardstick.

        Y = X + t (U - X);   U' = prox(Mean(U + (t/g) (μ (Y - U) - grad(Y))));   X' = X + t (U' - X)

    t and g are as in `SimilarTriangles`, and the answer is X. Each mean is charged as sums that climb a
    breadth-first tree to a central node and a result that descends it: twice the tree's `depth` in rounds,
    and one vector each way on its m - 1 edges. An all-reduce computes it. On "server" it is one round.
    """

    def __init__(
        self,
        params: Params,
        net: Network,
        *,
        smoothness: float | None = None,
        strong_convexity: float | None = None,
        mean_smoothness: float | None = None,
        mean_strong_convexity: float | None = None,
    ) -> None:
        super().__init__(params, net, smoothness, strong_convexity, mean_smoothness, mean_strong_convexity)
        self.depth = 1 if net.schedule.server else tree_depth(net.schedule.union)

    def _average(self, v: Tensor) -> Tensor:
        net = self.net
        if net.schedule.server:
            return net.mix(v)
        net.charge(2 * self.depth, 2 * (net.nodes - 1) * v.shape[1] * v.element_size())
        return net.average(v).expand_as(v).clone()
