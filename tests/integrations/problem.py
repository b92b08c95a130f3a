"""A small regression, the recurrences that it should follow on four nodes, and kills during a save."""

import copy
import shutil
import sys
from contextlib import contextmanager, suppress
from functools import partial

import torch
import torch.distributed as dist
from torch import nn

import torchdec as td
from tests.optim.deep.models import one_peer, vector
from tests.optim.deep.streamed import Mixer
from tests.ranks import shared_folder

NODES, BATCH, RATE, CLIP = 4, 4, 0.02, 0.5
ROWS = torch.randn(96, 4, generator=torch.Generator().manual_seed(0))
STREAMED = {"period": 2, "stream": True, "outer_momentum": 0.7, "wire_dtype": torch.int8}
METHODS = {
    "gossip": {},
    "streamed": {"wrap": partial(td.optim.Gossip, **STREAMED)},
    "fedavg": {"topology": "server", "wrap": partial(td.optim.FedAvg, local_steps=4)},
    "diloco": {
        "topology": "server",
        "wrap": partial(td.optim.FedAvg, local_steps=2, server_optimizer="nesterov"),
    },
}


class Model(nn.Module):
    """Each rank starts elsewhere, as it may under DDP. It notes the batches that it trains on."""

    def __init__(self, dropout=0.0, seed=None):
        super().__init__()
        torch.manual_seed(dist.get_rank() if seed is None else seed)
        self.frozen = nn.Linear(4, 6).requires_grad_(False)
        self.norm, self.dropout, self.head = nn.BatchNorm1d(6), nn.Dropout(dropout), nn.Linear(6, 4)
        self.seen = []

    def forward(self, x, labels=None):
        if self.training:
            self.seen.append(x)
        errors = self.head(self.dropout(self.norm(self.frozen(x)).tanh())) - x
        return {"loss": errors.float().square().mean(), "errors": errors}


def adamw(parameters):
    return torch.optim.AdamW([p for p in parameters if p.requires_grad], RATE, weight_decay=0.0)


def halving(optimizer, steps_per_call=1):
    return torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: 0.5 ** (step // steps_per_call // 3))


def values(state):
    """Of a model or its state dict: the weights and BatchNorm's statistics."""
    state = state.state_dict() if isinstance(state, nn.Module) else state
    return vector(t.float() for _, t in sorted(state.items()) if t.is_floating_point())


def recurrence(seen, method, *, accumulate=2):
    """Each node's model after training on its batches, with accumulation, clipping and a schedule."""
    models = [copy.deepcopy(Model(seed=0)) for _ in range(NODES)]
    optimizers = [adamw(model.parameters()) for model in models]
    trained = [optimizer.param_groups[0]["params"] for optimizer in optimizers]
    server, momentum = vector(trained[0]), 0
    stream = Mixer(one_peer(NODES), server.repeat(NODES, 1), **STREAMED)
    for step in range(len(seen[0]) // accumulate):
        before = torch.stack(list(map(vector, trained)))
        for model, optimizer, batches in zip(models, optimizers, seen, strict=True):
            optimizer.zero_grad()
            for x in batches[accumulate * step :][:accumulate]:
                (model(x)["loss"] / accumulate).backward()
            nn.utils.clip_grad_norm_(model.parameters(), CLIP)
            optimizer.param_groups[0]["lr"] = RATE * 0.5 ** (step // 3)
            optimizer.step()
        rows = torch.stack(list(map(vector, trained)))
        if method == "gossip":
            rows += one_peer(NODES)[step % 2].float() @ before - before
        elif method == "streamed":
            rows = stream(rows)
        elif method == "fedavg" and step % 4 == 3:
            rows[:] = rows.mean(0)
        elif method == "diloco" and step % 2 == 1:
            momentum = 0.9 * momentum + (pull := server - rows.mean(0))
            rows[:] = server = server - 0.7 * (pull + 0.9 * momentum)
        for parameters, row in zip(trained, rows, strict=True):
            nn.utils.vector_to_parameters(row.clone(), parameters)
    return models


def mean_model(models):
    mean = Model(seed=0).eval()
    mean.load_state_dict({key: sum(m.state_dict()[key] for m in models) / NODES for key in mean.state_dict()})
    return mean


_watching = []


def _audit(event, arguments):
    writing = event == "open" and isinstance(arguments[1], str) and "w" in arguments[1]
    if _watching and (writing or event in ("os.rename", "os.remove", "shutil.rmtree")):
        folder, copies = watched = _watching.pop()
        with suppress(shutil.Error):  # another rank has just moved a file of its own
            shutil.copytree(folder, copies / f"{len(list(copies.iterdir())):03}", symlinks=True)
        _watching.append(watched)


@contextmanager
def moments(folder):
    """Yields a list, later of copies of `folder` as a kill before each of rank 0's writes would leave it."""
    copies, found = shared_folder(), []
    if dist.get_rank() == 0:
        _watching.append((folder, copies))
    try:
        yield found
    finally:
        _watching.clear()
    dist.barrier()
    found += sorted(copies.iterdir())
    dist.barrier()


if dist.is_initialized():
    sys.addaudithook(_audit)
