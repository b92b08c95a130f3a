"""A small model, trained either stacked or one node to a process, and the recurrences written out plainly."""

import copy

import torch
from torch import nn

import torchdec as td

OPTIMIZERS = {
    "sgd": lambda params: torch.optim.SGD(params, lr=0.05, momentum=0.9, nesterov=True, foreach=True),
    "adamw": lambda params: torch.optim.AdamW(params, lr=0.02, weight_decay=0.1),
}
SETTINGS = [
    {},
    {"overlap": True},
    {"period": 3},
    {"track": True},
    {"wire_dtype": torch.bfloat16},
    {"overlap": True, "track": True},
    {"overlap": True, "wire_dtype": torch.float16},
    {"overlap": True, "period": 2, "track": True, "wire_dtype": torch.bfloat16},
]


def module(seed=0):
    torch.manual_seed(seed)
    return nn.Sequential(nn.Linear(4, 5), nn.Tanh(), nn.Linear(5, 2)).double()


def loss(model, node, step):
    x = torch.randn(6, 4, dtype=torch.float64, generator=torch.Generator().manual_seed(100 * step + node))
    return (model(x) - x[:, :2] - node).square().mean()


def vector(tensors):
    return torch.cat([tensor.detach().flatten() for tensor in tensors])


class Trainer:
    """`plain` gives each rank a module of its own seed, as a script written for DDP would."""

    def __init__(self, net, optimizer="adamw", *, plain=False, **settings):
        self.net, self.plain, self.model = net, plain, module(net.local_nodes[0] if plain else 0)
        own = list(self.model.parameters())
        self.params = own if plain else [net.replicate(p) for p in own]
        self.opt = td.optim.Gossip(OPTIMIZERS.get(optimizer, optimizer)(self.params), net, **settings)

    def losses(self):
        if self.plain:
            return loss(self.model, self.net.local_nodes[0], self.opt.steps)
        names, total = dict(self.model.named_parameters()), 0
        for row, node in enumerate(self.net.local_nodes):
            own = {name: p[row] for name, p in zip(names, self.params, strict=True)}
            total += loss(
                lambda x, own=own: torch.func.functional_call(self.model, own, x), node, self.opt.steps
            )
        return total

    def closure(self):
        self.opt.zero_grad()
        (total := self.losses()).backward()
        return total

    def run(self, steps):
        for _ in range(steps):
            self.opt.step(self.closure)
        return self

    def rows(self):
        return torch.cat([p.detach().reshape(len(self.net.local_nodes), -1) for p in self.params], dim=1)


def reference(matrices, optimizer, steps, *, overlap=False, period=1, wire_dtype=None, track=False):
    """The iterates of a separate model and optimizer for each node, mixed by dense matrices in turn."""
    models = [copy.deepcopy(module()) for _ in matrices[0]]
    optimizers = [OPTIMIZERS.get(optimizer, optimizer)(list(model.parameters())) for model in models]

    def rows():
        return torch.stack([vector(model.parameters()) for model in models])

    def pull(values, step):
        sent = values.to(wire_dtype or values.dtype).double()
        return (matrices[step // period % len(matrices)] @ sent - sent) * ((step + 1) % period == 0)

    S = G = torch.zeros_like(rows())
    for step in range(steps):
        before = rows()
        grads = [torch.autograd.grad(loss(m, node, step), m.parameters()) for node, m in enumerate(models)]
        new = torch.stack([vector(grad) for grad in grads])
        S, G = S + (pull(S, step) if overlap else 0) + new - G, new
        for model, opt, grad in zip(models, optimizers, S if track else G, strict=True):
            for p, part in zip(model.parameters(), grad.split([20, 5, 10, 2]), strict=True):
                p.grad = part.view_as(p).clone()
            opt.step()
        S = S if overlap else S + pull(S, step)
        for model, row in zip(models, rows() + pull(before if overlap else rows(), step), strict=True):
            nn.utils.vector_to_parameters(row.clone(), model.parameters())
    return rows()


def one_peer(nodes):
    """The mixing matrices of the one-peer exponential graph."""
    identity = torch.eye(nodes, dtype=torch.float64)
    return [(identity + identity.roll(2**k, 0)) / 2 for k in range((nodes - 1).bit_length())]


def ring(nodes):
    identity = torch.eye(nodes, dtype=torch.float64)
    return [(identity + identity.roll(1, 0) + identity.roll(-1, 0)) / 3]
