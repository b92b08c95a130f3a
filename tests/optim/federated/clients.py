"""FedAvg with every feature at once, and the same by a model and an optimizer for each client."""

import copy

import numpy as np
import torch
import torch.nn.functional as F
from torch import nn
from torch.optim import Adam
from torch.utils.data import TensorDataset

import torchdec as td

SIZES, LOCAL_STEPS, BATCH = [9, 30, 5, 14, 22, 7], 3, 4
SHARDS = np.split(np.arange(sum(SIZES)), np.cumsum(SIZES)[:-1])
PERSONAL = {"none": (), "head": ("3.",), "norm": ("1.",)}  # the beginnings of their names


def module():
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(4, 5, bias=False), nn.BatchNorm1d(5), nn.Tanh(), nn.Linear(5, 3)).double()


def dataset():
    features = 2 + torch.randn(sum(SIZES), 4, generator=torch.Generator().manual_seed(1), dtype=torch.float64)
    return TensorDataset(features, features[:, :3].argmax(1))


def groups(named, personal):
    named = dict(named)
    own = [p for name, p in named.items() if name.startswith(PERSONAL[personal])]
    common = [p for name, p in named.items() if not name.startswith(PERSONAL[personal])]
    return [{"params": common}, {"params": own, "personal": True}] if own else common


def losses(outputs, labels):
    return F.cross_entropy(outputs, labels, reduction="none")


class Federation:
    def __init__(self, personal="none", group=None, **options):
        self.net = td.Network("server", len(SIZES), group=group)
        self.model = td.Replicas(module(), self.net)
        self.loader = td.data.NodeLoader(dataset(), self.net, BATCH, partition=SHARDS, shuffle=False)
        adam = Adam(groups(self.model.module.named_parameters(), personal), lr=0.05)
        options = {"clients": 2, "local_steps": LOCAL_STEPS, "rows": SIZES} | options
        self.opt, self.cohorts = td.optim.FedAvg(adam, self.net, **options), []

    def train(self, steps):
        for _ in range(steps):
            nodes = self.opt.active_nodes
            self.cohorts.append(nodes.tolist())
            x, y = self.loader.draw(nodes)
            self.opt.zero_grad()
            self.losses = td.per_node(F.cross_entropy)(self.model(x, nodes=nodes), y)
            self.losses.sum().backward()
            self.opt.step()
        return self

    def parts(self):
        return {"model": self.model, "opt": self.opt, "loader": self.loader}

    def result(self):
        """Every client's state inside `solution()`, and its mean loss."""
        with self.opt.solution():
            state = {name: self.net.gather(rows) for name, rows in self.model.module.state_dict().items()}
            return state, td.evaluate(self.model, self.loader, losses).per_node


def by_hand(cohorts, personal):
    """The same as `Federation.result`, after the steps of these cohorts, with nothing of torchdec."""
    data, clients = dataset(), [module() for _ in SIZES]
    optimizers = [Adam(client.parameters(), lr=0.05) for client in clients]
    server = {k: v for k, v in module().state_dict().items() if not k.startswith(PERSONAL[personal])}
    for start in range(0, len(cohorts), LOCAL_STEPS):
        results, cohort = [], cohorts[start]
        for i in cohort:
            clients[i].load_state_dict(server, strict=False)
            for step in range(start, start + LOCAL_STEPS):
                x, y = data[SHARDS[i][(step * BATCH + np.arange(BATCH)) % SIZES[i]]]
                optimizers[i].zero_grad()
                F.cross_entropy(clients[i](x), y).backward()
                optimizers[i].step()
            results.append((SIZES[i], copy.deepcopy(clients[i].state_dict())))
        rows = sum(SIZES[i] for i in cohort)
        server = {name: sum(size * state[name] for size, state in results) / rows for name in server}
    for client in clients:
        client.eval().load_state_dict(server, strict=False)
    state = {name: torch.stack([c.state_dict()[name] for c in clients]) for name in clients[0].state_dict()}
    scores = [losses(c(data[rows][0]), data[rows][1]).mean() for c, rows in zip(clients, SHARDS, strict=True)]
    return state, torch.stack(scores).detach()
