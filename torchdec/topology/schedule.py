"""Which graph, with which weights, each round uses."""

import hashlib
from collections.abc import Callable, Hashable, Sequence
from functools import cached_property

import numpy as np
from scipy import sparse

from torchdec.common.checks import one_of
from torchdec.topology import eigen
from torchdec.topology.graph import Graph
from torchdec.topology.weights import RULES, Weights, laplacian, weigh

SAMPLED_ROUNDS = 200  # what is known of a schedule that never repeats comes from its first rounds


class Schedule:
    """A list of graphs used in turn, or a function of the round, with links that may fail."""

    server = False
    notes: Sequence[str] = ()  # how the graphs' files were read

    def __init__(
        self,
        graphs: Sequence[Graph] | Callable[[int], Graph],
        *,
        rule: str | None = None,
        drop: float = 0.0,
        idle: float = 0.0,
        seed: int = 0,
        random: bool = False,
    ) -> None:
        for name, chance in (("drop", drop), ("idle", idle)):
            if not 0 <= chance < 1:
                raise ValueError(f"{name} is a probability, from 0 to below 1, got {chance}")
        self._draw = graphs if callable(graphs) else None
        self.graphs = [graphs(clock) for clock in range(SAMPLED_ROUNDS)] if callable(graphs) else list(graphs)
        self.nodes = self.graphs[0].nodes
        self.ids: Sequence[Hashable] = self.graphs[0].ids or range(self.nodes)
        self.notes = list(dict.fromkeys(note for graph in self.graphs for note in graph.notes))
        self.drop, self.idle, self.seed = drop, idle, seed
        self.faulty = drop > 0 or idle > 0
        self.random = random or self.faulty
        self.opaque = callable(graphs) and not random  # a user's function, whose later rounds are unknown
        self.period = None if callable(graphs) or self.faulty else len(self.graphs)

        if rule is not None and any(graph.mixing is not None for graph in self.graphs):
            raise ValueError("a mixing matrix brings its own weights: leave out weights=")
        default = "push-sum" if any(graph.directed for graph in self.graphs) else "metropolis"
        self.rule = one_of("weights", rule or default, RULES)
        self._scale = 1.0
        if self.rule == "laplacian":
            self._scale = max(eigen.largest(laplacian(graph.adjacency)) for graph in self.graphs) or 1.0
        self.planned = [self._weigh(graph) for graph in self.graphs]  # before any link fails
        self.symmetric = all(weights.symmetric for weights in self.planned)
        self.balanced = self.symmetric or (not self.faulty and all(w.balanced for w in self.planned))

    def at(self, clock: int) -> Weights:
        weights = self.planned_at(clock)
        if self.faulty:
            return weights.without(self.drop, self.idle, np.random.default_rng([self.seed, 1, clock]))
        return weights

    def planned_at(self, clock: int) -> Weights:
        """A round's weights before any link fails."""
        if self._draw is None or clock < len(self.planned):
            return self.planned[clock % len(self.planned)]
        weights = self._weigh(self._draw(clock))
        if self.opaque and (weights.symmetric < self.symmetric or weights.balanced < self.balanced):
            raise ValueError(
                f"the graph of round {clock} is directed in a way that the first {SAMPLED_ROUNDS} were "
                "not, and the method was checked against those: pass the graphs as a list"
            )
        return weights

    @cached_property
    def union(self) -> sparse.csr_array:
        """The adjacency matrix of every link that some round uses."""
        return sparse.csr_array(sum(graph.adjacency for graph in self.graphs) != 0, dtype=np.float64)

    @cached_property
    def fingerprint(self) -> str:
        """Equal for equal schedules, on any rank."""
        digest = hashlib.sha256(repr((self.drop, self.idle, self.seed) if self.faulty else ()).encode())
        for weights in self.planned:
            shares = weights.shares.sorted_indices()
            for array in (shares.indptr, shares.indices, shares.data.round(9)):
                digest.update(array.astype(np.float64).tobytes())
        return digest.hexdigest()[:12]

    def _weigh(self, graph: Graph) -> Weights:
        if graph.nodes != self.nodes or (graph.ids and tuple(self.ids) != graph.ids):
            raise ValueError(
                f"every round's graph must have the same nodes, but one has {graph.nodes} where the first "
                f"has {self.nodes}, or other ids: add the missing nodes without edges"
            )
        return weigh(graph, self.rule, self._scale)


class Server(Schedule):
    """Clients that talk only to a server, which averages exactly. No edges are stored."""

    server = True

    def __init__(self, nodes: int) -> None:
        super().__init__([Graph.from_edges(nodes, [], [])])
