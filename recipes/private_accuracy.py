"""python recipes/private_accuracy.py --out runs/privacy

Accuracy against ε, for softmax regression on digits: with each record protected on a ring of 4 nodes, and
with each of 700 clients protected by a server. The noise is worked out from ε. A dashed line shows the same
training with clipping and no noise. Needs the `privacy` extra.
"""

import argparse
from pathlib import Path

import torch
import torch.nn.functional as F
from matplotlib.figure import Figure
from sklearn.datasets import load_digits
from torch.utils.data import TensorDataset, random_split

import torchdec as td

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--epsilons", type=float, nargs="+", default=[0.5, 1, 2, 4, 8])
parser.add_argument("--delta", type=float, default=1e-5)
parser.add_argument("--steps", type=int, default=100)
parser.add_argument("--repeats", type=int, default=5, help="runs to average, since no two are alike")
parser.add_argument("--out", type=Path, default="runs/privacy")
args = parser.parse_args()

torch.manual_seed(0)
pixels, labels = load_digits(return_X_y=True)
# Centred by a constant, since the data's own mean would not be private.
digits = TensorDataset(torch.tensor(pixels / 16 - 0.3).float(), torch.tensor(labels))
train, test = random_split(digits, [1400, len(digits) - 1400])


def records(**privacy):
    net = td.Network("ring", 4)
    model = td.Replicas(torch.nn.Linear(64, 10), net)
    loader = td.data.NodeLoader(train, net, batch_size=70, poisson=True)
    opt = td.optim.Gossip(torch.optim.SGD(model.parameters(), lr=0.5), net)
    for _ in range(args.steps):
        x, y, mask = loader.draw()
        opt.zero_grad()
        td.private_backward(model, F.cross_entropy, x, y, mask, clip=1.0, **privacy)
        opt.step()
    return loader.epsilon(args.delta), model.average()


def clients(**privacy):
    net = td.Network("server", 700)
    model = td.Replicas(torch.nn.Linear(64, 10), net)
    loader = td.data.NodeLoader(train, net, batch_size=2)
    local = torch.optim.SGD(model.parameters(), lr=0.5)
    opt = td.optim.FedAvg(local, net, local_steps=1, clients=0.2, clip=0.5, **privacy)
    for _ in range(args.steps):
        nodes = opt.active_nodes
        x, y = loader.draw(nodes)
        opt.zero_grad()
        td.per_node(F.cross_entropy)(model(x, nodes=nodes), y).sum().backward()
        opt.step()
    with opt.solution():
        return opt.epsilon(args.delta), model.average()


def measure(run, **privacy):
    """The ε of one run, and the mean accuracy of several."""
    (x, y), (spent, models) = test[:], zip(*(run(**privacy) for _ in range(args.repeats)), strict=True)
    accuracy = torch.stack([model(x).argmax(1) == y for model in models]).float().mean().item()
    print(f"{run.__name__}: {accuracy:.1%} at ε = {spent[0]:.2f}")
    return spent[0], accuracy


figure = Figure(figsize=(5.5, 3.8), dpi=120, layout="constrained")
axes, curves = figure.subplots(), {}
for run, length in ((records, {"steps": args.steps}), (clients, {"rounds": args.steps})):
    curves[run] = [measure(run, epsilon=target, delta=args.delta, **length) for target in args.epsilons]
    (line,) = axes.semilogx(*zip(*curves[run], strict=True), marker="o", label=f"privacy of {run.__name__}")
    axes.axhline(measure(run, noise=0.0)[1], color=line.get_color(), linestyle="--", linewidth=1)
axes.plot([], [], "k--", linewidth=1, label="without noise")
axes.set(xlabel=f"ε, at δ = {args.delta:g}", ylabel="test accuracy")
axes.set_xticks(args.epsilons, [f"{each:g}" for each in args.epsilons])
axes.minorticks_off()
axes.legend()
args.out.mkdir(parents=True, exist_ok=True)
figure.savefig(args.out / "privacy.png")
