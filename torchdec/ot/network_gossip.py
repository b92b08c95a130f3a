"""The operator G of ot/gossip.py, which pulls the measures together, over a network."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from torchdec.network.links import Links, multiply, to_csr_tensor
from torchdec.network.network import Network
from torchdec.ot.gossip import Applied, Distance, LocalGossip
from torchdec.ot.kernel import CHUNK
from torchdec.topology import eigen
from torchdec.topology.schedule import SAMPLED_ROUNDS
from torchdec.topology.weights import Weights, laplacian


class NetworkGossip(LocalGossip):
    """A round sends each node's mean, as `wire` numbers, to its neighbours or to the server.

    Graphs that take turns would make the momentum resonate. So the same means travel over all of them, or
    over a `window` of a function's graphs, and G is that of their sum.
    """

    def __init__(self, weights: Tensor, owners: Tensor, net: Network, wire: torch.dtype) -> None:
        schedule = net.schedule
        if not schedule.symmetric:
            raise ValueError("a barycenter needs links that work both ways: use an undirected graph")
        self.net, self.nodes, self._wire = net, len(net.local_nodes), wire
        self.owners = owners.to(weights.device)
        masses = net.gather(self._to_nodes(weights))
        self._weigh(weights, masses, slice(net.local_nodes.start, net.local_nodes.stop))
        self._all_masses = (masses / self.scale).cpu().numpy()
        listed = schedule.period or len(schedule.planned) < SAMPLED_ROUNDS
        self.span = len(schedule.planned) if listed else net.spectrum.window
        # Links that drop leave `top` as it is.
        self._top = self._largest(schedule.planned) if listed else None
        self._operators: dict[Links, Tensor] = {}
        self.forget()

    def forget(self) -> None:
        self._served = self.masses.new_zeros(1, 1, 1)  # the server's last mean

    def apply(self, x: Tensor, riders: Sequence[Tensor] = ()) -> Applied:
        means = self.means(x)
        done = self._with_server(means) if self.net.schedule.server else self._with_neighbours(means, riders)
        pull = self.to_measures(done.pull.to(x.dtype))
        return done._replace(pull=pull if self._one_each else self._centred(x, means).add_(pull))

    def disagreement(self, x: Tensor, done: Applied, distance: Distance) -> Tensor:
        schedule = self.net.schedule
        if schedule.period != 1:  # one round's links may be few or none, and their agreement proves nothing
            return self._worst(distance(x, self.average(done.means)), self.owners)
        worst = super().disagreement(x, done, distance)
        if not schedule.server:
            for here, there in (part.T for part in self._edges.split(max(1, CHUNK // x[0].numel()))):
                worst = worst.maximum(self._worst(distance(done.known[here], done.known[there]), here))
        return worst

    def total(self, x: Tensor) -> Tensor:
        return self.net.total(x)

    def maximum(self, x: Tensor) -> Tensor:
        return self.net.maximum(x.nan_to_num(torch.inf, torch.inf))  # a backend's maximum may skip a NaN

    @cached_property
    def links(self) -> Links:
        """The links of the graph, which must be a fixed one."""
        return Links(self.net.schedule.planned[0], self.net.placement)

    @cached_property
    def _edges(self) -> Tensor:
        """Pairs of rows of `Applied.known`, the first of them local."""
        edges = sparse.triu(self.links.local_rows("laplacian"), 1, format="coo")
        return torch.from_numpy(np.stack([edges.row, edges.col], 1)).to(self.owners)

    def _with_neighbours(self, means: Tensor, riders: Sequence[Tensor]) -> Applied:
        blocks, graphs = [means.to(self._wire).flatten(1), *riders], []
        pull = torch.zeros_like(means, dtype=torch.float64)
        for _ in range(self.span):
            exchange = self.net.post(blocks)
            assert isinstance(exchange.links, Links)
            pairs = zip(blocks, exchange.halos(), strict=True)
            known, *heard = (torch.cat([own, halo]) if len(halo) else own for own, halo in pairs)
            known = known.reshape(-1, *means.shape[1:])
            # Both ends of a link use differences of the same rounded numbers: the weighted sum stays zero.
            differences = (known - known[:1].double()).flatten(0, 1)
            pull += multiply(self._operator(exchange.links), differences, rows_sum_to_zero=True).view_as(pull)
            graphs.append(exchange.links.weights)
        return Applied(
            pull.div_(self._largest(graphs) if self._top is None else self._top), means, known, heard
        )

    def _with_server(self, means: Tensor) -> Applied:
        changes = means - self._served  # so that rounding shrinks with the error
        change = self.net.mix((self.net.nodes * self.masses[..., None] * changes).to(self._wire))
        self._served = self._served + change
        return Applied(changes - change, self._served, self._served, [])

    def _operator(self, links: Links) -> Tensor:
        """G's second term times `top`, from the known rows to the local ones, with problems interleaved."""
        if links not in self._operators:
            if self.net.schedule.period is None:
                self._operators.clear()
            masses = self._all_masses[np.r_[self.net.local_nodes, links.route.halo].astype(int)]
            edges, problems = links.local_rows("laplacian").tocoo(), masses.shape[1]
            here, there, entries = (x[edges.row != edges.col] for x in (edges.row, edges.col, edges.data))
            shares = (entries[:, None] * masses[there] / (masses[here] + masses[there])).ravel()
            rows, columns = (
                (ends[:, None] * problems + np.arange(problems)).ravel() for ends in (here, there)
            )
            matrix = sparse.coo_array(
                (np.r_[shares, -shares], (np.r_[rows, rows], np.r_[columns, rows])),
                shape=(self.nodes * problems, masses.size),
            )
            self._operators[links] = to_csr_tensor(matrix, torch.float64, self.owners.device)
        return self._operators[links]

    def _largest(self, graphs: Sequence[Weights]) -> Tensor:
        """`top` of the sum of the graphs, as a column with an entry for each problem."""
        edges, tops = sparse.coo_array(sum(graph.strengths for graph in graphs)), []
        distinct, which = np.unique(self._all_masses.T, axis=0, return_inverse=True)
        for masses in distinct:
            joint = edges.data / (1 / masses[edges.row] + 1 / masses[edges.col])
            matrix = laplacian(sparse.csr_array((joint, (edges.row, edges.col)), edges.shape))
            scaling = sparse.diags_array(masses**-0.5)
            tops.append(eigen.largest(sparse.csr_array(scaling @ matrix @ scaling)) if edges.nnz else 1.0)
        return self.masses.new_tensor(np.array(tops)[which.ravel(), None])
