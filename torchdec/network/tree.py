"""Exact means over a fixed graph."""

from torch import Tensor

from torchdec.network.network import Network
from torchdec.topology.tree import round_trip


class Tree:
    """Sums climb a breadth-first tree to a central node, and the result descends. An all-reduce computes it.

    Attributes:
        rounds: that a mean is charged: twice the tree's depth, or one with a server.
    """

    def __init__(self, net: Network) -> None:
        server = net.schedule.server
        self.net, self._messages = net, 2 * (net.nodes if server else net.nodes - 1)
        self.rounds = 1 if server else max(1, round_trip(net.schedule.union))

    def mean(self, total: Tensor) -> Tensor:
        """The mean over all nodes, from the `total` of the local ones, which it may overwrite."""
        self.net.charge(self.rounds, self._messages * total.nbytes)
        self.net.collectives += 1
        return self.net.transport.reduce(total, "sum") / self.net.nodes
