"""python recipes/compare_federated.py --out runs/federated

FedAvg, Scaffold, gossip and Choco train one MLP on digits, of which each node holds only a few classes.
The picture shows the test accuracy against rounds and against bytes. It runs under torchrun unchanged.
"""

import argparse
from pathlib import Path

import torch
import torch.nn.functional as F
from matplotlib.figure import Figure
from sklearn.datasets import load_digits
from torch import nn
from torch.optim import SGD
from torch.utils.data import TensorDataset, random_split

import torchdec as td

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--nodes", type=int, default=20)
parser.add_argument("--alpha", type=float, default=0.1, help="smaller is more skewed")
parser.add_argument("--steps", type=int, default=1000, help="gradients per node, for every method")
parser.add_argument("--local-steps", type=int, default=10)
parser.add_argument("--lr", type=float, default=0.1)
parser.add_argument("--out", type=Path, default="runs/federated")
args = parser.parse_args()

torch.manual_seed(0)
pixels, labels = load_digits(return_X_y=True)
train, test = random_split(TensorDataset(torch.tensor(pixels / 16).float(), torch.tensor(labels)), [0.8, 0.2])
test_x, test_y = test[:]
start = nn.Sequential(nn.Linear(64, 64), nn.ReLU(), nn.Linear(64, 10))

lr, H = args.lr, args.local_steps
METHODS = {
    "FedAvg": ("server", lambda params, net: td.optim.FedAvg(SGD(params, lr), net, local_steps=H)),
    "Scaffold": ("server", lambda params, net: td.optim.Scaffold(params, net, lr=lr, local_steps=H)),
    "Gossip": ("ring", lambda params, net: td.optim.Gossip(SGD(params, lr), net, period=H)),
    "Choco": ("ring", lambda params, net: td.optim.Choco(params, net, lr=lr, compressor="sign")),
}

curves = {}
for name, (topology, build) in METHODS.items():
    net = td.Network(topology, args.nodes)
    loader = td.data.NodeLoader(train, net, batch_size=16, partition="dirichlet", alpha=args.alpha)
    model = td.Replicas(start, net)
    optimizer, curves[name] = build(model.parameters(), net), []
    for step in range(1, args.steps + 1):
        x, y = loader.draw()
        optimizer.zero_grad()
        (loader.weights * td.per_node(F.cross_entropy)(model(x), y)).sum().backward()
        optimizer.step()
        if step % H == 0 or step == args.steps:
            with optimizer.solution():
                accuracy = (model.average()(test_x).argmax(1) == test_y).float().mean().item()
            curves[name].append((net.rounds, net.bytes_sent, accuracy))
    if 0 in net.local_nodes:
        print(f"{name:9} {accuracy:.1%} after {net.rounds:,} rounds and {net.bytes_sent / 1e6:.0f} MB")

if 0 in net.local_nodes:
    figure = Figure(figsize=(9, 3.8), dpi=120, layout="constrained")
    by_rounds, by_bytes = figure.subplots(1, 2, sharey=True)
    for name, curve in curves.items():
        rounds, sent, accuracies = zip(*curve, strict=True)
        by_rounds.semilogx(rounds, accuracies, label=name)
        by_bytes.semilogx(sent, accuracies)
    by_rounds.set(xlabel="communication rounds", ylabel="test accuracy")
    by_bytes.set(xlabel="bytes sent")
    by_rounds.legend()
    args.out.mkdir(parents=True, exist_ok=True)
    figure.savefig(args.out / "comparison.png")
