"""A user's training script with every kind of state, for the tests of checkpoints."""

import torch
import torch.nn.functional as F
from torch.utils.data import TensorDataset

import torchdec as td


class Script:
    def __init__(self, group=None, dropout=0.0, topology="random-matching"):
        torch.manual_seed(0)
        dataset = TensorDataset(torch.randn(90, 4).double(), torch.arange(90) % 3)
        layers = (
            torch.nn.Linear(4, 5),
            torch.nn.BatchNorm1d(5),
            torch.nn.Dropout(dropout),
            torch.nn.Linear(5, 3),
        )
        self.net = td.Network(topology, 7, group=group)
        model = td.Replicas(torch.nn.Sequential(*layers).double(), self.net)
        opt = td.optim.Gossip(torch.optim.SGD(model.parameters(), 0.1, momentum=0.9), self.net, overlap=True)
        self.parts = {
            "model": model,
            "optimizer": opt,
            "scheduler": torch.optim.lr_scheduler.ExponentialLR(opt, 0.9),
            "loader": td.data.NodeLoader(dataset, self.net, batch_size=4, partition="dirichlet"),
        }

    def train(self, steps):
        model, opt, scheduler, loader = self.parts.values()
        while steps:
            for x, y in loader:
                opt.zero_grad()
                td.per_node(F.cross_entropy)(model(x), y).sum().backward()
                opt.step()
                scheduler.step()
                if not (steps := steps - 1):
                    break
        return self

    def save(self, path, **values):
        td.save(path, self.net, **self.parts, **values)
        return self

    def load(self, path):
        self.values = td.load(path, self.net, **self.parts)
        return self

    def weights(self):
        return self.parts["model"].state_dict(), self.net.rounds, self.net.bytes_sent
