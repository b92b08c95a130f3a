"""The edges of an elastic network: those of its topology, and those that mend it when ranks are lost."""

from collections.abc import Collection
from typing import Any

import numpy as np
from scipy import sparse

from torchdec.topology.graph import components
from torchdec.topology.schedule import Schedule


def check(schedule: Schedule, ranks: int, topology: Any) -> None:
    if schedule.server:
        objection = "has no server, whose loss would end it: use a graph, such as 'ring'"
    elif schedule.nodes != ranks:
        objection = f"has one node in each process, but got {schedule.nodes} nodes for {ranks}: match them"
    elif schedule.faulty:
        objection = (
            "loses real links and nodes, and shares no rounds to draw them in: leave out drop and idle"
        )
    elif schedule.period is None:
        objection = "shares no rounds to draw graphs in: use a fixed graph, or a list of graphs"
    elif not schedule.symmetric and not (schedule.balanced and schedule.period > 1 and _one_peer(schedule)):
        objection = "swaps in both directions, since a lost push would bias the mean: use an undirected graph"
    elif _has_own_weights(schedule, topology):
        objection = "weighs a link by the live neighbours of its ends: pass a graph, and leave out weights"
    else:
        return
    raise ValueError(f"an elastic network {objection}")


class Edges:
    """The union of a schedule's rounds, undirected.

    Attributes:
        turns: in how many rounds a link swaps once, so that a node sends as much as in one of the schedule's.
    """

    def __init__(self, schedule: Schedule) -> None:
        self._adjacency = sparse.csr_array(schedule.union + schedule.union.T != 0)
        in_a_round = max(1, *(graph.adjacency.sum(1).max() for graph in schedule.graphs))
        self.turns = max(1, int(np.ceil(self._adjacency.sum(1).max() / in_a_round)))

    def neighbours(self, rank: int, alive: Collection[int]) -> set[int]:
        """Where losses cut the graph, the lowest rank of each part is joined to the next lower that lives."""
        live = np.array(sorted(alive))
        edges, own = self._adjacency[live][:, live], int(live.searchsorted(rank))
        found = set(edges[[own]].nonzero()[1].tolist())
        for first in (int(part[0]) for part in components(edges) if part[0]):
            found |= {first - 1} if own == first else {first} if own == first - 1 else set()
        return {int(live[i]) for i in found}


def _one_peer(schedule: Schedule) -> bool:
    return all(graph.adjacency.sum(1).max() <= 1 for graph in schedule.graphs)


def _has_own_weights(schedule: Schedule, topology: Any) -> bool:
    given = not isinstance(topology, str) and any(graph.mixing is not None for graph in schedule.graphs)
    return given or schedule.rule == "laplacian" or (schedule.rule == "push-sum" and schedule.symmetric)
