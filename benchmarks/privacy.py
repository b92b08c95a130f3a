"""Differential privacy: speed against Opacus, and accuracy.

In a private step each of 100 nodes draws 32 digits on average, clips each digit's gradient of a 64-64-10 MLP,
adds noise to their sum, and takes an SGD step. Ours also gossips on a ring. Opacus has a model and an
optimizer for each node, and gets its batches ready-made.

The accuracies are of softmax regression (step 0.5) that trains on 8,000 MNIST images, pooled to 14 × 14, and
is scored on 2,000 others. Each is a mean of three runs with `clip=1` and `noise=2`, and its
[ε](trust.md) is for δ = 1e-5. With privacy of records, a ring of 8 nodes takes 400 steps on 5% of the rows.
With privacy of clients there are 1,000 of them, and 10% take part in each of 100 rounds of 2 steps.
"""

import gzip
import statistics
import warnings

import numpy as np
import torch
import torch.nn.functional as F
from opacus import GradSampleModule
from opacus.optimizers import DPOptimizer
from sklearn.datasets import load_digits
from torch import nn
from torch.optim import SGD
from torch.utils.data import TensorDataset

import torchdec as td
from benchmarks.common import DATA, Figure, medians, report

NODES, BATCH, PRIVATE = 100, 32, {"clip": 1.0, "noise": 2.0}


def mlp():
    return nn.Sequential(nn.Linear(64, 64), nn.ReLU(), nn.Linear(64, 10))


def private_step(model, loader, opt):
    opt.zero_grad()
    td.private_backward(model, F.cross_entropy, *loader.draw(), **PRIVATE)
    opt.step()


def speed():
    pixels, labels = map(torch.as_tensor, load_digits(return_X_y=True))
    rows = torch.arange(NODES * 10 * BATCH) % len(labels)
    data, net = TensorDataset(pixels[rows].float() / 16, labels[rows]), td.Network("ring", NODES)
    model, loader = td.Replicas(mlp(), net), td.data.NodeLoader(data, net, BATCH, poisson=True)
    opt = td.optim.Gossip(SGD(model.parameters(), 0.1), net)
    modules, (x, y) = [GradSampleModule(mlp()) for _ in range(NODES)], data[:BATCH]
    settings = {"noise_multiplier": 2.0, "max_grad_norm": 1.0, "expected_batch_size": BATCH}
    optimizers = [DPOptimizer(SGD(module.parameters(), 0.1), **settings) for module in modules]

    def loop():
        for module, optimizer in zip(modules, optimizers, strict=True):
            optimizer.zero_grad()
            F.cross_entropy(module(x), y).backward()
            optimizer.step()

    with warnings.catch_warnings(action="ignore"):
        ours, theirs = medians(lambda: private_step(model, loader, opt), loop, repeats=9)
    against = f"{ours * 1e3:.0f} ms against {theirs * 1e3:.0f} ms"
    return Figure(
        "A private step of 100 nodes, faster than a loop of Opacus", theirs / ours, at_least=5, detail=against
    )


def mnist():
    def read(name, header):
        return torch.tensor(
            np.frombuffer(gzip.decompress((DATA / "mnist" / name).read_bytes()), np.uint8)[header:]
        )

    images = read("t10k-images-idx3-ubyte.gz", 16).view(-1, 1, 28, 28) / 255
    return TensorDataset(F.avg_pool2d(images, 2).flatten(1), read("t10k-labels-idx1-ubyte.gz", 8).long())


def records(train):
    model = td.Replicas(nn.Linear(196, 10), net := td.Network("ring", 8))
    loader = td.data.NodeLoader(train, net, 50, poisson=True)
    opt = td.optim.Gossip(SGD(model.parameters(), 0.5), net)
    for _ in range(400):
        private_step(model, loader, opt)
    return model.average(), loader.epsilon(1e-5)


def clients(train):
    model = td.Replicas(nn.Linear(196, 10), net := td.Network("server", 1000))
    loader = td.data.NodeLoader(train, net, 8)
    opt = td.optim.FedAvg(SGD(model.parameters(), 0.5), net, local_steps=2, clients=0.1, **PRIVATE)
    while net.rounds < 100:
        x, y = loader.draw(nodes := opt.active_nodes)
        opt.zero_grad()
        td.per_node(F.cross_entropy)(model(x, nodes=nodes), y).sum().backward()
        opt.step()
    return model.average(), opt.epsilon(1e-5)


def accuracy(run, data, reference):
    """`reference` is a separate implementation's."""
    scores = []
    for seed in range(3):
        torch.manual_seed(seed)
        train, test = torch.utils.data.random_split(data, [8000, 2000])
        (final, epsilon), (x, y) = run(train), test[:]
        scores.append(100 * float((final(x).argmax(1) == y).float().mean()))
    what = f"Accuracy with privacy of {run.__name__}, ε = {epsilon:.3f}"
    each = "runs: " + ", ".join(f"{score:.1f}%" for score in scores)
    return Figure(what, statistics.mean(scores), "%", at_least=reference - 2, detail=each)


if __name__ == "__main__":
    report(__file__, [speed(), accuracy(records, images := mnist(), 85.4), accuracy(clients, images, 86.3)])
