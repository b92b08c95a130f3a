"""The advice of the graphs, the network, the replicas and the barycenters."""

import networkx as nx
import numpy as np
import torch
from torch import nn
from torch.utils.checkpoint import checkpoint

import torchdec as td
from tests.nn.modules import NODES, Apply, mlp, replicated, vectors
from tests.remedies.advice import remedy, table

SWAP = np.array([[0.0, 1], [1, 0]])
ROWS = np.array([[0.5, 0.5], [0.25, 0.75]])
CYCLE = nx.cycle_graph(4)
PAIR = nx.Graph([(0, 1)])
HISTOGRAMS = torch.tensor([[1.0, 2, 5], [5, 2, 1]]).double()
COST = (torch.arange(3.0)[:, None] - torch.arange(3.0)).square().double()


@table(
    ("choose a divisor of 6", {"graph": "grid:rows=4", "nodes": 6}, {"graph": "grid:rows=3"}),
    ("use 'exponential'", {"graph": "hypercube", "nodes": 6}, {"graph": "exponential"}),
    ("choose an even one below 5", {"graph": "regular:degree=3", "nodes": 5}, {"graph": "regular:degree=4"}),
    (
        "set 'hierarchical:host_size=N'",
        {"graph": "hierarchical:host_size=4", "nodes": 6},
        {"graph": "hierarchical:host_size=3"},
    ),
    ("raise the radius", {"graph": "geometric:radius=0.001", "nodes": 4}, {"graph": "geometric:radius=0.9"}),
    ("write rows=NUMBER", {"graph": "grid:rows=", "nodes": 6}, {"graph": "grid:rows=2"}),
    ("use 'server'", {"graph": "complete", "nodes": 50_000}, {"graph": "server"}),
    ("use (I + M)/2", {"graph": SWAP}, {"graph": (np.eye(2) + SWAP) / 2}),
    ("Transpose a row-stochastic matrix", {"graph": ROWS}, {"graph": ROWS.T}),
    ("networkx.from_numpy_array(A)", {"graph": 1 - np.eye(3)}, {"graph": nx.from_numpy_array(1 - np.eye(3))}),
    ("leave out weights=", {"graph": ROWS.T, "weights": "laplacian"}, {"weights": None}),
    (
        "use weights='push-sum'",
        {"graph": "directed-ring", "nodes": 4, "weights": "metropolis"},
        {"weights": "push-sum"},
    ),
    ("use it alone", {"graph": ["random-matching", "ring"], "nodes": 4}, {"graph": "random-matching"}),
    ("match them", {"graph": CYCLE, "nodes": 5}, {"nodes": 4}),
    (
        "add the missing nodes without edges",
        {"graph": [CYCLE, PAIR]},
        {"graph": [CYCLE, nx.compose(PAIR, nx.empty_graph(4))]},
    ),
    (
        "pass window= and gap= to Network, or the graphs as a list",
        {"graph": lambda _: CYCLE},
        {"window": 1, "gap": 0.5},
        {"graph": [CYCLE]},
    ),
    ("raise window=", {"graph": [CYCLE, nx.empty_graph(4)], "window": 1}, {"window": 2}),
)
def test_graphs(graph, nodes=None, **options):
    net = td.Network(graph, nodes, **options)
    x = torch.rand(net.nodes, 1).double()
    return (net.spectrum.gap > 0, net.mix(x).sum()), (True, x.sum())


@remedy("convert it first")
def test_whole_numbers(mended):
    x = torch.arange(3)[:, None]
    return td.Network("complete", 3).mix(x.float() if mended else x), torch.ones(3, 1)


@remedy("`with net.averaging(model)`", ".average() of the Replicas inside it")
def test_replicas_inside_a_model(mended):
    inner = replicated(nn.Linear(1, 1))
    model, net = nn.Sequential(inner), inner.net
    inner.module.bias.data = torch.arange(NODES).float()[:, None]
    if mended == 1:
        with net.averaging(model):
            return inner.module.bias[0].item(), 2.0
    return (inner.average() if mended else net.averaged(model)).bias.item(), 2.0


@remedy("use td.Replicas(model, net)")
def test_averaging_a_plain_model(mended):
    net, module, x = td.Network("ring", NODES), mlp(), vectors().float()
    model = td.Replicas(module, net) if mended else module
    with net.averaging(model):
        return model(x), module(x)


@remedy("pass tensors", "a list with an entry per node")
def test_an_array_for_all_nodes(mended):
    x = vectors()
    sums = replicated(Apply(lambda _, x: torch.as_tensor(x).sum()))([x.numpy(), x, list(x.numpy())][mended])
    return list(sums), list(x.sum((1, 2)))


@remedy("remove it, and pass chunk_size= to Replicas")
def test_checkpoint_around_replicas(mended):
    model, x = replicated(nn.Dropout(), chunk_size=1 if mended else None), vectors().requires_grad_()
    y = model(x) if mended else checkpoint(model, x, use_reentrant=False)
    y.sum().backward()
    return x.grad * x, y


@remedy("needs vectorize=False")
def test_stored_attribute(mended):
    module, x = Apply(lambda m, x: setattr(m, "last", x) or 2 * x), vectors()
    return replicated(module, vectorize=not mended)(x), 2 * x


@table(
    (
        "give a forbidden move a large finite cost",
        {"cost": COST.where(COST < 4, torch.inf)},
        {"cost": COST.where(COST < 4, 1e6)},
    ),
    ("raise reg", {"reg": 1e-20}, {"reg": 1.0}),
    ("Raise max_rounds, reg or tol", {"max_rounds": 2}, {"max_rounds": 500}, {"reg": 1e8}, {"tol": 2.0}),
    ("use 'momentum'", {"solver": "saa", "graph": "ring", "neighbours_only": True}, {"solver": "momentum"}),
    ("use solver='momentum'", {"solver": "saa", "graph": "ring", "drop": 0.1}, {"solver": "momentum"}),
    (
        "never fail: leave it out",
        {"graph": "ring", "drop": 0.1, "neighbours_only": True},
        {"neighbours_only": None},
    ),
    ("pass network= too", {"owners": [0, 1]}, {"graph": "ring"}),
    ("use an undirected graph", {"graph": "directed-ring", "nodes": 4, "copies": 2}, {"graph": "ring"}),
    (
        "give one per node, or name each row's node in owners=",
        {"graph": "ring", "copies": 2},
        {"copies": 1},
        {"owners": [0, 1, 0, 1]},
    ),
    ("at least one", {"graph": "ring", "owners": [0, 0]}, {"owners": [0, 1]}),
    (
        "give one of its histograms a positive weight",
        {"graph": "ring", "copies": 2, "owners": [0, 1, 0, 1], "weights": [1, 0, 1, 0]},
        {"weights": [1, 2, 1, 0]},
    ),
)
def test_barycenters(cost=COST, reg=1.0, graph=None, nodes=2, drop=0.0, copies=1, **options):
    """Mirrored histograms have a symmetric barycenter."""
    network = graph and td.Network(graph, nodes, drop=drop)
    found = td.barycenter(HISTOGRAMS.repeat(copies, 1), cost, reg, network=network, **options)
    return (found.converged, found.barycenter), (True, found.barycenter.flip(0))


@table(
    (
        "Raise max_iterations, reg or tol",
        {"max_iterations": 1},
        {"max_iterations": 500},
        {"reg": 1e8},
        {"tol": 2.0},
    )
)
def test_stream(reg=1.0, **options):
    stream = td.ot.StreamingBarycenter(COST, reg, **options)
    return (stream.update(HISTOGRAMS[0]).sum().item(), stream.converged), (1.0, True)
