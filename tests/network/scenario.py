"""One script of awkward rounds, which must give the same results on every transport."""

import networkx as nx
import torch

import torchdec as td
from torchdec.network.draws import Draws

NETWORKS = {
    "ring": ("ring", {}),
    "star": ("star", {}),
    "directed": (nx.DiGraph([(i, (i + 1) % 7) for i in range(7)] + [(0, 3), (0, 5)]), {}),
    "some ranks sit out": ([nx.compose(nx.empty_graph(7), nx.path_graph(4)), "ring"], {}),
    "random": ("random-matching", {}),
    "faulty": ("complete", {"drop": 0.5, "idle": 0.2}),
    "server": ("server", {}),
}


def play(group=None, place=lambda tensor: tensor):
    """By name of network: this process's rows of each result, the global results, and the counters."""
    outcomes = {}
    for name, (topology, options) in NETWORKS.items():
        net = td.Network(topology, 7, group=group, **options)
        draws = Draws(net, "scenario")
        image = draws.normal(0, 2, 3, 3).contiguous(memory_format=torch.channels_last)
        odd_bytes = draws.normal(1, 1).bfloat16()  # what follows it in a message is not aligned
        tensors = [place(t) for t in (odd_bytes, image, draws.normal(2, 3, 2).mT, draws.uniform(3))]
        for _ in range(4):
            tensors = net.mix(tensors)
        if net.schedule.symmetric:
            tensors.append(net.laplacian(tensors[1]))
            tensors.append(net.consensus(tensors[2], 3, "chebyshev" if net.schedule.period == 1 else "plain"))
        shared = [net.average(tensors[1]), net.gather(tensors[2]), net.maximum(tensors[3])]
        outcomes[name] = [t.cpu() for t in tensors], [t.cpu() for t in shared], net.state_dict()
    return outcomes


def assert_like_the_simulation(per_rank):
    for name, (rows, shared, counters) in play("local").items():
        theirs = [outcomes[name] for outcomes in per_rank]
        joined = [torch.cat(parts) for parts in zip(*(own for own, _, _ in theirs), strict=True)]
        torch.testing.assert_close(joined[0], rows[0], rtol=0, atol=0.02)  # bfloat16
        torch.testing.assert_close(joined[1:], rows[1:], rtol=0, atol=1e-13)
        for _, their_shared, their_counters in theirs:
            torch.testing.assert_close(their_shared, shared, rtol=0, atol=1e-13)
            assert their_counters == counters
