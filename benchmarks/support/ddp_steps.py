"""One rank's side of ddp_speed.py and streaming_speed.py: seconds per step, and Gossip's extra memory."""

import argparse
import json
import random
import statistics
import time
import weakref

import torch
import torch.distributed as dist
from torch import nn
from torch.distributed.algorithms.ddp_comm_hooks.default_hooks import fp16_compress_hook
from torch.nn.parallel import DistributedDataParallel
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torchdec as td

GOSSIP = {
    "gossip": {},
    "overlap": {"overlap": True},
    "overlap-bf16": {"overlap": True, "wire_dtype": torch.bfloat16},
}
STREAMED = {
    "stream-bf16": {"stream": True, "period": "auto", "wire_dtype": torch.bfloat16},
    "stream-int8": {"stream": True, "period": "auto", "wire_dtype": torch.int8},
    "stream-momentum": {"stream": True, "period": "auto", "wire_dtype": torch.int8, "outer_momentum": 0.7},
}
PAUSE = 0.1  # seconds that the slow rank of a step loses


def sgd(parameters):
    return torch.optim.SGD(parameters, lr=0.01, momentum=0.9)


def perceptron():
    """With a batch."""
    model = nn.Sequential(
        nn.Linear(784, 1024), nn.ReLU(), nn.Linear(1024, 1024), nn.ReLU(), nn.Linear(1024, 10)
    )
    return model, torch.randn(256, 784), torch.randint(10, (256,))


def trainer(variant):
    """A function that takes one step of the variant, on a model of its own; its bytes; the period."""
    model, x, y = perceptron()
    opt = sgd(model.parameters())
    if (options := (GOSSIP | STREAMED).get(variant)) is not None:
        opt = td.optim.Gossip(opt, td.Network("one-peer-exponential"), **options)
    elif variant == "decent-dp":
        from decent_dp.ddp import DecentralizedDataParallel

        model = DecentralizedDataParallel(
            model, lambda named: sgd([p for _, p in named]), topology="one-peer-exp", bucket_size_in_mb=2
        )
        opt = None  # it steps during the backward pass
    elif variant != "alone":
        model = DistributedDataParallel(model, bucket_cap_mb=2)
        if variant == "ddp-fp16":
            model.register_comm_hook(None, fp16_compress_hook)

    def step():
        if opt:
            opt.zero_grad()
        nn.functional.cross_entropy(model(x), y).backward()
        if opt:
            opt.step()

    while getattr(opt, "period", None) == "auto":
        step()
    return step, sum(p.nbytes for p in model.parameters()), getattr(opt, "period", None)


def timed(step, steps, slow_ranks):
    """Seconds per step on the slowest rank, once the links have filled."""
    dist.barrier()
    for i in range(-2, steps):
        if i == 0:
            started = time.perf_counter()
        if slow_ranks and slow_ranks.randrange(dist.get_world_size()) == dist.get_rank():
            time.sleep(PAUSE)
        step()
    seconds = torch.tensor((time.perf_counter() - started) / steps)
    dist.all_reduce(seconds, dist.ReduceOp.MAX)
    return float(seconds)


class PeakMemory(TorchDispatchMode):
    """The most bytes that tensors made inside the block held at once."""

    def __init__(self):
        super().__init__()
        self.alive, self.peak = weakref.WeakSet(), 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        self.alive.update(leaf.untyped_storage() for leaf in tree_leaves(result) if torch.is_tensor(leaf))
        self.peak = max(self.peak, sum(storage.nbytes() for storage in self.alive))
        return result


def peak_copies(variant):
    """The peak from set-up through four steps, in copies of the model."""
    with PeakMemory() as memory:
        step, size, _ = trainer(variant)
        for _ in range(4):
            step()
    return memory.peak / size


def main():
    parser = argparse.ArgumentParser()
    parser.add_argument("variants", nargs="+", help="with the suffix /slowed, one rank pauses in each step")
    parser.add_argument("--steps", type=int, required=True)
    parser.add_argument("--runs", type=int, required=True)
    parser.add_argument("--memory", nargs="+", help="the variants whose memory is measured")
    args = parser.parse_args()
    td.Network("complete")  # starts the process group
    trainers = {name: trainer(name) for name in dict.fromkeys(v.partition("/")[0] for v in args.variants)}
    times = {variant: [] for variant in args.variants}
    for run in range(args.runs):
        for variant, record in times.items():
            name, _, slowed = variant.partition("/")
            record.append(timed(trainers[name][0], args.steps, slowed and random.Random(run)))
    result = {variant: statistics.median(record) for variant, record in times.items()}
    result["periods"] = {name: period for name, (_, _, period) in trainers.items()}
    if args.memory:
        alone = peak_copies("alone")
        result["copies"] = {variant: peak_copies(variant) - alone for variant in args.memory}
    dist.barrier()
    if dist.get_rank() == 0:
        print(json.dumps(result))


if __name__ == "__main__":
    main()
