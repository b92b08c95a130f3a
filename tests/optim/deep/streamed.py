"""Streaming, outer momentum and int8, written out on one dense matrix with a row for each node."""

import copy

import torch
from torch import nn

from tests.optim.deep.models import OPTIMIZERS, loss, module, vector

SLOW = [
    {"period": 4, "stream": True},
    {"period": 1, "stream": True},
    {"period": 50, "stream": True, "outer_momentum": 0.5},  # more fragments than entries
    {"period": 3, "stream": True, "outer_momentum": 0.7, "wire_dtype": torch.bfloat16},
    {"period": 2, "stream": True, "outer_momentum": 0.7, "wire_dtype": torch.int8},
    {"period": 3, "outer_momentum": 0.7},
    {"period": 3, "overlap": True, "outer_momentum": 0.7, "wire_dtype": torch.int8},
]


def rounded(rows, wire_dtype):
    if wire_dtype != torch.int8:
        return rows.to(wire_dtype or rows.dtype).to(rows.dtype)
    groups = []
    for group in rows.split(64, dim=1):
        scale = (group.abs().amax(1, keepdim=True) / 127).bfloat16().to(rows.dtype) if group.numel() else 1
        groups.append(((group / scale).round().clamp(-127, 127) * scale).nan_to_num())
    return torch.cat(groups, dim=1)


class Mixer:
    """Call it on X after each local step."""

    def __init__(self, matrices, X, period, stream=False, overlap=False, outer_momentum=0, wire_dtype=None):
        self.matrices, self.H, self.b, self.wire = matrices, period, outer_momentum, wire_dtype
        self.stream, self.late = stream, stream or overlap
        self.A, self.U, self.t, self.pending = X.clone(), torch.zeros_like(X), 0, None

    def __call__(self, X):
        t, H, n, A, U = self.t, self.H, X.shape[1], self.A, self.U
        self.arrive(X)
        if self.stream or (t + 1 + self.late) % H == 0:
            f = slice(t % H * n // H, (t % H + 1) * n // H) if self.stream else slice(n)
            U[:, f] = self.b * U[:, f] + X[:, f] - A[:, f]
            X[:, f] += self.b * U[:, f]
            A[:, f] = X[:, f]
            Q = rounded(X[:, f].clone(), self.wire)
            self.pending = f, self.matrices[t // H % len(self.matrices)].to(Q) @ Q - Q
        if not self.late:
            self.arrive(X)
        self.t += 1
        return X

    def arrive(self, X):
        if self.pending:
            (f, P), self.pending = self.pending, None
            X[:, f] += P
            self.A[:, f] += P


def reference(matrices, optimizer, steps, **settings):
    models = [copy.deepcopy(module()) for _ in matrices[0]]
    optimizers = [OPTIMIZERS[optimizer](list(model.parameters())) for model in models]

    def rows():
        return torch.stack([vector(model.parameters()) for model in models])

    mix = Mixer(matrices, rows(), **settings)
    for step in range(steps):
        for node, (model, opt) in enumerate(zip(models, optimizers, strict=True)):
            opt.zero_grad()
            loss(model, node, step).backward()
            opt.step()
        for model, row in zip(models, mix(rows()), strict=True):
            nn.utils.vector_to_parameters(row.clone(), model.parameters())
    return rows()
