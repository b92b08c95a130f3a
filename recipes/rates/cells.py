"""The cells of the survey's tables: a method for each, what is swept, and the exponents that it claims."""

from collections.abc import Callable
from dataclasses import dataclass

import networkx as nx

import torchdec as td
from rates.counting import first_step, least_batch, least_budget
from rates.instances import Chain, DualQuadratic, Kink, Quadratic


@dataclass
class Sweep:
    """One setting takes `values` in turn. `rounds` and `calls` are the survey's exponents, if it has any."""

    variable: str  # a key of SETTINGS
    values: tuple
    rounds: float
    calls: float | None
    remark: str = ""  # why a slope differs, where that is known

    @property
    def span(self):
        first, last = self.values[0], self.values[-1]
        return {"χ": "{:g} to {:g} nodes", "1/ε": "ε = {:g} to {:g}"}.get(
            self.variable, "{:g} to {:g}"
        ).format(first, last)


# What each variable changes. χ is swept by the size of a sparse graph, and m on the complete graph.
SETTINGS = {"κ": "kappa", "χ": "nodes", "1/ε": "epsilon", "σ²": "variance", "m": "nodes", "n": "width"}


@dataclass
class Cell:
    title: str
    method: str
    count: Callable  # (method, net, the settings but graph and nodes) -> (rounds, calls)
    settings: dict
    sweeps: list[Sweep]

    def measure(self, sweep):
        """A point (the variable, rounds, calls) for each value."""
        points = []
        for value in sweep.values:
            settings = {"graph": "ring", "nodes": 8, **self.settings, SETTINGS[sweep.variable]: value}
            graph, nodes = settings.pop("graph"), settings.pop("nodes")
            graph = "complete" if sweep.variable == "m" else graph(nodes) if callable(graph) else graph
            net = td.Network(graph, nodes, group="local")
            variable = {"χ": net.spectrum.chi, "1/ε": 1 / value}.get(sweep.variable, value)
            points.append((variable, *self.count(self.method, net, **settings)))
        return points


def wandering_break(nodes):
    """A ring that lacks another link in every round."""
    return [nx.restricted_view(nx.cycle_graph(nodes), [], [(i, (i + 1) % nodes)]) for i in range(nodes)]


def exact(instance):
    def count(method, net, epsilon, **shape):
        return first_step(method, instance(net.nodes, **shape), net, epsilon)

    return count


def batched(instance):
    def count(method, net, epsilon, variance, **shape):
        return least_batch(method, instance(net.nodes, **shape), net, epsilon, variance)

    return count


def sliding(search, **options):
    def count(method, net, epsilon, variance=None, **shape):
        kink = Kink(net.nodes, **shape)
        return search(method, kink, net, epsilon, noise=variance or 0, variance=variance, **options)

    return count


def fastest(method):
    """The first cell of the survey's first table."""
    return Cell(
        "smooth, strongly convex",
        method,
        exact(Chain),
        {"graph": "path", "nodes": 6, "kappa": 100, "epsilon": 1e-6},
        [Sweep("κ", (50, 100, 200, 400), 0.5, 0.5), Sweep("χ", (6, 12, 24), 0.5, 0)],
    )


RINGS = (8, 12, 18, 28)
SHORT_PHASES = "a default phase is too short to halve the distance where the curvature is only μ"
SINGLE_ROUNDS = "by default each round takes a call, where `consensus_rounds` near χ would save most of them"
ONE_SEED = "probably the noise of one seed, since the slopes between neighbouring points run from 0.9 to 3.3"

CELLS = [
    fastest("OPAPC"),
    Cell(
        "smooth, convex",
        "PenaltySTM",
        exact(Quadratic),
        {"epsilon": 1e-4},
        [Sweep("1/ε", (1e-3, 1e-4, 1e-5, 1e-6), 0.5, 0.5), Sweep("χ", (*RINGS, 42), 0.5, 0)],
    ),
    Cell(
        "non-smooth, strongly convex",
        "RestartedSliding",
        sliding(first_step, phase_scale=4),
        {"mu": 0.5, "epsilon": 0.01},
        [Sweep("1/ε", (0.016, 0.004, 0.001, 0.00025), 0.5, 1), Sweep("χ", RINGS, 0.5, 0)],
    ),
    Cell(
        "non-smooth, strongly convex, default phases",
        "RestartedSliding",
        sliding(first_step),
        {"mu": 0.5},
        [Sweep("1/ε", (0.2, 0.12, 0.072, 0.043), 0.5, 1, SHORT_PHASES)],
    ),
    Cell(
        "non-smooth, convex",
        "Sliding",
        sliding(least_budget),
        {"epsilon": 0.1},
        [Sweep("1/ε", (0.4, 0.2, 0.1, 0.05), 1, 2), Sweep("χ", RINGS, 0.5, 0)],
    ),
    Cell(
        "stochastic, smooth, strongly convex",
        "ConsensusAGD",
        batched(Quadratic),
        {"kappa": 100, "epsilon": 1e-6, "variance": 1},
        [
            Sweep("κ", (25, 100, 400, 1600), 0.5, 1),
            Sweep("χ", RINGS, 0.5, None),
            Sweep("1/ε", (1e-5, 1e-6, 1e-7, 1e-8), 0, 1),
            Sweep("σ²", (1, 4, 16, 64), 0, 1),
            Sweep("m", (4, 8, 16, 32), 0, -1),
        ],
    ),
    Cell(
        "stochastic, smooth, convex",
        "PenaltySTM",
        batched(Quadratic),
        {"epsilon": 1e-4, "variance": 1},
        [
            Sweep("1/ε", (1e-3, 3e-4, 1e-4, 3e-5, 1e-5), 0.5, 2),
            Sweep("σ²", (1, 4, 16, 64), 0, 1),
            Sweep("m", (4, 8, 16, 32), 0, -1),
        ],
    ),
    Cell(
        "stochastic, non-smooth, strongly convex",
        "RestartedSliding",
        sliding(first_step, phase_scale=4),
        {"mu": 0.5, "epsilon": 0.04, "variance": 2},
        [Sweep("1/ε", (0.016, 0.004, 0.001), 0.5, 1), Sweep("σ²", (16, 32, 64, 128), 0, 1)],
    ),
    Cell(
        "stochastic, non-smooth, convex",
        "Sliding",
        sliding(least_budget),
        {"epsilon": 0.3, "variance": 2},
        [Sweep("1/ε", (0.3, 0.15, 0.075), 1, 2), Sweep("σ²", (8, 16, 32), 0, 1)],
    ),
    Cell(
        "dual, smooth, strongly convex",
        "SSTMsc",
        exact(DualQuadratic),
        {"kappa": 50, "epsilon": 1e-6},
        [Sweep("κ", (25, 100, 400, 1600), 0.5, 0.5), Sweep("χ", RINGS, 0.5, 0.5)],
    ),
    Cell(
        "dual, non-smooth, strongly convex",
        "SPDSTM",
        exact(Kink),
        {"mu": 0.5, "epsilon": 1e-4},
        [Sweep("1/ε", (1e-2, 1e-3, 1e-4, 1e-5), 0.5, 0.5), Sweep("χ", RINGS, 0.5, 0.5)],
    ),
    Cell(
        "stochastic dual, smooth, strongly convex",
        "SSTMsc",
        batched(DualQuadratic),
        {"kappa": 10, "epsilon": 1e-4, "variance": 1},
        [Sweep("1/ε", (1e-3, 1e-4, 1e-5, 1e-6), 0, 2), Sweep("σ²", (1, 4, 16, 64), 0, 1)],
    ),
    Cell(
        "stochastic dual, non-smooth, strongly convex",
        "SPDSTM",
        batched(Kink),
        {"mu": 0.5, "epsilon": 1e-3, "variance": 1},
        [Sweep("1/ε", (1e-2, 3e-3, 1e-3, 3e-4, 1e-4), 0.5, 2, ONE_SEED), Sweep("σ²", (1, 4, 16, 64), 0, 1)],
    ),
    Cell(
        "zeroth-order, non-smooth, convex",
        "ZOSA",
        sliding(least_budget),
        {"epsilon": 0.4, "width": 4},
        [
            Sweep("1/ε", (0.4, 0.2, 0.1), 1, 2),
            Sweep("χ", RINGS, 0.5, 0),
            Sweep("n", (4, 8, 16, 32), 0, 1),
        ],
    ),
    Cell(
        "zeroth-order, non-smooth, strongly convex",
        "RestartedZOSA",
        sliding(first_step, phase_scale=4),
        {"mu": 0.5, "epsilon": 0.04, "width": 4},
        [Sweep("1/ε", (0.016, 0.004, 0.001), 0.5, 1), Sweep("n", (4, 8, 16, 32), 0, 1)],
    ),
    Cell(
        "changing graph, smooth, strongly convex",
        "AccGT",
        exact(Chain),
        {"graph": wandering_break, "nodes": 6, "kappa": 100, "epsilon": 1e-6},
        [Sweep("κ", (50, 100, 200, 400), 0.5, 0.5), Sweep("χ", (6, 12, 18), 1, 0)],
    ),
    Cell(
        "changing graph, dual",
        "ADOM",
        exact(DualQuadratic),
        {"graph": wandering_break, "nodes": 6, "kappa": 25, "epsilon": 1e-4},
        [Sweep("κ", (25, 100, 400), 0.5, 0.5), Sweep("χ", (6, 9, 14), 1, 0, SINGLE_ROUNDS)],
    ),
]


def over_the_bound(sizes):
    """APAPC's rounds to 1e-6 on `Chain`, beside the lower bound, for pairs of (nodes, κ)."""
    rows = []
    for nodes, kappa in sizes:
        chain, net = Chain(nodes, kappa), td.Network("path", nodes, group="local")
        rounds, _ = first_step("APAPC", chain, net, 1e-6)
        rows.append({"nodes": nodes, "kappa": kappa, "rounds": rounds, "bound": chain.fewest_rounds(1e-6)})
    return rows
