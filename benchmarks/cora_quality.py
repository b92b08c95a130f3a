"""A GCN on Cora, split over 8 nodes

The model and training loop of `recipes/gcn_cora.py`: 200 steps of Adam on a ring of 8, where each node holds
the subgraph of some communities and edges between subgraphs are lost. The reference is the same GCN, from the
same start, trained by plain Adam on the whole graph. Figures are test accuracies on the whole graph after the
last step, as means over 5 seeds.
"""

import shutil
import tempfile
from statistics import mean

import torch

import torchdec as td
from benchmarks.common import DATA, Figure, report
from recipes import gcn_cora as recipe

SEEDS, STEPS = range(5), 200


def one_machine(graph, seed):
    torch.manual_seed(seed)
    model = recipe.GCN(graph.num_features, int(graph.y.max()) + 1)
    optimizer = torch.optim.Adam(model.parameters(), lr=0.01, weight_decay=5e-4)
    for _ in range(STEPS):
        optimizer.zero_grad()
        (recipe.summed_loss(model(graph), graph) / graph.train_mask.sum()).backward()
        optimizer.step()
    return 100 * recipe.accuracy(model, graph)


def on_a_ring(graph, seed, track):
    torch.manual_seed(seed)
    net = td.Network("ring", 8, seed=seed)
    with tempfile.TemporaryDirectory() as logs, td.Monitor(logs, net) as monitor:
        return 100 * recipe.train(graph, net, monitor, steps=STEPS, track=track)


def main():
    with tempfile.TemporaryDirectory() as folder:  # Planetoid writes beside its files
        shutil.copytree(DATA / "cora", folder, dirs_exist_ok=True, copy_function=shutil.copyfile)
        graph = recipe.cora(folder)
    scores = {
        "one machine": [one_machine(graph, seed) for seed in SEEDS],
        "Gossip over Adam": [on_a_ring(graph, seed, track=False) for seed in SEEDS],
        "Gossip over Adam, track=True": [on_a_ring(graph, seed, track=True) for seed in SEEDS],
    }
    figures = [
        Figure(name, mean(values), "%", detail=f"{min(values):.1f} to {max(values):.1f}")
        for name, values in scores.items()
    ]
    loss = figures[0].value - figures[2].value
    report(__file__, [*figures, Figure("one machine minus track=True", loss, "points", at_most=2)])


if __name__ == "__main__":
    main()
