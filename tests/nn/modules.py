"""Modules that are hard to stack, and their reference: one separate copy for each node."""

import copy

import torch
from torch import nn
from torch.testing import assert_close
from torch.utils._pytree import tree_leaves

import torchdec as td

NODES = 5


class Apply(nn.Module):
    """A module from its parts and a function of itself and the input."""

    def __init__(self, function, **parts):
        super().__init__()
        self.function = function
        for name, part in parts.items():
            setattr(self, name, part)

    def forward(self, *args, **kwargs):
        return self.function(self, *args, **kwargs)


def mlp(*middle):
    return nn.Sequential(nn.Linear(3, 4), *middle, nn.Tanh(), nn.Linear(4, 2))


def tied():
    module = nn.Sequential(nn.Linear(3, 3), nn.Tanh(), nn.Linear(3, 3))
    module[2].weight = module[0].weight
    return module


def frozen():
    module = mlp()
    module[0].requires_grad_(False)
    return module


def normalize_then_branch(self, x):
    y = self.norm(self.linear(x.mul_(2)))
    return y if x.sum().item() > 0 else -y


def replace_buffer(self, x):
    self.mean = 0.5 * self.mean + x.mean(0)
    return self.linear(x - self.mean)


def use_updated_buffer(self, x):
    return self.linear(x) * self.mean.lerp_(x.mean(0), 0.5)


def remember(self, x):
    self.last = x if self.last is None else self.last + x
    return self.linear(self.last)


def with_mean(function):
    return Apply(function, linear=nn.Linear(3, 3), mean=nn.Buffer(torch.ones(3)))


def vectors():
    return torch.randn(NODES, 6, 3, dtype=torch.float64)


def words():
    return torch.randint(4, (NODES, 6, 3))


def images(side):
    return lambda: torch.randn(NODES, 4, 1, side, side, dtype=torch.float64)


# The module, its input, and whether vmap is expected to run it.
MODULES = {
    "mlp": (mlp, vectors, True),
    "tied": (tied, vectors, True),
    "frozen": (frozen, vectors, True),
    "unused": (lambda: Apply(lambda m, x: m.a(x), a=mlp(), b=mlp()), vectors, True),
    "batch norm": (lambda: mlp(nn.BatchNorm1d(4)), vectors, True),
    "cumulative batch norm": (lambda: mlp(nn.BatchNorm1d(4, momentum=None)), vectors, False),
    "item and branch": (
        lambda: Apply(normalize_then_branch, linear=nn.Linear(3, 4), norm=nn.BatchNorm1d(4)),
        vectors,
        False,
    ),
    "replaced buffer": (lambda: with_mean(replace_buffer), vectors, True),
    "buffer needed by backward": (lambda: with_mean(use_updated_buffer), vectors, True),
    "stored attribute": (lambda: Apply(remember, linear=nn.Linear(3, 2), last=None), vectors, False),
    "spectral norm": (lambda: nn.utils.parametrizations.spectral_norm(nn.Linear(3, 4)), vectors, False),
    "embedding": (lambda: nn.Embedding(4, 2), words, True),
    "sparse embedding": (lambda: nn.Embedding(4, 2, sparse=True), words, True),
    "padded embedding": (lambda: nn.Embedding(4, 2, padding_idx=1), words, False),
    "clipped embedding": (lambda: nn.Embedding(4, 2, max_norm=0.5), words, False),
    "embedding by frequency": (lambda: nn.Embedding(4, 2, scale_grad_by_freq=True), words, True),
    "sparse bag": (lambda: nn.EmbeddingBag(4, 2, sparse=True), words, True),
    "lstm": (lambda: nn.LSTM(3, 4), vectors, False),
    "gru": (lambda: nn.GRU(3, 4, 2), vectors, False),
    "transformer": (lambda: nn.TransformerEncoderLayer(3, 1, 4, dropout=0), vectors, True),
    "small images": (lambda: nn.Sequential(nn.Conv2d(1, 2, 3), nn.BatchNorm2d(2)), images(8), True),
    "large images": (lambda: nn.Sequential(nn.Conv2d(1, 24, 3, 4), nn.BatchNorm2d(24)), images(28), False),
    "view of large images": (
        lambda: Apply(
            lambda m, x: m.norm(m.conv(x)).view(4, -1), conv=nn.Conv2d(1, 24, 3, 4), norm=nn.BatchNorm2d(24)
        ),
        images(28),
        False,
    ),
}


def replicated(module, **options):
    return td.Replicas(module, td.Network("ring", NODES), **options)


def with_references(module, **options):
    """Replicas whose nodes differ, and a plain copy of each node."""
    model, copies = replicated(module, **options), [copy.deepcopy(module) for _ in range(NODES)]
    with torch.no_grad():
        for stacked, *own in zip(*(m.parameters() for m in (model, *copies)), strict=True):
            stacked += 0.1 * torch.randn_like(stacked)
            for row, parameter in zip(stacked, own, strict=True):
                parameter.copy_(row)
    return model, copies


def energy(output):
    return sum(leaf.sin().sum() for leaf in tree_leaves(output))


def assert_nodes_equal(model, copies):
    for node, plain in enumerate(copies):
        own = {name: tensor[node] for name, tensor in model.module.state_dict().items()}
        assert_close(own, dict(plain.state_dict()))
        for stacked, parameter in zip(model.parameters(), plain.parameters(), strict=True):
            assert stacked.requires_grad == parameter.requires_grad
            if parameter.grad is None:
                assert stacked.grad is None or not stacked.grad.to_dense()[node].any()
            else:
                assert_close(stacked.grad.to_dense()[node], parameter.grad.to_dense())
