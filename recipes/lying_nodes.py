"""python recipes/lying_nodes.py --out runs/liars

Each defence against each attack. Twenty nodes train an MLP on digits, of which each holds about two classes,
and two of them lie. The picture shows the honest nodes' test accuracy.
"""

import argparse
import warnings
from contextlib import suppress
from pathlib import Path

import numpy as np
import torch
import torch.nn.functional as F
from matplotlib.figure import Figure
from sklearn.datasets import load_digits
from torch import nn
from torch.utils.data import TensorDataset

import torchdec as td

NODES, LIARS, LOCAL_STEPS = 20, [0, 3], 5
DEFENCES = {  # the graph, and the optimizer's arguments
    "mean": ("server", {}),
    "median": ("server", {"tolerate": 2, "aggregate": "median"}),
    "trimmed-mean": ("server", {"tolerate": 2, "aggregate": "trimmed-mean"}),
    "krum": ("server", {"tolerate": 2, "aggregate": "krum"}),
    "nnm": ("server", {"tolerate": 2}),
    "gossip": ("exponential", {}),
    "clipped-gossip": ("exponential", {"tolerate": 2}),
}
ATTACKS = ["none", "flip", "alie", "ipm", "nan", "dissensus"]

pixels, labels = map(torch.as_tensor, load_digits(return_X_y=True))
digits = TensorDataset(pixels.float() / 16, labels)


def accuracy(defence, attack, rounds=60, seed=0, deal=0):
    """The mean over the honest nodes. `deal` seeds who holds which rows, and `seed` the training."""
    graph, options = DEFENCES[defence]
    if attack != "none":
        options = options | {"liars": LIARS, "attack": attack}
    generator = np.random.default_rng(deal)
    train, test = np.split(generator.permutation(len(digits)), [1400])
    pieces = train[labels[train].argsort(stable=True)].reshape(2 * NODES, -1)
    shards = generator.permutation(pieces).reshape(NODES, -1)

    torch.manual_seed(seed)
    net = td.Network(graph, NODES, seed=seed, group="local")
    model = td.Replicas(nn.Sequential(nn.Linear(64, 32), nn.ReLU(), nn.Linear(32, 10)), net)
    loader = td.data.NodeLoader([TensorDataset(*digits[rows]) for rows in shards], net, batch_size=16)
    local = torch.optim.SGD(model.parameters(), lr=0.3)
    if graph == "server":
        opt = td.optim.FedAvg(local, net, local_steps=LOCAL_STEPS, **options)
    else:
        opt = td.optim.Gossip(local, net, period=LOCAL_STEPS, **options)

    # A server without a defence stops at NaN, and is scored by its last model.
    with suppress(FloatingPointError), warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        while net.rounds < rounds:
            x, y = loader.draw()
            opt.zero_grad()
            td.per_node(F.cross_entropy)(model(x), y).sum().backward()
            opt.step()
    x, y = digits[test]
    with opt.solution():
        right = (model(x.expand(NODES, -1, -1)).argmax(2) == y).float().mean(1)
    return float(np.delete(right.numpy(), LIARS).mean())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--defences", nargs="+", choices=DEFENCES, default=list(DEFENCES))
    parser.add_argument("--attacks", nargs="+", choices=ATTACKS, default=ATTACKS)
    parser.add_argument("--rounds", type=int, default=60)
    parser.add_argument("--seed", type=int, default=0, help="of the first weights and the batches")
    parser.add_argument("--deal", type=int, default=0, help="the seed of who holds which rows")
    parser.add_argument("--out", type=Path, default="runs/liars")
    args = parser.parse_args()

    scores = np.full((len(args.defences), len(args.attacks)), np.nan)
    print(f"{'':15}", *(f"{attack:>9}" for attack in args.attacks))
    for row, defence in zip(scores, args.defences, strict=True):
        for column, attack in enumerate(args.attacks):
            if attack != "dissensus" or DEFENCES[defence][0] != "server":
                row[column] = accuracy(defence, attack, args.rounds, args.seed, args.deal)
        print(f"{defence:15}", *(" " * 9 if np.isnan(score) else f"{score:9.1%}" for score in row))

    figure = Figure(figsize=(6.5, 4.2), dpi=120, layout="constrained")
    axes = figure.subplots()
    axes.imshow(scores, cmap="Blues", vmin=0, vmax=1, aspect="auto")
    for row, column in np.argwhere(np.isfinite(scores)):
        score = scores[row, column]
        axes.text(column, row, f"{score:.0%}", ha="center", va="center", color="w" if score > 0.6 else "k")
    axes.set_xticks(range(len(args.attacks)), args.attacks)
    axes.set_yticks(range(len(args.defences)), args.defences)
    axes.set(xlabel="attack", ylabel="defence", title="Test accuracy with 2 liars among 20 nodes")
    args.out.mkdir(parents=True, exist_ok=True)
    figure.savefig(args.out / "liars.png")
