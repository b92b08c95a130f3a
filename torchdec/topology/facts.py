"""What `torchdec graph` reports."""

from typing import Any

import numpy as np
from scipy.sparse import csgraph

from torchdec.topology.schedule import Schedule
from torchdec.topology.spectrum import Spectrum


def diameter(schedule: Schedule) -> int:
    """The most hops between two nodes, over every link that some round uses."""
    if schedule.server:
        return min(2, schedule.nodes - 1)
    batches = np.array_split(np.arange(schedule.nodes), 1 + schedule.nodes // 256)  # no m × m array
    return int(
        max(csgraph.dijkstra(schedule.union, indices=batch, unweighted=True).max() for batch in batches)
    )


def facts(schedule: Schedule) -> dict[str, Any]:
    spectrum, union = Spectrum(schedule), schedule.union
    directed = (union != union.T).nnz > 0 or any(graph.directed for graph in schedule.graphs)
    return {
        "nodes": schedule.nodes,
        "edges": schedule.nodes if schedule.server else union.nnz // (1 if directed else 2),
        "chi": spectrum.chi if schedule.symmetric else None,
        "gap": spectrum.gap,
        "diameter": diameter(schedule),
        "directed": directed,
        "changing": schedule.period != 1,
    }
