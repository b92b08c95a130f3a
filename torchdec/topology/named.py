"""Topologies by name. A name may carry options, as in "grid:rows=4"."""

import inspect
import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import networkx as nx
import numpy as np
from scipy.spatial import KDTree

from torchdec.common import limits
from torchdec.common.checks import count, one_of, positive
from torchdec.topology.graph import Graph, components

Named = Graph | list[Graph] | Callable[[int], Graph]


def _circulant(nodes: int, offsets: list[int], *, directed: bool = False) -> Graph:
    senders = np.repeat(np.arange(nodes), len(offsets))
    return Graph.from_edges(nodes, senders, (senders + np.tile(offsets, nodes)) % nodes, directed=directed)


def _powers_of_two(nodes: int) -> list[int]:
    return [2**k for k in range(max(1, (nodes - 1).bit_length()))]


def _lattice(nodes: int, rows: int | None, *, wrap: bool) -> Graph:
    if rows is None:
        rows = max(r for r in range(1, math.isqrt(nodes) + 1) if nodes % r == 0)
    if nodes % count("rows", rows):
        raise ValueError(f"{nodes} nodes do not fill {rows} rows: choose a divisor of {nodes}")
    cells = np.arange(nodes).reshape(rows, -1)
    end = None if wrap else -1
    senders = np.r_[cells[:end].ravel(), cells[:, :end].ravel()]
    receivers = np.r_[np.roll(cells, -1, 0)[:end].ravel(), np.roll(cells, -1, 1)[:, :end].ravel()]
    return Graph.from_edges(nodes, senders, receivers)


def _first_connected(draw: Callable[[np.random.Generator], Graph], seed: int, remedy: str) -> Graph:
    generator = np.random.default_rng(seed)
    for _ in range(100):
        graph = draw(generator)
        if len(components(graph.adjacency)) == 1:
            return graph
    raise ValueError(f"100 random graphs in a row were disconnected: {remedy}")


def _check_edges(expected: float, option: str) -> None:
    what, remedy = "the graph would have about {} edges", f"lower {option}, or use 'server'"
    limits.at_most(limits.EDGES, round(expected), what, remedy)
    limits.fits_memory(400 * expected, what.format(f"{expected:,.0f}") + ", which", remedy)


def ring(nodes: int, *, stride: int = 1) -> Graph:
    return _circulant(nodes, [count("stride", stride)])


def directed_ring(nodes: int) -> Graph:
    return _circulant(nodes, [1], directed=True)


def path(nodes: int) -> Graph:
    return Graph.from_edges(nodes, np.arange(nodes - 1), np.arange(1, nodes))


def star(nodes: int) -> Graph:
    return Graph.from_edges(nodes, np.zeros(nodes), np.arange(nodes))


def complete(nodes: int) -> Graph:
    if nodes > 5000:
        raise ValueError(f"a complete graph on {nodes} nodes has too many edges to store: use 'server'")
    return Graph.from_edges(nodes, *np.triu_indices(nodes, 1))


def grid(nodes: int, *, rows: int | None = None) -> Graph:
    return _lattice(nodes, rows, wrap=False)


def torus(nodes: int, *, rows: int | None = None) -> Graph:
    return _lattice(nodes, rows, wrap=True)


def hypercube(nodes: int) -> Graph:
    if nodes & (nodes - 1):
        raise ValueError(f"a hypercube needs a power of two as its nodes, got {nodes}: use 'exponential'")
    corners, bits = np.meshgrid(np.arange(nodes), _powers_of_two(nodes))
    return Graph.from_edges(nodes, corners, (corners ^ bits) % nodes)


def exponential(nodes: int) -> Graph:
    return _circulant(nodes, _powers_of_two(nodes))


def erdos_renyi(nodes: int, *, seed: int, p: float | None = None) -> Graph:
    chance = min(1.0, 2 * math.log(nodes + 1) / nodes) if p is None else positive("p", p)
    if chance > 1:
        raise ValueError(f"p is a probability, at most 1, got {p}")
    if p is not None:
        _check_edges(chance * nodes * (nodes - 1) / 2, "p")
    return _first_connected(
        lambda generator: Graph.from_networkx(
            nx.fast_gnp_random_graph(nodes, chance, int(generator.integers(2**31)))
        ),
        seed,
        "raise p",
    )


def geometric(nodes: int, *, seed: int, radius: float | None = None) -> Graph:
    reach = math.sqrt(math.log(nodes + 1) / nodes) if radius is None else positive("radius", radius)
    if radius is not None:
        _check_edges(min(1, math.pi * min(1, reach) ** 2) * nodes * (nodes - 1) / 2, "the radius")

    def draw(generator: np.random.Generator) -> Graph:
        pairs = KDTree(generator.random((nodes, 2))).query_pairs(reach, output_type="ndarray")
        return Graph.from_edges(nodes, pairs[:, 0], pairs[:, 1])

    return _first_connected(draw, seed, "raise the radius")


def regular(nodes: int, *, seed: int, degree: int | None = None) -> Graph:
    degree = min(4, nodes - 1) if degree is None else count("degree", degree)
    if degree >= nodes or degree * nodes % 2:
        raise ValueError(f"no graph on {nodes} nodes has degree {degree}: choose an even one below {nodes}")
    _check_edges(degree * nodes / 2, "the degree")
    return _first_connected(
        lambda generator: Graph.from_networkx(
            nx.random_regular_graph(degree, nodes, int(generator.integers(2**31)))
        ),
        seed,
        "raise the degree",
    )


def one_peer_exponential(nodes: int) -> list[Graph]:
    """Round k sends to the node 2^k ahead. With 2^n nodes, n rounds average exactly."""
    return [_circulant(nodes, [offset], directed=True) for offset in _powers_of_two(nodes)]


def one_peer_ring(nodes: int) -> list[Graph]:
    """The ring's edges in two alternating matchings, and a third for the last edge of an odd ring."""
    if nodes <= 2:
        return [path(nodes)]
    paired = nodes - nodes % 2
    starts = [np.arange(0, paired, 2), np.arange(1, paired, 2), np.arange(paired, nodes)]
    return [Graph.from_edges(nodes, start, (start + 1) % nodes) for start in starts if len(start)]


def _random_matching(nodes: int, seed: int, clock: int) -> Graph:
    order = np.random.default_rng([seed, clock]).permutation(nodes)[: nodes - nodes % 2]
    return Graph.from_edges(nodes, order[::2], order[1::2])


def random_matching(nodes: int, *, seed: int) -> Callable[[int], Graph]:
    return partial(_random_matching, nodes, seed)


def hierarchical(nodes: int, *, host_size: int | Sequence[int], every: int = 4) -> list[Graph]:
    """One-peer exponential rounds inside each host, and between hosts in one round of `every`."""
    if not isinstance(host_size, Sequence):
        if nodes % count("host_size", host_size):
            raise ValueError(
                f"{nodes} nodes do not fill hosts of {host_size}: set 'hierarchical:host_size=N'"
            )
        host_size = [host_size] * (nodes // host_size)
    every, largest, node = count("every", every, least=2), max(host_size), np.arange(nodes)
    if 1 in (len(host_size), largest):
        return one_peer_exponential(nodes)
    first, size = np.repeat(np.cumsum(host_size) - host_size, host_size), np.repeat(host_size, host_size)
    within = [
        Graph.from_edges(nodes, node, first + (node - first + offset) % size, directed=True)
        for offset in _powers_of_two(largest)
    ]
    # A shift by the largest host's size connects all hosts, however unequal.
    shifts = [offset * largest for offset in _powers_of_two(math.ceil(nodes / largest))]
    between = [_circulant(nodes, [shift], directed=True) for shift in shifts]
    rounds: list[Graph] = []
    for cycle in range(math.lcm(len(within), len(between))):
        rounds += [within[(cycle * (every - 1) + k) % len(within)] for k in range(every - 1)]
        rounds.append(between[cycle % len(between)])
    return rounds


BUILDERS: dict[str, Callable[..., Named]] = {
    builder.__name__.replace("_", "-"): builder
    for builder in (
        *(ring, path, star, complete, grid, torus, hypercube, exponential, erdos_renyi, geometric, regular),
        *(directed_ring, one_peer_exponential, one_peer_ring, random_matching, hierarchical),
    )
}
NAMES = (*BUILDERS, "server")


def name_of(text: str) -> str:
    return text.partition(":")[0].strip().lower().replace("_", "-")


def build(text: str, nodes: int, **context: Any) -> Named:
    """The topology that `text` names. `context` holds defaults, for the builders that take them."""
    name = name_of(text)
    accepted = list(inspect.signature(BUILDERS[name]).parameters)[1:]
    options = {key: value for key, value in context.items() if key in accepted}
    for option in filter(None, text.partition(":")[2].replace(" ", "").split(",")):
        key, _, value = option.partition("=")
        if not accepted:
            raise ValueError(f"the topology {name!r} takes no options, got {option!r}")
        one_of(f"option of {name}", key, accepted)
        try:
            options[key] = int(value) if value.isdecimal() else float(value)
        except ValueError:
            raise ValueError(f"write {key}=NUMBER in {text!r}") from None
    return BUILDERS[name](nodes, **options)
