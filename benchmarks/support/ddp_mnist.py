"""One rank's side of benchmarks/ddp_accuracy.py: held-out accuracy of each variant, for each seed."""

import gzip
import json

import torch
import torch.distributed as dist
from torch import nn
from torch.nn.parallel import DistributedDataParallel

import torchdec as td
from benchmarks.common import DATA
from benchmarks.support.ddp_steps import GOSSIP

SEEDS, STEPS, BATCH, TRAINING_IMAGES = 3, 400, 32, 8000


def read(name, header):
    raw = gzip.decompress((DATA / "mnist" / f"t10k-{name}-ubyte.gz").read_bytes())
    return torch.frombuffer(bytearray(raw), dtype=torch.uint8, offset=header)


def accuracy(variant, seed, images, labels):
    torch.manual_seed(seed)  # the same split, start and batches for every variant
    net, order = td.Network("one-peer-exponential"), torch.randperm(len(labels))
    shard, held_out = order[net.local_nodes[0] : TRAINING_IMAGES : net.nodes], order[TRAINING_IMAGES:]
    model = trained = nn.Sequential(nn.Linear(784, 128), nn.ReLU(), nn.Linear(128, 10))
    opt = torch.optim.SGD(model.parameters(), lr=0.1, momentum=0.9)
    if variant == "ddp":
        trained = DistributedDataParallel(model)
    else:
        opt = td.optim.Gossip(opt, net, **GOSSIP[variant])
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(opt, STEPS)
    for rows in shard[torch.randint(len(shard), (STEPS, BATCH))]:
        opt.zero_grad()
        nn.functional.cross_entropy(trained(images[rows]), labels[rows]).backward()
        opt.step()
        schedule.step()
    return 100 * (net.averaged(model)(images[held_out]).argmax(1) == labels[held_out]).float().mean().item()


if __name__ == "__main__":
    data = read("images-idx3", 16).view(-1, 784) / 255, read("labels-idx1", 8).long()
    scores = {name: [accuracy(name, seed, *data) for seed in range(SEEDS)] for name in ("ddp", *GOSSIP)}
    if dist.get_rank() == 0:
        print(json.dumps(scores))
