"""Nodes whose changes are known, and small private models."""

import math
import warnings
from contextlib import contextmanager
from unittest import mock

import numpy as np
import torch
import torch.nn.functional as F
from torch import nn
from torch.utils.data import TensorDataset

import torchdec as td


@contextmanager
def repeatable(seed=0):
    """The same "entropy" each time, so that no test of a statistic can fail by chance."""
    with mock.patch("torchdec.trust.entropy.RAND_bytes", np.random.default_rng(seed).bytes):
        yield


@contextmanager
def recorded():
    """The texts of the block's warnings, once it has ended."""
    texts = []
    with warnings.catch_warnings(record=True, action="always") as caught:
        yield texts
    texts += [str(each.message) for each in caught]


def changes(nodes=7, width=5):
    return torch.randn(nodes, width, generator=torch.Generator().manual_seed(0), dtype=torch.float64)


class Pushed:
    """In every step node i moves by row i of `moves`, from 0."""

    def __init__(self, moves, graph="server", group=None, weights=None, **options):
        self.net = td.Network(graph, len(moves), group=group, weights=weights)
        self.moves, self.x = moves[list(self.net.local_nodes)], self.net.replicate(torch.zeros_like(moves[0]))
        sgd = torch.optim.SGD([self.x], lr=1.0)
        if graph == "server" and "period" not in options:
            self.opt = td.optim.FedAvg(sgd, self.net, **{"local_steps": 1} | options)
        else:
            self.opt = td.optim.Gossip(sgd, self.net, **options)

    def run(self, steps=1):
        for _ in range(steps):
            self.x.grad = -self.moves
            self.opt.step()
        return self

    def answer(self):
        with self.opt.solution():
            return self.x.detach().clone()

    def resumed_from(self, other, folder):
        td.save(folder, other.net, x=other.x, opt=other.opt)
        td.load(folder, self.net, x=self.x, opt=self.opt)
        return self


def mlp():
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(4, 5), nn.Tanh(), nn.Linear(5, 3)).double()


def dataset(rows=60):
    x = torch.randn(rows, 4, generator=torch.Generator().manual_seed(1), dtype=torch.float64)
    return TensorDataset(x, x[:, :3].argmax(1))


class Records:
    """DP-SGD on three clients of 10, 20 and 30 rows."""

    def __init__(self, group=None, clients=None, batch_size=5):
        self.net = td.Network("server", 3, group=group)
        self.model, shards = td.Replicas(mlp(), self.net), np.split(np.arange(60), [10, 30])
        self.loader = td.data.NodeLoader(dataset(), self.net, batch_size, partition=shards, poisson=True)
        self.opt = td.optim.FedAvg(
            torch.optim.SGD(self.model.parameters(), 0.1), self.net, local_steps=1, clients=clients
        )
        self.parts, self.taken = {"model": self.model, "opt": self.opt, "loader": self.loader}, []

    def train(self, steps, /, **privacy):
        for _ in range(steps):
            self.taken += self.opt.active_nodes.tolist()
            batch = self.loader.draw(self.opt.active_nodes)
            self.opt.zero_grad()
            td.private_backward(self.model, F.cross_entropy, *batch, clip=1.0, **privacy or {"noise": 2.0})
            self.opt.step()
        return self


def by_rows(module, x, y, clip):
    trained = [p for p in module.parameters() if p.requires_grad]
    sums = [torch.zeros_like(p) for p in trained]
    for row, label in zip(x, y, strict=True):
        grads = torch.autograd.grad(
            F.cross_entropy(module(row[None]), label[None]), trained, materialize_grads=True
        )
        norm = math.sqrt(sum(g.square().sum() for g in grads))
        sums = [total + g * clip / max(norm, clip) for total, g in zip(sums, grads, strict=True)]
    return sums
