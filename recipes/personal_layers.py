"""python recipes/personal_layers.py --out runs/personal

12 clients hold digits in skewed proportions, each from a scanner with its own background, and a quarter of
them compute at a time. They train one model, then a shared body with a personal head, then one with personal
BatchNorm. Each client is scored on held-out rows of its own. Try --method Gossip. It runs under torchrun too.
"""

import argparse
from pathlib import Path

import numpy as np
import torch
import torch.nn.functional as F
from sklearn.datasets import load_digits
from torch import nn
from torch.utils.data import Subset, TensorDataset

import torchdec as td

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--method", choices=["FedAvg", "Gossip"], default="FedAvg")
parser.add_argument("--nodes", type=int, default=12)
parser.add_argument("--alpha", type=float, default=0.3, help="smaller is more skewed")
parser.add_argument("--steps", type=int, default=300)
parser.add_argument("--seed", type=int, default=0)
parser.add_argument("--out", default="runs/personal")
args = parser.parse_args()

pixels, labels = load_digits(return_X_y=True)
shards = td.data.partition(labels, args.nodes, "dirichlet", alpha=args.alpha, seed=args.seed)
if min(map(len, shards)) < 2:
    parser.error("a client has too few rows to hold any out: lower --nodes, or raise --alpha")
scanners = np.random.default_rng(args.seed)
for rows in shards:
    pixels[rows] += scanners.uniform(0, 16, 64)
digits = TensorDataset(torch.tensor(pixels / 16).float(), torch.tensor(labels))
train_sets = [Subset(digits, np.delete(rows, np.s_[::3])) for rows in shards]
test_sets = [Subset(digits, rows[::3]) for rows in shards]


def correct(outputs, targets):
    return outputs.argmax(1) == targets


def train(personal, monitor, net):
    torch.manual_seed(args.seed)
    layers = {
        "body": nn.Linear(64, 32),
        "norm": nn.BatchNorm1d(32),
        "relu": nn.ReLU(),
        "head": nn.Linear(32, 10),
    }
    model = td.Replicas(nn.Sequential(*layers.values()), net)
    groups = [
        {"params": layer.parameters(), "personal": name == personal}
        for name, layer in zip(layers, model.module, strict=True)
        if name != "relu"
    ]
    local, sampled = torch.optim.SGD(groups, lr=0.2), max(1, args.nodes // 4)
    if args.method == "FedAvg":
        opt = td.optim.FedAvg(local, net, local_steps=10, clients=sampled, rows=list(map(len, train_sets)))
    else:
        opt = td.optim.Gossip(local, net)

    loader, draws = td.data.NodeLoader(train_sets, net, batch_size=16), np.random.default_rng(args.seed)
    for step in range(1, args.steps + 1):
        if args.method == "FedAvg":
            nodes = opt.active_nodes
        else:
            nodes = np.intersect1d(draws.choice(args.nodes, sampled, replace=False), net.local_nodes)
        x, y = loader.draw(nodes)
        opt.zero_grad()
        losses = td.per_node(F.cross_entropy)(model(x, nodes=nodes), y)
        losses.sum().backward()
        opt.step()
        monitor.log(step, loss=losses)

    with opt.solution(), net.averaging(model):  # the shared layers, beside each client's personal ones
        scores = td.evaluate(model, td.data.NodeLoader(test_sets, net), correct)
    monitor.histogram(args.steps, "accuracy", scores.per_node)
    return scores


results = {}
for personal in ("none", "head", "norm"):
    net = td.Network("server" if args.method == "FedAvg" else "ring", args.nodes, seed=args.seed)
    with td.Monitor(Path(args.out, personal), net) as monitor:
        scores = results[personal] = train(personal, monitor, net)
    if 0 in net.local_nodes:
        print(
            f"personal: {personal}  mean accuracy {scores.mean:.1%}  worst client {scores.per_node.min():.1%}"
        )
