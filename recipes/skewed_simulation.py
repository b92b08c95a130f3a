"""python recipes/skewed_simulation.py --out runs/skewed

64 nodes on a ring, simulated in one process, each holding digits of only a few classes. Every node runs
Adam, and gradient tracking corrects for the skew: compare --no-track. It runs under torchrun unchanged.
"""

import argparse

import torch
import torch.nn.functional as F
from sklearn.datasets import load_digits
from torch import nn
from torch.utils.data import TensorDataset, random_split

import torchdec as td

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--nodes", type=int, default=64)
parser.add_argument("--graph", default="ring")
parser.add_argument("--alpha", type=float, default=0.1, help="smaller is more skewed")
parser.add_argument("--epochs", type=int, default=200)
parser.add_argument("--track", action=argparse.BooleanOptionalAction, default=True)
parser.add_argument("--out", default="runs/skewed")
args = parser.parse_args()

torch.manual_seed(0)
pixels, labels = load_digits(return_X_y=True)
train, test = random_split(TensorDataset(torch.tensor(pixels / 16).float(), torch.tensor(labels)), [0.8, 0.2])
test_x, test_y = test[:]

net = td.Network(args.graph, nodes=args.nodes)
loader = td.data.NodeLoader(train, net, batch_size=8, partition="dirichlet", alpha=args.alpha)
model = td.Replicas(nn.Sequential(nn.Linear(64, 64), nn.ReLU(), nn.Linear(64, 10)), net)
optimizer = td.optim.Gossip(torch.optim.Adam(model.parameters(), lr=3e-3), net, track=args.track)

with td.Monitor(args.out, net) as monitor:
    for epoch in range(1, args.epochs + 1):
        for x, y in loader:
            optimizer.zero_grad()
            losses = loader.weights * td.per_node(F.cross_entropy)(model(x), y)
            losses.sum().backward()
            optimizer.step()
        if epoch % 20 == 0 or epoch == args.epochs:
            accuracy = (model.average()(test_x).argmax(1) == test_y).float().mean().item()
            logged = monitor.log(loader.steps, params=model.parameters(), loss=losses, accuracy=accuracy)
            if 0 in net.local_nodes:
                print(f"epoch {epoch}: loss {logged['loss']:.3f}, test accuracy {accuracy:.1%}")
