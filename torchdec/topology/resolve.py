"""From whatever a user passes as a topology to a checked schedule."""

import os
from collections.abc import Callable, Sequence
from functools import partial
from numbers import Real
from pathlib import Path
from typing import Any

import networkx as nx
import numpy as np
from scipy import sparse

from torchdec.common import limits
from torchdec.common.checks import count, suggestion
from torchdec.topology import named
from torchdec.topology.graph import Graph, components
from torchdec.topology.schedule import Schedule, Server
from torchdec.topology.spectrum import Spectrum


def resolve(
    topology: Any,
    nodes: int | None = None,
    *,
    default_nodes: int = 1,
    hosts: Sequence[int] = (1,),
    weights: str | None = None,
    drop: float = 0.0,
    idle: float = 0.0,
    seed: int = 0,
    directed: bool = False,
    largest_component: bool = False,
) -> Schedule:
    size = default_nodes if nodes is None else count("nodes", nodes)
    limits.at_most(limits.NODES, size, "the graph would have {} nodes", "use fewer")
    if isinstance(topology, str) and topology.strip().lower() == "server":
        if weights or drop or idle:
            raise ValueError("'server' has no links to weigh or to lose: sample clients in FedAvg instead")
        return Server(size)

    convert = partial(_convert, nodes=size, seed=count("seed", seed, least=0), hosts=hosts, directed=directed)
    if callable(topology) and not hasattr(topology, "edge_index"):
        graphs: named.Named = partial(_graph_of_round, topology, convert)
    else:
        graphs = convert(topology)
    build = partial(Schedule, rule=weights, drop=drop, idle=idle, seed=seed)
    graphs = [graphs] if isinstance(graphs, Graph) else graphs
    schedule = build(graphs, random=callable(graphs) and isinstance(topology, str))
    if schedule.nodes == 0:
        raise ValueError("the graph has no nodes")

    parts = components(schedule.union)
    if len(parts) > 1 and largest_component and not callable(graphs):
        schedule = build([graph.subgraph(parts[0]) for graph in graphs])
    elif len(parts) > 1 and not schedule.opaque:
        sizes = ", ".join(str(len(part)) for part in parts[:8]) + (", ..." if len(parts) > 8 else "")
        raise ValueError(
            f"the graph is disconnected, so its nodes cannot agree: it has {len(parts)} "
            f"{'' if schedule.symmetric else 'strongly connected '}components, of sizes {sizes}. Join them, "
            "or keep the largest with largest_component=True (--largest-component)"
        )
    if nodes is not None and nodes != schedule.nodes:
        raise ValueError(
            f"the graph has {schedule.nodes} nodes, not the {nodes} of the data or of nodes=: match them"
        )
    keeps_nothing = any(weights.mixing.diagonal().min() < 1e-12 for weights in schedule.planned)
    if keeps_nothing and schedule.period and Spectrum(schedule).gap < 1e-12:
        raise ValueError("this mixing matrix only passes values around and never averages: use (I + M)/2")
    return schedule


def _convert(source: Any, *, nodes: int, seed: int, hosts: Sequence[int], directed: bool) -> named.Named:
    if isinstance(source, Graph):
        return source
    if isinstance(source, str) and named.name_of(source) in named.BUILDERS:
        return named.build(source, nodes, seed=seed, host_size=_nodes_by_host(nodes, hosts))
    if isinstance(source, str | os.PathLike):
        return _read(Path(source), directed)
    if isinstance(source, nx.Graph):
        return Graph.from_networkx(source)
    if hasattr(source, "edge_index"):  # torch-geometric's Data
        senders, receivers = source.edge_index.cpu().numpy()
        return Graph.from_edges(source.num_nodes, senders, receivers, directed=True)
    if hasattr(source, "detach"):  # a tensor
        source = source.detach().cpu().double().to_dense().numpy()
    if sparse.issparse(source) or _is_dense_matrix(source):
        return Graph.from_mixing(source if sparse.issparse(source) else np.asarray(source))
    if not isinstance(source, list | tuple | np.ndarray):
        raise TypeError(
            "a topology is a name, a file, a networkx graph, a PyG Data, a mixing matrix, a list of those "
            f"or a function of the round; got {type(source).__name__}"
        )
    graphs: list[Graph] = []
    for item in source:
        converted = _convert(item, nodes=nodes, seed=seed, hosts=hosts, directed=directed)
        if callable(converted):
            raise ValueError(f"{item!r} never repeats, so it cannot be one of a list: use it alone")
        graphs += converted if isinstance(converted, list) else [converted]
    if not graphs:
        raise ValueError("the list of graphs is empty")
    return graphs


def _nodes_by_host(nodes: int, hosts: Sequence[int]) -> int | list[int]:
    """From each host's number of ranks. The first ranks hold one node more, if they do not divide evenly."""
    if nodes < sum(hosts) or (len(set(hosts)) == 1 and nodes % len(hosts) == 0):
        return max(1, nodes // len(hosts))
    by_rank = np.array_split(np.arange(nodes), sum(hosts))
    return np.add.reduceat(list(map(len, by_rank)), np.cumsum(hosts) - hosts).tolist()


def _is_dense_matrix(source: Any) -> bool:
    if isinstance(source, np.ndarray):
        return source.ndim != 3
    first = source[0] if isinstance(source, list | tuple) and source else None
    return isinstance(first, list | tuple) and all(isinstance(entry, Real) for entry in first)


def _read(path: Path, directed: bool) -> Graph:
    from torchdec.topology.files import read_graph  # its readers are slow to import

    if path.exists():
        return read_graph(path, directed=directed)
    if path.suffix or len(path.parts) > 1:
        raise FileNotFoundError(f"the graph file {path} does not exist: check the path")
    raise ValueError(f"{path.name!r} is neither a topology nor a file: {suggestion(path.name, named.NAMES)}")


def _graph_of_round(function: Callable[[int], Any], convert: Callable[[Any], Any], clock: int) -> Graph:
    graph = convert(function(clock))
    if not isinstance(graph, Graph):
        raise ValueError(f"a topology function must return one graph, and did not for round {clock}")
    return graph
